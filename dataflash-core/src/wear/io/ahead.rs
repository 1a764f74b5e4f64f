//! Work that is done in idle time, so that a later call need not wait for it.

use super::moves::Edit;
use super::{Bus, DataFlash, Outcome, Result, bisync};
use crate::error::check_span;
use crate::geometry::Geometry;
use crate::map::table::{Slot, Watch};
use crate::wear::plan::{Levelling, Refresh};

/// The most operations of a write of a page's length: it may erase and program two.
const SMALL_WRITE: u32 = 4;
/// The operations after which a boot is expected to write again.
const SHORT_BOOT: u32 = 64;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Does one piece of the work that later writes would otherwise have to do, and says whether
    /// there was any. A step moves at most one block. Calling this is never required.
    pub async fn maintain(&mut self) -> Result<bool, B> {
        if self.outlive_job().await? {
            return Ok(true);
        }
        self.boot.is_maintained = true;
        if self.torn_pages.newest().is_some() {
            self.begin().await?;
            return self.finish(0).await.map(|()| true);
        }
        let (mut slot, mut work) = match self.table.next_refresh(&self.rule, self.rule.early()) {
            Refresh::Due(slot) | Refresh::Overdue(slot) => (slot, Levelling::Evict(slot)),
            Refresh::NotFor(_) => {
                (Slot(0), self.table.next_eviction().map_or(Levelling::Nothing, Levelling::Evict))
            }
        };
        while work == Levelling::Nothing {
            let Some(worn) = self.boot.worn_slots.pop() else { return Ok(false) };
            (slot, work) = (Slot(worn), self.table.levelling(Slot(worn), 0, true));
        }
        self.begin().await?;
        self.level(slot, work).await?;
        self.end();
        Ok(true)
    }

    /// For `dataflash-storage`: does one step that a small write at `offset` would wait for, and says
    /// whether there was one. `is_first` says that nothing has been written near it since the mount.
    #[doc(hidden)]
    pub async fn prepare_write(&mut self, offset: u32, is_first: bool) -> Result<bool, B> {
        self.mount().await?;
        check_span(offset, 1, self.table.extent.capacity(), 1)?;
        let (slot, within) = self.locate(offset);
        let index = within / self.page_size();
        if is_first && !self.is_trusted(slot, index) {
            return self.prepare_page(slot, index).await;
        }
        // A short boot may end first. Its write can record the lease itself if it has no page to erase too.
        let can_wait = self.boot.demand < SHORT_BOOT && self.table[slot].blank_from().is_some();
        let is_leased = can_wait || self.table.clock(self.table[slot].physical()).lease >= SMALL_WRITE;
        if is_leased && !self.journal.head.is_unconfirmed(slot) {
            return Ok(false);
        }
        self.begin().await?;
        if !is_leased {
            self.lease(slot, SMALL_WRITE).await?;
        }
        self.confirm(slot).await?;
        self.end();
        Ok(true)
    }

    /// For `dataflash-storage`: records now what a burst of so many `pages` would have to record when it reaches
    /// the block at `offset`.
    #[doc(hidden)]
    pub async fn prepare_burst(&mut self, offset: u32, pages: u32) -> Result<(), B> {
        self.mount().await?;
        check_span(offset, 1, self.table.extent.capacity(), 1)?;
        self.begin().await?;
        self.catch_up().await?;
        let (slot, _) = self.locate(offset);
        let block = self.table[slot].physical();
        let wanted = self.rule.lease(&self.table.extent, block, pages).min(pages);
        if self.table.clock(block).lease < wanted {
            self.lease(slot, wanted).await?;
        }
        self.confirm(slot).await?;
        self.end();
        Ok(())
    }

    /// For `dataflash-storage`: whether the block at `offset` has been erased since the mount, and not
    /// written.
    #[doc(hidden)]
    pub fn is_erased(&self, offset: u32) -> bool {
        self.mounted
            && offset < self.table.extent.capacity()
            && self.table[self.locate(offset).0].blank_from() == Some(0)
    }

    /// For `dataflash-storage`: whether bytes can be added to the page at `offset` without a move or an erase.
    #[doc(hidden)]
    pub fn is_page_trusted(&self, offset: u32) -> bool {
        self.mounted && offset < self.table.extent.capacity() && {
            let (slot, within) = self.locate(offset);
            self.is_trusted(slot, within / self.page_size())
        }
    }

    /// Erases a blank page, and makes it the one that stands for its block's wear. The journal keeps
    /// that. So if it is that one already, an earlier boot prepared it in vain, and a device that never
    /// writes is spared doing so in each.
    async fn prepare_page(&mut self, slot: Slot, index: u32) -> Result<bool, B> {
        if self.table[slot].is_watching(index)
            || !self.is_surely_blank(self.table.first_page(slot) + index).await?
        {
            return Ok(false);
        }
        self.begin().await?;
        self.catch_up().await?;
        // That may have moved the block.
        if !self.is_trusted(slot, index)
            && let failed @ Outcome::FailedAt(_) =
                self.erase_page(slot, index * self.page_size(), Watch::Always).await?
        {
            self.move_and_edit(slot, Edit { blank_page: Some(index), ..Edit::NONE }, failed).await?;
        }
        self.tend(u32::from(slot.0) * self.block_size(), 1).await.map(|()| true)
    }
}
