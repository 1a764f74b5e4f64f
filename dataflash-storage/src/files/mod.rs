//! Files in littlefs's format, each with a checksum.
//!
//! This folder has what the blocking build and the async one share: the state between calls, and the
//! decisions. The `io` folder is compiled twice, and `crate::littlefs` has the bytes.

pub mod attributes;
pub mod change;
pub mod content;
pub mod erased;
pub mod failure;
pub mod foreign;
pub mod handle;
pub mod path;
pub mod pins;
pub mod purge;
pub mod state;
mod streams;
