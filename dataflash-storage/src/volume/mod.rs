//! How the flash is shared out between the regions, and how a chip says so.

pub mod header;
pub mod job;
pub mod layout;

/// Bytes that pass their check were read well. Any others, and bytes with no check that a
/// write depends on, are read until two readings agree.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// One reading.
    Once,
    /// Two readings that agree.
    Confirmed,
}

impl Reading {
    /// The order in which they are tried.
    pub const IN_TURN: [Self; 2] = [Self::Once, Self::Confirmed];
}
