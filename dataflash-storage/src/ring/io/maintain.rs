//! Work on a ring that is done in idle time, so that its next transaction need not wait for it.

use dataflash_core::geometry::Geometry;

use super::{Bus, Ring, SmallResult, bisync};
use crate::encoding::record::Place;
use crate::ring::SHORTEST_EXPECTED;

#[bisync]
impl<B: Bus, G: Geometry> Ring<'_, B, G> {
    /// Notes the size of a transaction that the firmware has asked for, so that `maintain` keeps room for another
    /// like it.
    pub fn note_commit_size(&mut self, size: u32) {
        self.state.longest_commit = self.state.longest_commit.max(size.min(self.page_size()));
    }

    /// Forgets long transactions of the past, so that only the coming transactions decide how much room is kept.
    pub fn forget_commit_sizes(&mut self) {
        self.state.longest_commit = self.state.longest_commit.min(SHORTEST_EXPECTED);
    }

    /// Whether the firmware has written to the ring since the mount.
    pub fn is_in_use(&self) -> bool {
        self.state.longest_commit > 0
    }

    /// The number of bytes that `maintain` keeps free in the head block.
    pub fn expected_commit_size(&self) -> u32 {
        self.state.longest_commit.max(SHORTEST_EXPECTED)
    }

    /// Whether it is cheap to open a block in advance. On a D part it is not, because the transaction that opens
    /// the block would use one of its eight pages.
    pub async fn opens_cheaply(&mut self) -> SmallResult<bool, B> {
        Ok(self.volume.flash.chip().identify().await?.has_byte_writes())
    }

    /// Does one step that the next transaction in the head block would have to wait for. Returns `false` if nothing
    /// was left to do.
    pub async fn prepare_next_write(&mut self) -> SmallResult<bool, B> {
        if self.state.has_torn_commit || self.state.must_rewrite_header {
            self.repair_head().await?;
            return Ok(true);
        }
        if self.room() == 0 {
            return Ok(false);
        }
        let address = self.address(Place { block: self.head(), offset: self.state.write_offset });
        // After an error in another region, the driver no longer trusts this partly written page. Adding bytes to
        // the page would move the whole block, so start a new page.
        if !self.state.write_offset.is_multiple_of(self.page_size())
            && !self.volume.flash.is_page_trusted(address)
        {
            (self.state.write_offset, self.state.longest_commit) =
                (self.state.write_offset.next_multiple_of(self.page_size()), 0);
            return Ok(true);
        }
        let is_first = !self.is_in_use();
        // An erase that is interrupted can leave bytes in the page, which only a new load finds.
        let update = self.state.begin_update();
        let was_step = self.volume.flash.prepare_write(address, is_first).await?;
        update.finish(self.state);
        Ok(was_step)
    }
}
