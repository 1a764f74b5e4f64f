//! A format or a resize that has begun.
//!
//! Both take many writes. The journal keeps the *job* from before the first of them until after the last, and no
//! region that the job affects is opened meanwhile. Each step can be repeated, so the job's progress need not be exact.

use core::ops::Range;

use super::layout::Sizes;
use crate::Region;
use crate::encoding::record::field;

pub const FORMAT: u8 = 1;
/// The first phase of a resize moves file data out of the blocks that the files lose. The other phases follow in
/// the order of their numbers.
pub const MOVE_FILES: u8 = 2;
/// The filesystem gets its new size.
pub const SUPERBLOCK: u8 = 3;
/// Each ring block that is kept gets the new sizes in its header. All other blocks beyond the files are erased.
pub const RELABEL: u8 = 4;
/// Each of those ring blocks is swapped to its new place.
pub const SORT: u8 = 5;
/// A ring that has grown gets empty blocks before its oldest.
pub const FILL: u8 = 6;

/// In a format, the `regions` byte starts as the number of one region, or as this value for all regions.
const ALL_REGIONS: u8 = 3;
/// A format adds this value to the `regions` byte each time it has dealt with the first blocks of a region.
const STARTED_REGION: u8 = 16;
const NO_HEAD: u32 = u32::MAX;

/// A job, in the bytes that the journal keeps. Every mount can meet one, so its fields are only decoded when needed.
///
/// ```text
///  0       1         2      4           10          16           20
/// ┌───────┬─────────┬──────┬───────────┬───────────┬────────────┬──────────┐
/// │ phase │ regions │ next │ new sizes │ old sizes │ store head │ log head │
/// └───────┴─────────┴──────┴───────────┴───────────┴────────────┴──────────┘
///                                       └────────── only in a resize ──────┘
/// ```
#[derive(Clone, Copy)]
pub struct Job(pub [u8; 24]);

/// A ring block that a resize keeps or makes.
#[derive(Clone, Copy)]
pub struct RingBlock {
    pub region: Region,
    pub number: u32,
}

impl Job {
    pub const NONE: Self = Self([0; 24]);

    /// A job that formats one region, or all regions if `region` is `None`.
    pub fn format(sizes: Sizes, region: Option<Region>) -> Self {
        let mut job = Self::new(FORMAT, sizes);
        job.0[1] = region.map_or(ALL_REGIONS, |region| region as u8);
        job.set_next(job.formatted_blocks().start);
        job
    }

    /// A job that resizes the regions. `heads` has the head blocks of the store and the log, or `None` for a ring
    /// that is missing or blank. The first `phase` depends on whether the filesystem changes.
    pub fn resize(phase: u8, from: Sizes, to: Sizes, heads: [Option<u32>; 2]) -> Self {
        let mut job = Self::new(phase, to);
        job.0[10..16].copy_from_slice(from.0.map(u16::to_le_bytes).as_flattened());
        job.0[16..].copy_from_slice(heads.map(|head| head.unwrap_or(NO_HEAD).to_le_bytes()).as_flattened());
        job
    }

    fn new(phase: u8, to: Sizes) -> Self {
        let mut job = Self::NONE;
        job.0[0] = phase;
        job.0[4..10].copy_from_slice(to.0.map(u16::to_le_bytes).as_flattened());
        job
    }

    /// The current phase, or zero if there is no job.
    pub fn phase(&self) -> u8 {
        self.0[0]
    }

    pub fn start_next_phase(&mut self) {
        self.0[0] += 1;
        self.set_next(0);
    }

    /// The step of this phase that comes next. Most steps are the number of a logical block.
    pub fn next(&self) -> u32 {
        self.u16_at(2).into()
    }

    pub fn set_next(&mut self, step: u32) {
        [self.0[2], self.0[3]] = (step as u16).to_le_bytes();
    }

    /// The sizes that the chip will have.
    pub fn to(&self) -> Sizes {
        Sizes([self.u16_at(4), self.u16_at(6), self.u16_at(8)])
    }

    /// In a resize: the sizes that the chip had before.
    pub fn from(&self) -> Sizes {
        Sizes([self.u16_at(10), self.u16_at(12), self.u16_at(14)])
    }

    fn u16_at(&self, at: usize) -> u16 {
        u16::from_le_bytes([self.0[at], self.0[at + 1]])
    }

    /// Whether the job is a format that erases this region.
    pub fn formats(&self, region: Region) -> bool {
        self.phase() == FORMAT && [ALL_REGIONS, region as u8].contains(&(self.0[1] % STARTED_REGION))
    }

    pub fn formatted_blocks(&self) -> Range<u32> {
        match Region::ALL.get(usize::from(self.0[1] % STARTED_REGION)) {
            Some(&region) => self.to().blocks(region),
            None => 0..self.to().total(),
        }
    }

    /// In a format that has erased everything: the next region that may need its first blocks. The files come last.
    pub fn region_to_start(&self) -> Option<Region> {
        [Region::Log, Region::Kv, Region::Files].get(usize::from(self.0[1] / STARTED_REGION)).copied()
    }

    pub fn note_region_started(&mut self) {
        self.0[1] += STARTED_REGION;
    }

    /// The logical blocks that the rings have before or after a resize.
    pub fn ring_area(&self) -> Range<u32> {
        self.from().0[0].min(self.to().0[0]).into()..self.to().total()
    }

    /// The live ring block that lay in this logical block before the resize, if it is kept.
    pub fn kept_block(&self, logical: u32) -> Option<RingBlock> {
        let (block, head) = self.block_at(self.from(), logical)?;
        (block.number >= self.first_kept(block.region, head)).then_some(block)
    }

    /// The empty block that this logical block is to get, because its ring now reaches further back than before.
    pub fn filler_block(&self, logical: u32) -> Option<RingBlock> {
        let (block, head) = self.block_at(self.to(), logical)?;
        (block.number < self.first_kept(block.region, head)).then_some(block)
    }

    /// Whether this block comes just after the head of its ring. Its header can show that a log has skipped
    /// numbers.
    pub fn follows_head(&self, block: RingBlock) -> bool {
        self.head(block.region).is_some_and(|head| block.number == head + 1)
    }

    fn head(&self, region: Region) -> Option<u32> {
        let head = u32::from_le_bytes(field(&self.0, 12 + 4 * region as usize));
        // No block has a number this high, so such a value means that the ring has no head.
        (region != Region::Files && head < 1 << 31).then_some(head)
    }

    fn first_kept(&self, region: Region, head: u32) -> u32 {
        (head + 2).saturating_sub(self.from().0[region as usize].min(self.to().0[region as usize]).into())
    }

    /// Returns the newest ring block that belongs in this logical block, and the head of its ring.
    fn block_at(&self, sizes: Sizes, logical: u32) -> Option<(RingBlock, u32)> {
        let region = Region::ALL.into_iter().find(|&region| sizes.blocks(region).contains(&logical))?;
        let (blocks, head) = (sizes.blocks(region), self.head(region)?);
        let behind_head = head.checked_sub(logical - blocks.start)? % blocks.len() as u32;
        Some((RingBlock { region, number: head - behind_head }, head))
    }
}
