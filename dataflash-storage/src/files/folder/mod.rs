//! littlefs's metadata, as its SPEC.md gives it.
//!
//! Folders are read here and not by littlefs, which hides damage by rolling back, and hides the wrong
//! entry while a rename is unfinished.

pub mod append;
mod commits;
mod entry;
mod mend;
mod pair;
pub mod tag;

pub use commits::Blocks;
pub use entry::{Entry, Structure};
pub use pair::{Pair, is_same};
