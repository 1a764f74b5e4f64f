//! The order in which a purge goes through the files.

use crate::littlefs::pair::{Blocks, FIRST_PAIR};

/// What the next step does.
#[derive(Clone, Copy)]
#[repr(u8)] // The start must be all zeros, so that a static takes no flash.
pub enum Step {
    /// It puts folders back on the list of pairs, if damage has cut them off.
    Relink,
    /// It finds the free blocks.
    Scan,
    /// It erases this block if it is free, or else a later one.
    FreeBlock(u32),
    /// It looks whether both blocks of a pair hold only the live tags. The pair has had so many compactions.
    Pair(Blocks, u8),
    /// It compacts the pair, which drops old names, attributes and small files from one of its blocks.
    Compact(Blocks, u8),
    /// It erases what lies behind the end of a file that was cut short. The file has this id, or a later one.
    FileEnd(Blocks, u32),
}

#[derive(Clone, Copy)]
pub struct Position {
    pub step: Step,
    /// Damage could close the list into a circle, so the pairs are counted.
    pub pairs: u32,
    /// The files have changed since the last step, so its pair may have left the list.
    pub may_be_unlisted: bool,
}

impl Position {
    pub const START: Self = Self { step: Step::Relink, pairs: 0, may_be_unlisted: false };

    /// The pair that the next step needs, unless that is the first, which is always on the list.
    pub fn later_pair(&self) -> Option<Blocks> {
        match self.step {
            Step::Pair(blocks, _) | Step::Compact(blocks, _) | Step::FileEnd(blocks, _)
                if blocks != FIRST_PAIR =>
            {
                Some(blocks)
            }
            _ => None,
        }
    }
}
