//! The content of an open file: reading it, building new content beside the old, and committing that.

mod build;
mod open;
mod read;

pub use open::{Mode, Target};

use super::bisync;
use super::disk::{Disk, Medium, Upkeep};
use super::folder::{Filesystem, Lookup};
use crate::files::content::Content;

/// An open file, with all that it takes to change it.
///
/// `content` is brought up to date before each await. So a read or a commit that was interrupted can be
/// repeated, and the file's pin always holds its blocks.
pub struct Editor<'a, M> {
    pub filesystem: Filesystem<'a, M>,
    pub content: &'a mut Content,
    /// Whole pages that divide a block.
    pub buffer: &'a mut [u8],
    /// The number of its pin.
    pub pin: usize,
    /// The place in the file of the block that the present write will reach.
    pub last_index: u32,
    /// The blocks that a write must leave free.
    pub spare_blocks: u32,
}
