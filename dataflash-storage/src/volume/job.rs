//! A format or a resize that has begun.
//!
//! Both take many writes. The journal keeps the *job* from before the first of them until after the last, and no
//! region that the job affects is opened meanwhile. Each step can be repeated, so the job's progress need not be exact.

use core::ops::Range;

use super::layout::{Region, Sizes};
use crate::encoding::record::field;

/// A job as the journal keeps it.
pub type Stored = [u8; 24];
pub const NO_JOB: Stored = [0; 24];

pub const FORMAT: u8 = 1;
/// The phases of a resize, in their order. The first moves the files' blocks out of the part that they lose.
pub const MOVE_FILES: u8 = 2;
/// The filesystem gets its new size.
pub const SUPERBLOCK: u8 = 3;
/// Each ring block that is kept gets the new sizes in its header. All other blocks beyond the files are erased.
pub const RELABEL: u8 = 4;
/// Each of those ring blocks is swapped to its new place.
pub const SORT: u8 = 5;
/// A ring that has grown gets empty blocks before its oldest.
pub const FILL: u8 = 6;

const ALL_REGIONS: u8 = 3;
const NO_HEAD: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub struct Job {
    pub phase: u8,
    /// In a format: the region, or [`ALL_REGIONS`].
    region: u8,
    /// In a format: the regions that have been given their first blocks, or were passed over.
    pub started_regions: u8,
    /// The step of this phase that comes next. Most steps are the number of a logical block.
    pub next: u32,
    /// The sizes that the chip will have.
    pub to: Sizes,
    /// In a resize: the old sizes, and the head blocks of the store and the log.
    pub from: Sizes,
    heads: [u32; 2],
}

/// A ring block that a resize keeps or makes.
#[derive(Clone, Copy)]
pub struct RingBlock {
    pub region: Region,
    pub number: u32,
}

impl Job {
    /// `None` stands for all regions.
    pub fn format(sizes: Sizes, region: Option<Region>) -> Self {
        let region = region.map_or(ALL_REGIONS, |region| region as u8);
        let mut job = Self {
            phase: FORMAT,
            region,
            started_regions: 0,
            next: 0,
            to: sizes,
            from: Sizes([0; 3]),
            heads: [0; 2],
        };
        job.next = job.formatted_blocks().start;
        job
    }

    /// A ring has no head if it is missing or blank. The `phase` says whether the filesystem changes.
    pub fn resize(phase: u8, from: Sizes, to: Sizes, heads: [Option<u32>; 2]) -> Self {
        Self {
            phase,
            region: 0,
            started_regions: 0,
            next: 0,
            to,
            from,
            heads: heads.map(|head| head.unwrap_or(NO_HEAD)),
        }
    }

    pub fn decode(bytes: &Stored) -> Option<Self> {
        let half = |at| u16::from_le_bytes(field(bytes, at));
        (bytes[0] != 0).then(|| Self {
            phase: bytes[0],
            region: bytes[1] & 0xF,
            started_regions: bytes[1] >> 4,
            next: half(2).into(),
            to: Sizes([half(4), half(6), half(8)]),
            from: Sizes([half(10), half(12), half(14)]),
            heads: [u32::from_le_bytes(field(bytes, 16)), u32::from_le_bytes(field(bytes, 20))],
        })
    }

    pub fn encode(&self) -> Stored {
        let (Sizes([a, b, c]), Sizes([d, e, f]), [kv, log]) = (self.to, self.from, self.heads);
        let start = u16::from_le_bytes([self.phase, self.started_regions << 4 | self.region]);
        let heads = [kv as u16, (kv >> 16) as u16, log as u16, (log >> 16) as u16];
        let halves = [start, self.next as u16, a, b, c, d, e, f, heads[0], heads[1], heads[2], heads[3]];
        core::array::from_fn(|at| halves[at / 2].to_le_bytes()[at % 2])
    }

    /// Whether a format erases this region.
    pub fn formats(&self, region: Region) -> bool {
        self.region == ALL_REGIONS || self.region == region as u8
    }

    pub fn formatted_blocks(&self) -> Range<u32> {
        match Region::ALL.get(usize::from(self.region)) {
            Some(&region) => self.to.blocks(region),
            None => 0..self.to.total(),
        }
    }

    /// The logical blocks that the rings have before or after a resize.
    pub fn ring_area(&self) -> Range<u32> {
        self.from.0[0].min(self.to.0[0]).into()..self.to.total()
    }

    /// The live ring block that lay in this logical block before the resize, if it is kept.
    pub fn kept_block(&self, logical: u32) -> Option<RingBlock> {
        let (block, head) = self.block_at(self.from, logical)?;
        (block.number >= self.first_kept(block.region, head)).then_some(block)
    }

    /// The empty block that this logical block is to get, because its ring now reaches further back than before.
    pub fn filler_block(&self, logical: u32) -> Option<RingBlock> {
        let (block, head) = self.block_at(self.to, logical)?;
        (block.number < self.first_kept(block.region, head)).then_some(block)
    }

    /// Whether this block was being opened behind the head of its ring. It can show that a log has skipped numbers.
    pub fn follows_head(&self, block: RingBlock) -> bool {
        self.head(block.region).is_some_and(|head| block.number == head + 1)
    }

    fn head(&self, region: Region) -> Option<u32> {
        // A header cannot have a higher number.
        self.heads.get((region as usize).wrapping_sub(1)).copied().filter(|&head| head < 1 << 31)
    }

    fn first_kept(&self, region: Region, head: u32) -> u32 {
        (head + 2).saturating_sub(self.from.0[region as usize].min(self.to.0[region as usize]).into())
    }

    /// The newest block up to the head that belongs in this logical block, and the head.
    fn block_at(&self, sizes: Sizes, logical: u32) -> Option<(RingBlock, u32)> {
        let region = Region::ALL.into_iter().find(|&region| sizes.blocks(region).contains(&logical))?;
        let (blocks, head) = (sizes.blocks(region), self.head(region)?);
        let behind_head = head.checked_sub(logical - blocks.start)? % blocks.len() as u32;
        Some((RingBlock { region, number: head - behind_head }, head))
    }
}
