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
    /// The sizes that an unfinished format, a ring's header, or a filesystem over the whole volume gives.
    pub async fn stored_sizes(&mut self) -> SmallResult<Option<Sizes>, B> {
        self.search_sizes(self.layout).await
    }

    /// The same, but only the rings of the `likely` layout are searched in a way that a poor contact cannot fool.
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
        // From the top, as a file could hold anything.
        let files = likely.fit(total).map_or(0, |sizes| sizes.blocks(Region::Files).end);
        for step in (files..2 * total).rev() {
            // If there is none, a poor contact may have hidden them. So the rings' blocks are read again.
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

    /// With no header to vouch for the layout, each region must be ours or hold nothing.
    pub(super) async fn check_without_header(&mut self, sizes: Sizes) -> SmallResult<(), B> {
        let superblocks = self.superblocks().await?;
        let files = sizes.blocks(Region::Files).end;
        let foreign = !self.has_filesystem(&superblocks, files);
        for &region in &Region::ALL {
            let mut blocks = sizes.blocks(region);
            match region {
                Region::Files if !foreign => continue,
                // A ring's only header may be damaged. Its records will show whether it is ours.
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
