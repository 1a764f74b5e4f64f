//! Positions that borrow nothing, so that the storage can be used between two steps.

use crate::MAX_KEY_LEN;
use crate::index::Hash;
use crate::record::Place;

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

/// A walk over the live keys, for [`Kv::next_key`](crate::Kv::next_key). The order is arbitrary.
/// The store may change meanwhile: a key that stays is still given exactly once.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Keys<'a> {
    pub(crate) prefix: &'a str,
    pub(crate) last: Option<Hash>,
    pub(crate) key: [u8; MAX_KEY_LEN + 1],
}

impl<'a> Keys<'a> {
    /// Every key.
    pub const fn all() -> Self {
        Self::with_prefix("")
    }

    /// The keys that start with `prefix`.
    pub const fn with_prefix(prefix: &'a str) -> Self {
        Self { prefix, last: None, key: [0; MAX_KEY_LEN + 1] }
    }
}
