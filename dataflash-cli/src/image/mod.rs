//! What a chip's bytes hold: finding, reading, building and programming a volume.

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
