//! Work that is done in idle time, so that a later call need not wait for it.

use super::copy::Edit;
use super::{Bus, DataFlash, Outcome, Result, bisync};
use crate::geometry::Geometry;
use crate::map::entry::PageSampling;
use crate::map::table::Slot;
use crate::wear::plan::{Levelling, Refresh};

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Does one step of the work that later writes would otherwise have to do. Returns `false` if there was
    /// nothing to do.
    ///
    /// A step moves at most one block. You never have to call this.
    pub async fn maintain(&mut self) -> Result<bool, B> {
        if self.outlive_job().await? {
            return Ok(true);
        }
        self.boot.has_called_maintain = true;
        if self.torn_pages.newest().is_some() {
            let change = self.begin_change().await?;
            return self.end_without_upkeep(change, 0).await.map(|()| true);
        }
        // `Evict` refreshes the slot that it names, so it also serves for a block that is getting old.
        let (mut slot, mut levelling) = match self.table.next_refresh(&self.rule, self.rule.idle_due()) {
            Refresh::Due(slot) | Refresh::Overdue(slot) => (slot, Levelling::Evict(slot)),
            Refresh::NotFor(_) => {
                (Slot(0), self.table.next_eviction().map_or(Levelling::Nothing, Levelling::Evict))
            }
        };
        while levelling == Levelling::Nothing {
            let Some(worn) = self.boot.worn_slots.pop() else { return Ok(false) };
            (slot, levelling) = (Slot(worn), self.table.levelling(Slot(worn), 0, true));
        }
        let change = self.begin_change().await?;
        self.level(slot, levelling).await?;
        self.validity.end(change);
        Ok(true)
    }

    /// Erases a blank page before the first write to it, so that this write is fast. Returns whether it did
    /// so.
    ///
    /// The page becomes the sampled page of its block, which the journal records. If it is the sampled page
    /// already, an earlier boot prepared it and never used it. The erase is then skipped, so that a device
    /// that rarely writes does not wear its flash by booting.
    pub(super) async fn prepare_page(&mut self, slot: Slot, index: u32) -> Result<bool, B> {
        if self.table[slot].is_sampled_page(index)
            || !self.is_surely_blank(self.table.first_page(slot) + index).await?
        {
            return Ok(false);
        }
        let change = self.begin_change().await?;
        self.refresh_overdue().await?;
        // A refresh may just have moved this block, and then the page is erased already.
        if !self.is_trusted(slot, index)
            && let failed @ Outcome::FailedAt(_) =
                self.erase_page(slot, index * self.page_size(), PageSampling::Always).await?
        {
            self.move_and_edit(slot, Edit { blank_page: Some(index), ..Edit::NONE }, failed).await?;
        }
        self.end_with_upkeep(change, u32::from(slot.0) * self.block_size(), 1).await.map(|()| true)
    }
}
