//! One change to the key-value store.

use serde::Serialize;

use crate::encoding::key::KeyHash;
use crate::encoding::value::Encode;

/// A set or a remove, for [`Kv::commit`](crate::Kv::commit).
#[derive(Clone, Copy)]
pub struct Change<'a> {
    pub(crate) key: &'a str,
    pub(crate) value: Option<&'a dyn Encode>,
}

impl<'a> Change<'a> {
    /// Sets `key` to `value`.
    pub fn set(key: &'a str, value: &'a impl Serialize) -> Self {
        Self { key, value: Some(value) }
    }

    /// Removes `key`, if the store has it.
    pub fn remove(key: &'a str) -> Self {
        Self { key, value: None }
    }

    pub(crate) fn hash(&self) -> KeyHash {
        KeyHash::of(self.key.as_bytes())
    }
}

dataflash_core::extension::opaque! { Change [] ['_]; }
