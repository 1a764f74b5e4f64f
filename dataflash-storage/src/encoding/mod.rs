//! The encodings that the files, the store and the log share. Nothing here does I/O.
//!
//! A [`value`] of the firmware is encoded with postcard. The store and the log wrap it in a [`record`], which adds
//! a header and a [`checksum`]. In the store, the record also holds a [`key`].

pub mod checksum;
pub mod key;
pub mod record;
pub mod value;
