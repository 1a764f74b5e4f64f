//! A position that borrows nothing, so that the storage can be used between two reads.

use crate::encoding::record::Place;

/// A reader's position in the log. It stays valid across appends, discards and overwrites.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Cursor {
    pub(crate) next: u64,
    /// The place at which the next read starts its search, and the lowest sequence number in that block.
    pub(crate) hint: Option<(Place, u64)>,
}

impl Cursor {
    /// A cursor at the oldest record.
    pub const fn oldest() -> Self {
        Self::at(0)
    }

    /// A cursor at the first record whose sequence number is `sequence` or higher.
    pub const fn at(sequence: u64) -> Self {
        Self { next: sequence, hint: None }
    }

    /// The lowest sequence number that the cursor has not passed yet.
    pub const fn sequence(&self) -> u64 {
        self.next
    }
}
