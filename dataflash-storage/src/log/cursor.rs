//! A position that borrows nothing, so that the storage can be used between two reads.

use crate::encoding::record::Place;

/// A reader's position in the log. It stays valid across appends, discards and overwrites.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Cursor {
    pub(crate) next: u64,
    /// Where to go on, and the lowest sequence number in that block.
    pub(crate) hint: Option<(Place, u64)>,
}

impl Cursor {
    /// At the oldest record.
    pub const fn oldest() -> Self {
        Self::at(0)
    }

    /// At the first record whose sequence number is `sequence` or more.
    pub const fn at(sequence: u64) -> Self {
        Self { next: sequence, hint: None }
    }

    /// The lowest sequence number that has not been passed yet.
    pub const fn sequence(&self) -> u64 {
        self.next
    }
}
