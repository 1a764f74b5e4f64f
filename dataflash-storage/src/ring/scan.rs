//! What a mount learns when it scans the records of a block.

use crate::encoding::record::{BLOCK_HEADER_SIZE, OVERHEAD};

/// A block's state after one of its transactions.
#[derive(Clone, Copy)]
pub struct LastCommit {
    pub end: u32,
    pub next: u64,
    pub mark: u64,
    pub is_filler: bool,
}

/// What a block holds, taken as the head.
#[derive(Clone, Copy)]
pub struct BlockScan {
    pub commit: LastCommit,
    /// Where the last transaction began.
    pub last_start: u32,
    /// The end of everything that was written, good or not.
    pub written_end: u32,
    /// How far records can have reached, if a page behind `written_end` has been wiped.
    pub reach: u32,
}

#[derive(Clone, Copy)]
pub struct HeadBlock {
    pub block: u32,
    pub base: u64,
    pub scan: BlockScan,
}

impl BlockScan {
    pub const fn has_commit(&self) -> bool {
        self.commit.end > BLOCK_HEADER_SIZE
    }

    /// The most records that can have been lost. Damage to an acknowledged last record looks like
    /// a cut, so their sequence numbers are never used again.
    pub fn lost_records(&self) -> u64 {
        self.reach.saturating_sub(self.commit.end).div_ceil(OVERHEAD).into()
    }
}
