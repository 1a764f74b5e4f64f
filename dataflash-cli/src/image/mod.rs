//! The content of a chip: finding, reading, building and programming a volume.
//!
//! A [`source::Source`] is an opened target, which only gives bytes. A [`snapshot::Snapshot`] adds what those
//! bytes hold, which is a [`volume::Volume`] or a bare littlefs. Commands read from a snapshot, and change it
//! through [`edit::apply`].

pub mod builder;
pub mod check;
pub mod edit;
pub mod entry;
pub mod firmware;
mod hex_file;
pub mod littlefs;
pub mod marks;
pub mod program;
pub mod records;
pub mod shelter;
pub mod slot;
pub mod snapshot;
pub mod source;
pub mod spares;
mod unpack;
pub mod volume;
