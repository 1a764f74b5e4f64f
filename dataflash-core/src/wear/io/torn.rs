//! Torn pages. A page is torn if the power failed while the chip erased or programmed it. It can then read
//! differently each time.
//!
//! The driver makes such a page read the same each time without writing to it, because the supply may be too
//! low for a write. It reads the page many times, and gives each unstable bit as 1, the erased value. The
//! interrupted write therefore looks unfinished at every boot. The next change first moves the block, and the
//! copy holds those same bytes permanently.

use super::copy::Edit;
use super::{Bus, DataFlash, Outcome, Result, bisync};
use crate::geometry::Geometry;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Makes the page at `offset` read the same from now on. Returns whether the driver had to move the block
    /// for that.
    ///
    /// A page that a power cut tore can read correctly once, and wrongly later. If your data format appends
    /// to the flash, call this for its last page before you trust that page. This call reads the page 16
    /// times inside the chip, and writes only if the readings differ.
    pub async fn settle(&mut self, offset: u32) -> Result<bool, B> {
        self.settle_reads(offset, u32::MAX).await?;
        if !self.is_torn(offset) {
            return Ok(false);
        }
        let change = self.begin_change().await?;
        self.end_with_upkeep(change, offset, 1).await.map(|()| true)
    }

    pub(super) fn is_torn(&self, offset: u32) -> bool {
        self.torn_pages.contains((offset / self.page_size()) as u16)
    }

    /// Moves each block that has a page in the list of torn pages, and so empties the list.
    pub(super) async fn move_torn_pages(&mut self) -> Result<(), B> {
        while let Some(page) = self.torn_pages.newest() {
            self.refresh_overdue().await?;
            let (slot, _) = self.locate(u32::from(page) * self.page_size());
            self.move_and_edit(slot, Edit::NONE, Outcome::Done).await?;
            self.torn_pages.pop();
        }
        Ok(())
    }
}
