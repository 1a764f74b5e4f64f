//! The progress of a purge through the file region. A purge erases old data, in one short step for each call.

use crate::littlefs::pair::{Blocks, FIRST_PAIR};

/// The next step of a purge.
#[derive(Clone, Copy)]
#[repr(u8)] // `Relink` must be all zeros, so that a `Storage` in a static takes no flash.
pub enum PurgeStep {
    /// Put folders back on the list of pairs, if damage has cut them off.
    Relink,
    /// Find the free blocks.
    Scan,
    /// Erase the first free block from this block on.
    FreeBlock(u32),
    /// Check whether both blocks of this pair hold only live tags. The `u8` counts how many times the purge
    /// has compacted the pair.
    Pair(Blocks, u8),
    /// Compact this pair. That removes old names, attributes and inline files from one of its blocks.
    Compact(Blocks, u8),
    /// Erase the old bytes after the end of a file that was cut short. The `u32` is an id in this pair. The
    /// step handles the first large file that has this id or a higher id.
    FileEnd(Blocks, u32),
}

#[derive(Clone, Copy)]
pub struct Position {
    pub step: PurgeStep,
    /// The number of pairs visited. It limits the purge if damage has turned the list into a loop.
    pub pairs: u32,
    /// The filesystem has changed since the last step, so the pair in `step` may no longer be on the list.
    pub pair_may_be_gone: bool,
    /// Damage has kept this pass from erasing some old bytes. The last step reports that.
    pub has_left_bytes: bool,
}

impl Position {
    pub const START: Self =
        Self { step: PurgeStep::Relink, pairs: 0, pair_may_be_gone: false, has_left_bytes: false };

    /// The pair that the next step needs. This is `None` for the first pair, because that pair is always on
    /// the list.
    pub fn later_pair(&self) -> Option<Blocks> {
        match self.step {
            PurgeStep::Pair(blocks, _) | PurgeStep::Compact(blocks, _) | PurgeStep::FileEnd(blocks, _)
                if blocks != FIRST_PAIR =>
            {
                Some(blocks)
            }
            _ => None,
        }
    }
}
