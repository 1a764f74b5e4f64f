//! Pages that a power cut tore, and that read differently each time.
//!
//! Such a page is made steady without a write, because the supply may be too low for one. Each bit that
//! flickers is read as erased, so the interrupted write looks undone at every boot. The next change
//! first moves the block, and its copy holds that same reading.

use super::copy::Edit;
use super::{Bus, DataFlash, Outcome, Result, bisync};
use crate::geometry::Geometry;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Makes the page at `offset` read the same from now on, and says whether that took a move.
    ///
    /// A page that a power cut tore can read as finished once and as garbage later. A format that
    /// appends should settle its last page before it trusts it. This reads the page 16 times
    /// inside the chip, and writes only if the readings differ.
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
