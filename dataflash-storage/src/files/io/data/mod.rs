//! The content of an open file.
//!
//! An [`Editor`] reads and writes one file. It never overwrites the old content, which is the *base*. It
//! writes a new chain of blocks, which is the *build*. One commit then points the file's entry to the new
//! chain, so a power cut leaves the old content or the new content. [`crate::files::content`] has a picture
//! of the base and the build.
//!
//! A small file needs no blocks. It stays in the RAM buffer, and the commit stores it inline.

mod build;
mod open;
mod read;

pub use open::{OpenMode, Target};

use super::bisync;
use super::disk::{Disk, Medium, Upkeep};
use super::folder::{Filesystem, Lookup};
use crate::files::content::Content;

/// An open file, together with the filesystem and the buffer that it needs.
///
/// A future can be dropped at any await, so `content` is brought up to date before each of them. An
/// interrupted read or commit can therefore be repeated, and the file's pin always lists the file's blocks.
pub struct Editor<'a, M> {
    pub filesystem: Filesystem<'a, M>,
    pub content: &'a mut Content,
    /// The write buffer. It holds whole pages, and its length divides the block size.
    pub buffer: &'a mut [u8],
    /// The index of the file's pin.
    pub pin: usize,
    /// The index in the file of the last block that the present write will reach.
    pub last_index: u32,
    /// The number of blocks that a write must leave free.
    pub blocks_to_leave_free: u32,
}
