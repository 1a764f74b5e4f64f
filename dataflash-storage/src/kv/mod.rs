//! The key-value store.

pub mod change;
pub mod compaction;
pub mod index;
pub mod keys;
