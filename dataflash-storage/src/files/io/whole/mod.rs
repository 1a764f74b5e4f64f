//! Work on the whole filesystem: purging old data, changing the size, and erasing blocks in advance.
//!
//! The lower layers run on any medium. The work here runs only on a `DataFlash`, because it uses more of the
//! driver than read, write and erase. For example, it copies a block, or replaces a few bytes of a block
//! atomically.

mod erase_ahead;
mod purge;
mod shrink;

use super::disk::{Medium, Upkeep};
use super::driver::FlashMedium;
use super::folder::{EntryReader, Filesystem, ListCursor, PairEntry};
use super::{Bus, bisync};
