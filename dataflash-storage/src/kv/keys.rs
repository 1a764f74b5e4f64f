//! A walk over the keys that borrows nothing, so that the storage can be used between two steps.

use crate::encoding::key::{KeyHash, MAX_KEY_LEN};

/// A walk over the live keys, for [`Kv::next_key`](crate::Kv::next_key). The order is arbitrary.
/// The store may change meanwhile: a key that stays is still given exactly once.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Keys<'a> {
    pub(crate) prefix: &'a str,
    pub(crate) last: Option<KeyHash>,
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
