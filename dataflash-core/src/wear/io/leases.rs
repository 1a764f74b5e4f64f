//! Leases: the journal counts each operation before the chip does it, so a power cut cannot lose the count.

use super::{Bus, DataFlash, Result, bisync};
use crate::geometry::Geometry;
use crate::journal::head::MapChange;
use crate::map::table::Slot;
use crate::wear::plan::MAX_STEP_OPS;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Adds `operations` to the clock of the sector of `slot`, and then permits the chip to do them. Returns
    /// the clock as it was before.
    ///
    /// This may write journal records: one if the sector's lease is too small, and more if the slot's last
    /// move is not confirmed yet.
    pub(super) async fn count_operations(&mut self, slot: Slot, operations: u32) -> Result<u32, B> {
        let block = self.table[slot].physical();
        if self.table.clock(block).lease < operations {
            self.lease(slot, operations).await?;
        }
        self.confirm_move(slot).await?;
        let clock = self.table.clock(block);
        let began = clock.now;
        debug_assert!(clock.lease >= operations, "no record has counted these operations");
        clock.lease -= operations;
        clock.now = clock.now.wrapping_add(operations);
        self.boot.ops_until_refresh_check = self.boot.ops_until_refresh_check.saturating_sub(operations);
        self.chip.permit(operations);
        Ok(began)
    }

    /// Records a new lease of at least `operations` for the sector of `slot`.
    pub(super) async fn lease(&mut self, slot: Slot, operations: u32) -> Result<(), B> {
        let block = self.table[slot].physical();
        self.table.clock(block).lease =
            self.rule.lease(&self.table.extent, block, self.boot.requested_ops).max(operations);
        // The same record also takes leases for the sectors in which writes are expected, which saves later
        // records. A boot that calls `maintain` does not do this, because `maintain` records each lease in
        // idle time, and only where it is needed.
        while !self.boot.has_called_maintain
            && let Some(expected) = self.boot.expected_slots.pop()
        {
            let clock = self.table.clock(self.table[Slot(expected)].physical());
            self.boot.has_shared_lease |= clock.lease == 0;
            clock.lease = clock.lease.max(MAX_STEP_OPS);
        }
        self.write_record(None, slot).await
    }

    /// Writes journal records until three of them hold the last move of `slot`. The move is then confirmed: a
    /// torn record and a decayed record together cannot undo it.
    pub(super) async fn confirm_move(&mut self, slot: Slot) -> Result<(), B> {
        while self.journal.head.is_unconfirmed(slot) {
            self.write_record(None, slot).await?;
        }
        Ok(())
    }

    /// Appends a record to the journal. `map_change` names the two slots that have swapped blocks, if any. A
    /// change to one slot, such as a retirement, names that slot twice. A record also has room for a few
    /// unsaved map entries, and it saves them from the slot `save_first` on.
    pub(super) async fn write_record(&mut self, map_change: MapChange, save_first: Slot) -> Result<(), B> {
        let (unsaved, operations) = (self.table.unsaved(), self.journal.operations);
        self.journal().append(map_change, save_first).await?;
        self.boot.ops_until_refresh_check = self
            .boot
            .ops_until_refresh_check
            .saturating_sub(self.journal.operations.wrapping_sub(operations));
        // The driver does not know how many of the unsaved erases belong to each entry. It assumes an equal
        // share for each, and rounds that share up.
        let (left, share) = (self.table.unsaved(), self.boot.unsaved_erases.div_ceil(unsaved.max(1)));
        let saved = if left == 0 { u32::MAX } else { unsaved.saturating_sub(left) * share };
        self.boot.unsaved_erases = self.boot.unsaved_erases.saturating_sub(saved);
        Ok(())
    }
}
