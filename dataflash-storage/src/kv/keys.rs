//! A walk over the keys that borrows nothing, so that the storage can be used between two steps.

use crate::encoding::key::{KeyHash, MAX_KEY_LEN};

/// The position of a walk over all keys, for [`Kv::next_key`](crate::Kv::next_key).
///
/// The keys come in no particular order. You may change the store during the walk. A key that stays in the store is
/// still returned exactly once.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Keys<'a> {
    pub(crate) prefix: &'a str,
    pub(crate) last: Option<KeyHash>,
    pub(crate) key: [u8; MAX_KEY_LEN + 1],
}

impl<'a> Keys<'a> {
    /// Starts a walk over every key.
    pub const fn all() -> Self {
        Self::with_prefix("")
    }

    /// Starts a walk over the keys that start with `prefix`.
    pub const fn with_prefix(prefix: &'a str) -> Self {
        Self { prefix, last: None, key: [0; MAX_KEY_LEN + 1] }
    }
}
