//! A filesystem in the littlefs format, with a checksum on each file.
//!
//! A folder is stored in *pairs* of blocks, and is changed by adding a *commit* to a pair. A commit has a
//! CRC, so after a power cut it is either complete or ignored. A write never overwrites a file's content. The
//! new content goes to free blocks, and one commit then points the file's entry to those blocks.
//!
//! [`crate::littlefs`] defines the terms of the format, such as pair, tag, tail and compaction. Read it
//! first. `docs/internals/files.md` gives the reasons for the design. This folder also uses these terms:
//!
//! - An *entry* describes one file or subfolder. Its *id* is its position in its pair.
//! - An entry's *struct* is the tag that says where its content is.
//! - A *log* is the sequence of commits in one block of a pair. It has nothing to do with the record log.
//! - A *chain* is the blocks of a *large* file, which is a file that is not stored inline.
//! - The *global state* notes a change that is half done. It is the XOR of the *shares* that the pairs store.
//! - A pair has *rolled back* if it shows an earlier state, because a later commit cannot be used.
//!
//! The modules here hold the state between calls, and the decisions that need no I/O. The blocking build and
//! the async build share them. The code in `io/` does the I/O, and is compiled once for each build.

pub mod attributes;
pub mod change;
pub mod content;
pub mod dyn_file;
pub mod failure;
pub mod foreign;
pub mod handle;
pub mod path;
pub mod pins;
pub mod purge;
pub mod state;
mod streams;
