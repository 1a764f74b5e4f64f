//! The steps of a format: its blocks are erased, and then the spares, which can hold old copies of them.

use dataflash_core::geometry::Geometry;

use super::{Bus, SmallResult, Volume, bisync};
use crate::Region;
use crate::encoding::checksum;
use crate::encoding::record::{Place, RecordHeader, RecordKind};
use crate::volume::header::{BlockHeader, VERSION};
use crate::volume::job::{self, Job, RingBlock};
use crate::volume::layout::Sizes;

/// The blocks that one step erases.
const STEP_BLOCKS: u32 = 3;

#[bisync]
impl<B: Bus, G: Geometry> Volume<B, G> {
    pub async fn job(&mut self) -> SmallResult<Job, B> {
        Ok(Job(*self.flash.job().await?))
    }

    /// Finishes a format that has begun, and leaves its regions blank.
    pub async fn finish_format(&mut self) -> SmallResult<(), B> {
        let job = &mut self.job().await?;
        if job.phase() == job::FORMAT {
            while self.erase_step(job).await? {}
            self.end_job().await?;
        }
        Ok(())
    }

    /// Does one step of the driver's idle work or of a format that has begun, and says whether there was one.
    ///
    /// When a format ends through these steps, it also writes the first block of each ring. Otherwise the next
    /// mount would have to check that each page is blank, which can take seconds. The files write their own first
    /// blocks, just before this function would skip their region.
    pub async fn maintain(&mut self) -> SmallResult<bool, B> {
        self.open().await?;
        if self.flash.maintain().await? {
            return Ok(true);
        }
        let job = &mut self.job().await?;
        if job.phase() != job::FORMAT || self.erase_step(job).await? {
            return Ok(job.phase() == job::FORMAT);
        }
        let Some(region) = job.region_to_start() else {
            return Ok(self.flash.set_job(&Job::NONE.0).await.map(|()| true)?);
        };
        if region != Region::Files && job.formats(region) && !job.to().blocks(region).is_empty() {
            self.write_empty_block(job.to(), RingBlock { region, number: 0 }).await?;
        }
        job.note_region_started();
        self.flash.note_progress(&job.0);
        Ok(true)
    }

    /// Does the next erase of a format, and says whether there was one.
    async fn erase_step(&mut self, job: &mut Job) -> SmallResult<bool, B> {
        let (first, end, size) = (job.next(), job.formatted_blocks().end, self.flash.block_size());
        if first < end {
            job.set_next(end.min(first + STEP_BLOCKS));
            self.flash.defer_upkeep();
            self.flash.erase(first * size, job.next() * size).await?;
        } else if self.flash.erase_spare(first - end).await? {
            job.set_next(first + 1);
        } else {
            return Ok(false);
        }
        self.flash.note_progress(&job.0);
        Ok(true)
    }

    /// Ends a job, so that older releases accept the chip again.
    pub async fn end_job(&mut self) -> SmallResult<(), B> {
        self.flash.set_job(&Job::NONE.0).await?;
        while self.flash.outlive_job().await? {}
        Ok(())
    }

    /// Turns an erased block into a ring block that holds no key and no log record.
    pub async fn write_empty_block(&mut self, sizes: Sizes, block: RingBlock) -> SmallResult<(), B> {
        let RingBlock { region, number } = block;
        let header =
            BlockHeader { region, version: VERSION, sizes, block: number, base: 0, mark: 0, mended: false };
        // A store's record starts with the length of its key. The tag of the empty key is zero.
        let body = &[0][..usize::from(region == Region::Kv)];
        let (place, len) = (Place::start_of(number), body.len() as u32);
        let record = RecordHeader { place, kind: RecordKind::Reset, first: true, last: true, len, tag: 0 };
        let page = &mut self.page.as_mut()[..self.flash.page_size() as usize];
        page.fill(0xFF);
        let pieces = [&header.encode()[..], &record.encode(), body, &record.trailer(checksum::of(body))];
        page.iter_mut().zip(pieces.into_iter().flatten()).for_each(|(place, byte)| *place = *byte);
        let address = sizes.place(region, number) * self.flash.block_size();
        Ok(self.flash.write_and_read_back(address, page).await?)
    }
}
