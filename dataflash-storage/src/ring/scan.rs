//! What a mount learns when it scans the records of a block.

use crate::encoding::record::{BLOCK_HEADER_SIZE, OVERHEAD};

/// The state of a ring after the last finished transaction of a block.
#[derive(Clone, Copy)]
pub struct LastCommit {
    /// The offset at which the transaction ends.
    pub end: u32,
    /// In a log: the next sequence number.
    pub next: u64,
    /// In a log: the records below this number are discarded.
    pub mark: u64,
    pub is_filler: bool,
}

/// The result of scanning a block that may be the head.
#[derive(Clone, Copy)]
pub struct BlockScan {
    pub commit: LastCommit,
    /// The offset at which the last transaction began.
    pub last_start: u32,
    /// The end of all bytes that were written, whether they are valid or not.
    pub written_end: u32,
    /// The furthest offset that records can have reached. A page after `written_end` may have lost its content.
    pub reach: u32,
}

/// The block that the mount has chosen as the head.
#[derive(Clone, Copy)]
pub struct HeadBlock {
    pub block: u32,
    pub base: u64,
    pub scan: BlockScan,
}

impl BlockScan {
    /// Whether the block holds a finished transaction. Without one, the block is not part of the ring.
    pub const fn has_commit(&self) -> bool {
        self.commit.end > BLOCK_HEADER_SIZE
    }

    /// The largest number of records that may have been lost at the end of the block. Damage to the last record
    /// looks like a power cut, and the firmware may have seen that record's sequence number. So the log skips this
    /// many numbers.
    pub fn lost_records(&self) -> u64 {
        self.reach.saturating_sub(self.commit.end).div_ceil(OVERHEAD).into()
    }
}
