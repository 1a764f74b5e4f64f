//! How the flash is shared out between the regions, and how a chip says so.

pub mod header;
pub mod layout;
pub mod superblock;

/// Bytes that pass their check were read well. Any others, and bytes with no check that a
/// write depends on, are read until two readings agree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    Once,
    Confirmed,
}

impl Reading {
    pub const IN_TURN: [Self; 2] = [Self::Once, Self::Confirmed];
}
