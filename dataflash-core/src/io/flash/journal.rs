//! Writing the journal, and counting operations against it.

use super::{Bus, DataFlash, Result, bisync};
use crate::geometry::Geometry;
use crate::layer::record::{self, MAX_SIZE};
use crate::layer::ring::{COPIES, Change};
use crate::layer::table::Slot;
use crate::{Buffer, Error, Operation, Page};

/// A page that a cut left marginal is unlikely to read the same this many times.
const STEADY_READS: u32 = 16;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Counts `operations` in the sector of `slot`, before they happen, and makes the slot's
    /// block safe to change. With `record`, its entry is saved even if no new lease is needed.
    /// Returns the sector's clock from before them.
    pub(super) async fn charge(&mut self, slot: Slot, operations: u32, mut record: bool) -> Result<u32, B> {
        let block = self.table[slot].physical();
        if self.table.clock(block).lease < operations {
            self.table.clock(block).lease =
                self.rule.lease(&self.table.layout, block, self.boot.demand).max(operations);
            record = true;
        }
        if record {
            self.commit(None, slot).await?;
        }
        self.confirm(slot).await?;
        let clock = self.table.clock(block);
        let began = clock.now;
        clock.lease -= operations;
        clock.now = clock.now.wrapping_add(operations);
        self.boot.calm = self.boot.calm.saturating_sub(operations);
        Ok(began)
    }

    /// Repeats a slot's last move until losing records cannot undo it.
    pub(super) async fn confirm(&mut self, slot: Slot) -> Result<(), B> {
        while self.head.is_unconfirmed(slot) {
            self.commit(None, slot).await?;
        }
        Ok(())
    }

    /// Appends a record. A `change` always follows a [`charge`](Self::charge), so it is never in
    /// the first record of a boot.
    pub(super) async fn commit(&mut self, change: Change, focus: Slot) -> Result<(), B> {
        let layout = self.table.layout;
        if !self.boot.recorded {
            if !self.head.exists() {
                // A lone record that was lost would look like foreign data.
                self.head.advance(None, &layout);
                self.write_head(focus).await?;
            } else if !self.reads_steadily(layout.ring_page(self.head.index)).await? {
                // Do not build on a torn record: a run of them could fail together.
                self.write_head(focus).await?;
            }
            self.boot.recorded = true;
        }
        self.head.advance(change, &layout);
        self.write_head(focus).await?;

        // On the first lap, records wiped to FFh would look as if they had never been written.
        let last = layout.ring_pages() - 1;
        let confirmed_a_move = self.head.recent[COPIES - 1].is_some();
        if confirmed_a_move && self.head.on_first_lap() && self.head.index < last && !self.head.is_dead(last)
        {
            self.count_ring_write(last);
            self.write_ring_page(last, &record::floor(self.head.sequence.saturating_sub(COPIES as u32 - 1)))
                .await?;
        }
        Ok(())
    }

    #[inline(never)]
    async fn write_head(&mut self, focus: Slot) -> Result<(), B> {
        let layout = self.table.layout;
        let mut page = [0; MAX_SIZE];
        loop {
            for _ in 0..2 {
                let index = self.head.index;
                self.count_ring_write(index);
                let bytes = &mut page[..record::size(&layout)];
                record::encode(bytes, &mut self.table, &mut self.head, self.rule.limit, focus);
                let programmed = self.write_ring_page(index, bytes).await?;
                let stored = self.record(layout.ring_page(index), &mut page).await?;
                if programmed && stored.is_some_and(|record| record.crc() == self.head.crc) {
                    self.recorded_limit = self.rule.limit as u16;
                    return Ok(());
                }
            }
            if !self.head.abandon_block(&layout) {
                self.journal_failed = true;
                return Err(Error::WornOut);
            }
        }
    }

    fn count_ring_write(&mut self, index: u16) {
        let clock = self.table.clock(self.table.layout.ring_block(index));
        clock.now = clock.now.wrapping_add(2);
        self.boot.calm = self.boot.calm.saturating_sub(2);
    }

    /// Always with an erase, since the page may be torn and still read as blank.
    async fn write_ring_page(&mut self, index: u16, bytes: &[u8]) -> Result<bool, B> {
        self.chip.write_buffer(Buffer::One, 0, bytes).await?;
        self.chip.blank_buffer(bytes.len() as u32).await?;
        let page = Page(self.table.layout.ring_page(index));
        self.chip.attempt(Operation::EraseAndProgram(Buffer::One, page)).await
    }

    /// A torn record of a move could give the new place at one boot and the old one at the next.
    pub(super) async fn settle_map(&mut self) -> Result<(), B> {
        if self.boot.recorded || self.boot.map_settled || !self.head.exists() {
            return Ok(());
        }
        let (head, layout) = (self.head, self.table.layout);
        let steady = self.reads_steadily(layout.ring_page(head.after(head.index, &layout))).await?
            && (head.recent[0].is_none() || self.reads_steadily(layout.ring_page(head.index)).await?);
        if !steady {
            self.begin().await?;
            self.commit(None, Slot(0)).await?;
            self.end();
        }
        self.boot.map_settled = true;
        Ok(())
    }

    /// Whether a page of the chip reads the same every time.
    pub(super) async fn reads_steadily(&mut self, page: u32) -> Result<bool, B> {
        self.chip.run(Operation::Transfer(Buffer::One, Page(page))).await?;
        for _ in 1..STEADY_READS {
            if !self.chip.compare(Buffer::One, Page(page)).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
