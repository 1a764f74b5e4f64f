//! Upkeep: when the driver refreshes and levels blocks, and when it saves the wear.
//!
//! Only overdue blocks are refreshed before the firmware's change. All other upkeep follows the change, so
//! that the firmware's data is already stored if the power fails during upkeep.

use super::copy::Edit;
use super::failures::BlockOperation;
use super::{Bus, DataFlash, Outcome, Result, bisync};
use crate::Error;
use crate::geometry::Geometry;
use crate::map::table::Slot;
use crate::validity::OpenChange;
use crate::wear::plan::{self, Levelling, Refresh, Temperature};

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Rewrites every page of the volume, and puts retired blocks that work again back to use. A power cut
    /// during the call loses nothing. The call takes about a minute on a 16-Mbit part.
    ///
    /// Use it after a time with a poor supply, or if the chip has been written without this driver while it
    /// held the volume.
    ///
    /// The call moves every block. Other firmware that has left data on the chip can therefore no longer find
    /// that data.
    pub async fn refresh(&mut self) -> Result<(), B> {
        self.mount().await?;
        let change = self.validity.begin();
        self.journal.is_worn_out = false;
        self.boot.requested_ops = plan::MAX_REQUESTED_OPS;
        for slot in self.table.slots() {
            if self.table[slot].is_retired() {
                self.retry_retired(slot).await?;
            }
        }
        for slot in self.table.slots() {
            self.refresh_overdue().await?;
            self.refresh_oldest_if_due().await?;
            self.refresh_slot(slot).await?;
        }
        // The journal's pages must be rewritten too. The loop above wrote a record for each slot, but a small
        // volume has fewer slots than journal pages.
        for _ in self.table.extent.slots..self.table.extent.journal_pages() {
            self.write_record(None, Slot(0)).await?;
        }
        self.validity.end(change);
        Ok(())
    }

    /// Refreshes all overdue blocks, the oldest first. Call it before each step of a change.
    pub(super) async fn refresh_overdue(&mut self) -> Result<(), B> {
        while let Refresh::Overdue(slot) = self.next_refresh() {
            self.refresh_slot(slot).await?;
        }
        Ok(())
    }

    /// Does the upkeep for a change to `len` bytes at `offset`, and ends the change. It moves at most one
    /// block for each block that was changed, so that the call takes a bounded time.
    pub(super) async fn end_with_upkeep(
        &mut self,
        change: OpenChange,
        offset: u32,
        len: usize,
    ) -> Result<(), B> {
        if self.boot.defers_upkeep {
            return self.end_without_upkeep(change, offset).await;
        }
        let (has_added_wear, may_retry_levelling) = (
            self.boot.has_added_wear,
            plan::may_retry_levelling(self.boot.requested_ops, self.boot.boot_random),
        );
        for block in offset / self.block_size()..(offset + len as u32).div_ceil(self.block_size()) {
            let slot = Slot(block as u16);
            if self.refresh_oldest_if_due().await?.is_none() && has_added_wear {
                let grace = if self.boot.has_called_maintain { plan::ERASES_LEFT_TO_MAINTAIN } else { 0 };
                let levelling = self.table.levelling(slot, grace, may_retry_levelling);
                if levelling == Levelling::Later && !self.boot.worn_slots.contains(slot.0) {
                    self.boot.worn_slots.push(slot.0);
                }
                self.level(slot, levelling).await?;
            }
        }
        self.boot.has_added_wear = false;
        self.end_without_upkeep(change, offset).await
    }

    /// Makes the move that `levelling` asks for, if it asks for one.
    pub(super) async fn level(&mut self, slot: Slot, levelling: Levelling) -> Result<(), B> {
        match levelling {
            Levelling::Nothing | Levelling::Later => Ok(()),
            Levelling::MoveToSpare => self.relocate(slot, Temperature::Hot, Edit::NONE).await.map(drop),
            Levelling::Evict(cold) => self.refresh_slot(cold).await,
        }
    }

    /// Ends a change at `offset` without moving a block. If too many erases are unsaved, it first saves the
    /// wear.
    pub(super) async fn end_without_upkeep(&mut self, change: OpenChange, offset: u32) -> Result<(), B> {
        self.boot.defers_upkeep = false;
        while plan::must_save_wear(self.boot.unsaved_erases, self.boot.erases) {
            self.write_record(None, self.locate(offset).0).await?;
        }
        self.validity.end(change);
        Ok(())
    }

    /// Tests one retired block, in the hope of getting a spare again. A poor supply may have caused all
    /// spares to be retired.
    ///
    /// Each test ages data that cannot be refreshed without a spare. The tests therefore stop when a data
    /// block is overdue.
    pub(super) async fn look_for_spare(&mut self) -> Result<(), B> {
        match self.table.next_to_retry(&self.rule) {
            Some(slot) => self.retry_retired(slot).await,
            None => Ok(()),
        }
    }

    fn next_refresh(&mut self) -> Refresh {
        if self.boot.ops_until_refresh_check > 0 {
            return Refresh::NotFor(self.boot.ops_until_refresh_check);
        }
        let next = self.table.next_refresh(&self.rule, self.rule.due);
        if let Refresh::NotFor(operations) = next {
            self.boot.ops_until_refresh_check = operations;
        }
        next
    }

    /// Refreshes the oldest block if it is due, and returns its slot.
    async fn refresh_oldest_if_due(&mut self) -> Result<Option<Slot>, B> {
        let (Refresh::Due(slot) | Refresh::Overdue(slot)) = self.next_refresh() else { return Ok(None) };
        self.refresh_slot(slot).await.map(|()| Some(slot))
    }

    /// Resets the age of `slot`. A data block is moved, a spare is erased, and a retired block is erased and
    /// tested.
    pub(super) async fn refresh_slot(&mut self, slot: Slot) -> Result<(), B> {
        if self.table.holds_data(slot) {
            return self.relocate(slot, Temperature::Cold, Edit::NONE).await.map(drop);
        }
        if self.table[slot].is_retired() {
            return self.retry_retired(slot).await;
        }
        self.add_wear(slot);
        match self.try_in_place(slot, BlockOperation::Erase).await? {
            Outcome::Done => self.write_record(None, slot).await,
            Outcome::FailedAt(page) => {
                self.retire_if_faulty(slot, page).await?;
                if self.table[slot].is_retired() { Ok(()) } else { Err(Error::WriteFailed) }
            }
        }
    }
}
