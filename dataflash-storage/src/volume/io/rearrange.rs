//! The phases of a resize that bring the rings to their new sizes and places.
//!
//! A record's checksum depends on the number of its block, and not on where that block lies. So the blocks keep
//! their numbers and their records, and only get new headers and new places in the map.

use dataflash_core::geometry::Geometry;

use super::{Bus, SmallResult, Volume, bisync};
use crate::Region;
use crate::volume::Reading;
use crate::volume::header::{BlockHeader, VERSION};
use crate::volume::job::{self, Job, RingBlock};

#[bisync]
impl<B: Bus, G: Geometry> Volume<B, G> {
    /// Does the job's phase for each logical block that is left.
    pub async fn rearrange_rings(&mut self, job: &mut Job) -> SmallResult<(), B> {
        let area = job.ring_area();
        for logical in area.start.max(job.next())..area.end {
            match job.phase() {
                job::RELABEL => self.relabel(job, logical).await?,
                job::SORT => self.sort(job, logical).await?,
                _ => self.fill(job, logical).await?,
            }
            job.set_next(logical + 1);
            self.flash.note_progress(&job.0);
        }
        Ok(())
    }

    async fn relabel(&mut self, job: &Job, logical: u32) -> SmallResult<(), B> {
        let (address, kept) = (logical * self.flash.block_size(), job.kept_block(logical));
        // A block of the files could look like a ring block, so its header is not read.
        let was_in_a_ring = logical >= job.from().0[0].into();
        let found = if was_in_a_ring { self.block_header(logical, Reading::Confirmed).await? } else { None };
        let found = found.filter(|header| job.from().place(header.region, header.block) == logical);
        let header = match (kept, found) {
            (Some(block), Some(header)) if header.block == block.number => header,
            (Some(RingBlock { region, number }), _) => BlockHeader {
                region,
                version: VERSION,
                sizes: job.from(),
                block: number,
                base: 0,
                mark: 0,
                mended: true,
            },
            (None, Some(header))
                if job.follows_head(RingBlock { region: header.region, number: header.block }) =>
            {
                header
            }
            (None, _) => return Ok(self.flash.erase(address, address + self.flash.block_size()).await?),
        };
        if header.sizes != job.to() {
            let is_live_in_store = header.region == Region::Kv && kept.is_some();
            let mark = if is_live_in_store { u64::from(header.block) + 1 } else { header.mark };
            self.flash.replace(address, &BlockHeader { sizes: job.to(), mark, ..header }.encode()).await?;
        }
        Ok(())
    }

    /// Each swap brings one block to its place, and the block that lay there comes to `logical`.
    async fn sort(&mut self, job: &Job, logical: u32) -> SmallResult<(), B> {
        while let Some(place) = self.new_place(job, logical).await?
            && self.new_place(job, place).await? != Some(place)
        {
            self.flash.swap_blocks(logical, place).await?;
        }
        Ok(())
    }

    async fn new_place(&mut self, job: &Job, logical: u32) -> SmallResult<Option<u32>, B> {
        let header = self.block_header(logical, Reading::Confirmed).await?;
        Ok(header.map(|header| job.to().place(header.region, header.block)))
    }

    /// Writes an empty ring block where a ring has grown, because a reader would take a blank block within a ring
    /// for damage.
    async fn fill(&mut self, job: &Job, logical: u32) -> SmallResult<(), B> {
        if let Some(block) = job.filler_block(logical)
            && self
                .block_header(logical, Reading::Confirmed)
                .await?
                .is_none_or(|found| found.block <= block.number)
        {
            self.write_empty_block(job.to(), block).await?;
        }
        Ok(())
    }
}
