//! Writing the journal, and counting operations against it.

use super::super::chip::Outcome;
use super::failures::TRIES;
use super::{Bus, DataFlash, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::layer::label::{self, Label, Trace};
use crate::layer::record::{self, MAX_SIZE};
use crate::layer::ring::{COPIES, Change};
use crate::layer::table::Slot;
use crate::{Buffer, Error, Operation, Page};

/// A page that a cut left marginal is unlikely to read the same this many times.
const STEADY_READS: u32 = 16;
/// An erase and a program.
pub(super) const RECORD_OPERATIONS: u32 = 2;
/// The pages that are tried again, twice over, when a record has failed in all that it may use.
const LAST_RESORTS: u32 = 4;
/// Failed operations on the ring beyond which no spare is tried, as that ages its sector uncounted.
const MAX_PROBING_DEBT: u32 = 1024;

/// Whether a record may be written to a page of the ring.
#[derive(PartialEq, Eq)]
enum Prospect {
    Free,
    /// It has failed there, and the page is left as it is until the next lap.
    Spoilt,
    /// The page holds a record that the map still depends on.
    Needed,
}

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Counts `operations` in the sector of `slot`, before they happen, and makes the slot's
    /// block safe to change. Returns the sector's clock from before them.
    pub(super) async fn charge(&mut self, slot: Slot, operations: u32) -> Result<u32, B> {
        let block = self.table[slot].physical();
        if self.table.clock(block).lease < operations {
            self.table.clock(block).lease =
                self.rule.lease(&self.table.layout, block, self.boot.demand).max(operations);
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
        let unsaved = self.table.unsaved();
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
        // Each entry that was saved stands for its share of the erases, and for one at least.
        let (saved, left) = (unsaved - self.table.unsaved().min(unsaved), self.table.unsaved());
        let share = self.boot.unsaved_erases.div_ceil(unsaved.max(1));
        self.boot.unsaved_erases =
            if left == 0 { 0 } else { self.boot.unsaved_erases.saturating_sub(saved * share) };

        // On the first lap, records wiped to FFh would look as if they had never been written.
        let last = layout.ring_pages() - 1;
        let confirmed_a_move = self.head.recent[COPIES - 1].is_some();
        if confirmed_a_move
            && self.head.on_first_lap()
            && self.head.index < last
            && !self.head.is_dead(last)
            && !Label::decode(&self.label(layout.ring_page(last)).await?).is_record()
        {
            // The journal is whole without it.
            let _ = self.write_floor(last).await?;
        }
        Ok(())
    }

    /// Writes the head's record to the first page from its index on that takes it.
    #[inline(never)]
    async fn write_head(&mut self, focus: Slot) -> Result<(), B> {
        let (layout, first) = (self.table.layout, self.head.index);
        let (mut buffer, mut passed) = ([0; MAX_SIZE], 0);
        while passed < layout.ring_pages() {
            let index = self.head.index;
            match self.prospect(index, &mut buffer).await? {
                Prospect::Needed => break,
                Prospect::Spoilt => {}
                Prospect::Free if self.try_record(focus, &mut buffer).await? == Outcome::Done => {
                    return Ok(());
                }
                // A run of pages that could have held anything would look like lost records.
                Prospect::Free if self.is_unrecognisable(index).await? => self.head.abandon_block(&layout),
                Prospect::Free => {}
            }
            self.head.index = self.head.after(index, &layout);
            passed += (self.head.index + layout.ring_pages() - index - 1) % layout.ring_pages() + 1;
        }

        // Either the supply is poor or the ring is worn out. A spare that works meanwhile tells which.
        for round in 0..LAST_RESORTS {
            let before = first + layout.ring_pages() - 1 + passed * round as u16 / LAST_RESORTS as u16;
            self.head.index = self.head.after(before % layout.ring_pages(), &layout);
            if self.prospect(self.head.index, &mut buffer).await? != Prospect::Needed
                && self.try_record(focus, &mut buffer).await? == Outcome::Done
            {
                return Ok(());
            }
            if round % 2 == 1 && !self.ring_is_at_fault().await? {
                return Err(Error::WriteFailed);
            }
        }
        self.journal_failed = true;
        Err(Error::WornOut)
    }

    async fn prospect(&mut self, index: u16, buffer: &mut [u8; MAX_SIZE]) -> Result<Prospect, B> {
        let (layout, head) = (self.table.layout, self.head);
        let page = layout.ring_page(index);
        let label = self.label(page).await?;
        let attempted = Trace::of(&label, head.sequence, head.previous_crc) == Trace::Attempt;
        let needed = 1..=record::rotation(&layout) + COPIES as u32;
        let recent = matches!(Label::decode(&label), Label::Record(old) if needed.contains(&head.sequence.wrapping_sub(old)));
        Ok(if !attempted && !recent {
            Prospect::Free
        } else if self.record(page, buffer).await?.is_some() {
            if recent { Prospect::Needed } else { Prospect::Free }
        } else if attempted && self.reads_steadily(page).await? {
            // Going on behind it, a cut leaves at most one page that cannot be recognised.
            Prospect::Spoilt
        } else {
            Prospect::Free
        })
    }

    async fn is_unrecognisable(&mut self, index: u16) -> Result<bool, B> {
        let label = self.label(self.table.layout.ring_page(index)).await?;
        Ok(match Trace::of(&label, self.head.sequence, self.head.previous_crc) {
            Trace::Blank => !self.head.on_first_lap(),
            trace => trace == Trace::Unknown,
        })
    }

    async fn try_record(&mut self, focus: Slot, buffer: &mut [u8; MAX_SIZE]) -> Result<Outcome, B> {
        let (layout, index) = (self.table.layout, self.head.index);
        let mut outcome = Outcome::Done;
        for _ in 0..TRIES {
            self.count_ring_write(index);
            let bytes = &mut buffer[..record::size(&layout)];
            record::encode(bytes, &mut self.table, &mut self.head, self.rule.limit, focus);
            // Always with an erase, since the page may be torn and still read as blank.
            outcome = self.chip.rewrite_page(Page(layout.ring_page(index)), bytes).await?;
            if outcome == Outcome::Done {
                record::note_saved(bytes, &mut self.table);
                (self.recorded_limit, self.ring_debt) = (self.rule.limit as u16, 0);
                break;
            }
        }
        Ok(outcome)
    }

    async fn ring_is_at_fault(&mut self) -> Result<bool, B> {
        if self.head.wear(&self.table.layout) >= self.chip.part().endurance() {
            return Ok(true);
        }
        // One that a recent move has vacated may yet be needed.
        let spare = self.table.spares().find(|&slot| !self.head.names(slot));
        let Some(spare) = spare.filter(|_| self.ring_debt < MAX_PROBING_DEBT) else { return Ok(false) };
        Ok(self.probe(Page(self.table.first_page(spare))).await? == Outcome::Done)
    }

    /// Takes back the dead blocks of the ring whose pages can all be written.
    pub(super) async fn retry_dead_ring_blocks(&mut self) -> Result<(), B> {
        for block in 0..self.table.layout.journal_blocks {
            let first = block * BLOCK_PAGES as u16;
            let mut works = self.head.is_dead(first);
            for index in first..first + BLOCK_PAGES as u16 {
                works = works && self.write_floor(index).await? == Outcome::Done;
            }
            if works {
                self.head.revive_block(first);
            }
        }
        Ok(())
    }

    async fn write_floor(&mut self, index: u16) -> Result<Outcome, B> {
        self.count_ring_write(index);
        let floor = label::floor(self.head.sequence.saturating_sub(COPIES as u32 - 1));
        self.chip.rewrite_page(Page(self.table.layout.ring_page(index)), &floor).await
    }

    fn count_ring_write(&mut self, index: u16) {
        let clock = self.table.clock(self.table.layout.ring_block(index));
        clock.now = clock.now.wrapping_add(RECORD_OPERATIONS);
        self.ring_debt = self.ring_debt.saturating_add(RECORD_OPERATIONS);
        self.boot.calm = self.boot.calm.saturating_sub(RECORD_OPERATIONS);
    }

    /// A torn record of a move could give the new place at one boot and the old one at the next.
    pub(super) async fn settle_map(&mut self) -> Result<(), B> {
        if self.boot.recorded || self.boot.map_settled || !self.head.exists() {
            return Ok(());
        }
        let (head, layout) = (self.head, self.table.layout);
        let mut steady =
            head.recent[0].is_none() || self.reads_steadily(layout.ring_page(head.index)).await?;
        // The torn page lies behind any that have failed.
        let mut index = head.index;
        for _ in 0..=self.boot.pages_behind_head {
            index = head.after(index, &layout);
            steady = steady && self.reads_steadily(layout.ring_page(index)).await?;
        }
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
