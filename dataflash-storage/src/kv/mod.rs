//! The key-value store keeps one record for each change of a key, in a [ring](crate::ring).
//!
//! The newest record of a key is its *live* record, and an [`index`] in RAM says where each live record lies. When
//! the ring opens a block, its oldest block becomes dead. So the store first copies the live records of that block
//! into the new block, which is called a [`compaction`].
//!
//! The body of each record starts with its key:
//!
//! ```text
//!  0            1                1 + key length
//! ┌────────────┬────────────────┬─────────────────────┐
//! │ key length │ key, in UTF-8  │ value, in postcard  │
//! └────────────┴────────────────┴─────────────────────┘
//! ```

pub mod change;
pub mod compaction;
pub mod index;
pub mod keys;
