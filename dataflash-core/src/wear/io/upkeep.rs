//! When blocks are refreshed and levelled, and when wear is recorded.
//!
//! Only what the rule cannot wait for comes before the user's change. The rest follows it, so that a
//! boot that is cut short has still made its write.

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
    /// Rewrites every page of the volume, as safely as any other move, and puts retired blocks that
    /// now work back to use. It takes about a minute on a 16-Mbit part. Use it after a poor
    /// supply, or if our image has lain on a chip that was written without this driver.
    ///
    /// It moves every block. So other firmware that has left data on the chip can no longer read that data.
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
        // Each slot got a record. On a small volume, that is less than one lap of the journal.
        for _ in self.table.extent.slots..self.table.extent.journal_pages() {
            self.write_record(None, Slot(0)).await?;
        }
        self.validity.end(change);
        Ok(())
    }

    /// Refreshes all that is overdue. It comes before each step of a change.
    pub(super) async fn refresh_overdue(&mut self) -> Result<(), B> {
        while let Refresh::Overdue(slot) = self.next_refresh() {
            self.refresh_slot(slot).await?;
        }
        Ok(())
    }

    /// Ends a change to `len` bytes at `offset` with its upkeep. At most one block moves for each that
    /// was changed, which bounds the time.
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
                let grace = if self.boot.is_maintained { plan::ERASES_LEFT_TO_MAINTAIN } else { 0 };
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

    pub(super) async fn level(&mut self, slot: Slot, levelling: Levelling) -> Result<(), B> {
        match levelling {
            Levelling::Nothing | Levelling::Later => Ok(()),
            Levelling::MoveToSpare => self.relocate(slot, Temperature::Hot, Edit::NONE).await.map(drop),
            Levelling::Evict(cold) => self.refresh_slot(cold).await,
        }
    }

    /// Ends a change at `offset`, and records its wear if that is due.
    pub(super) async fn end_without_upkeep(&mut self, change: OpenChange, offset: u32) -> Result<(), B> {
        self.boot.defers_upkeep = false;
        while plan::must_save_wear(self.boot.unsaved_erases, self.boot.erases) {
            self.write_record(None, self.locate(offset).0).await?;
        }
        self.validity.end(change);
        Ok(())
    }

    /// Tries a retired block when there is no spare, as a poor supply may have retired them all. Each
    /// try ages data that cannot be refreshed, so they end when some is overdue.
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

    /// Refreshes the oldest block if it is due, and returns it.
    async fn refresh_oldest_if_due(&mut self) -> Result<Option<Slot>, B> {
        let (Refresh::Due(slot) | Refresh::Overdue(slot)) = self.next_refresh() else { return Ok(None) };
        self.refresh_slot(slot).await.map(|()| Some(slot))
    }

    /// Makes the age of a slot zero.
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
