//! Finding out which layout the chip holds, so that a wrong layout is refused before anything is written.

use dataflash_core::geometry::Geometry;

use super::{Bus, SmallResult, Volume, bisync};
use crate::littlefs::superblock::Extent;
use crate::small_error::SmallError;
use crate::volume::layout::Sizes;
use crate::volume::{Reading, job};
use crate::{Layout, Region};

#[bisync]
impl<B: Bus, G: Geometry> Volume<B, G> {
    /// Finds the sizes that the chip holds. They come from an unfinished format, from a ring's header, or from a
    /// filesystem that fills the volume.
    pub async fn stored_sizes(&mut self) -> SmallResult<Option<Sizes>, B> {
        self.search_sizes(self.layout).await
    }

    /// Finds the sizes that the chip holds. Every block is read once. If that finds no header, the ring blocks of
    /// the `likely` layout are read again with confirmed readings.
    pub async fn search_sizes(&mut self, likely: Layout) -> SmallResult<Option<Sizes>, B> {
        let job = self.job().await?;
        match job.phase() {
            0 => {}
            job::FORMAT => return Ok(Some(job.to())),
            _ => return Err(SmallError::ResizeUnfinished),
        }
        let total = self.total_blocks().await?;
        let superblocks = self.superblocks().await?;
        if self.has_filesystem(&superblocks, total) {
            return Ok(Some(Sizes([total as u16, 0, 0])));
        }
        // Search from the last block down, because a file's content could look like a header.
        let files = likely.fit(total).map_or(0, |sizes| sizes.blocks(Region::Files).end);
        for step in (files..2 * total).rev() {
            // The second round has confirmed readings, because a poor contact may have hidden the headers in the
            // first round.
            let (block, reading) =
                (step % total, if step < total { Reading::Confirmed } else { Reading::Once });
            if let Some(header) = self.block_header(block, reading).await?
                && header.sizes.blocks(header.region).contains(&block)
            {
                let suits = header.sizes.layout().fit(total) == Some(header.sizes);
                return if suits { Ok(Some(header.sizes)) } else { Err(SmallError::LayoutMismatch) };
            }
        }
        Ok(None)
    }

    /// Checks a chip on which no header names the layout. Each region must be blank, or hold what this layout would
    /// put there.
    pub(super) async fn check_without_header(&mut self, sizes: Sizes) -> SmallResult<(), B> {
        let superblocks = self.superblocks().await?;
        let files = sizes.blocks(Region::Files).end;
        let foreign = !self.has_filesystem(&superblocks, files);
        for &region in &Region::ALL {
            let mut blocks = sizes.blocks(region);
            match region {
                Region::Files if !foreign => continue,
                // A ring's only header may be damaged, so skip its first block. The records in that block will show
                // whether it belongs to the ring.
                Region::Kv | Region::Log if !foreign || files == 0 => blocks.start += 1,
                _ => {}
            }
            if !self.is_blank(region, blocks).await? {
                return Err(self.refusal_reason(&superblocks, foreign, region));
            }
        }
        // One superblock that fails its CRC may be a format that was cut short.
        let are_alike = superblocks[0].is_some() && superblocks[0] == superblocks[1];
        let found = if are_alike || !foreign { superblocks } else { self.sound_superblocks().await? };
        if found != [None; 2] && !self.has_filesystem(&found, files) {
            return Err(self.refusal_reason(&found, true, Region::Files));
        }
        Ok(())
    }

    fn refusal_reason(
        &self,
        superblocks: &[Option<Extent>; 2],
        foreign: bool,
        region: Region,
    ) -> SmallError<B::Error> {
        match superblocks[0].or(superblocks[1]) {
            Some(found) if found.block_size() != self.flash.block_size() => SmallError::ForeignBlockSize,
            Some(_) if foreign => SmallError::LayoutMismatch,
            _ => SmallError::Unreadable(region),
        }
    }

    fn has_filesystem(&self, superblocks: &[Option<Extent>; 2], blocks: u32) -> bool {
        superblocks
            .iter()
            .flatten()
            .any(|found| (found.block_size(), found.block_count()) == (self.flash.block_size(), blocks))
    }
}
