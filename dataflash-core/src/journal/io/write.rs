//! Writing the journal.

use super::{
    Bus, Cells, Check, IfBlank, Journal, Outcome, RECORD_OPERATIONS, Readings, Result, TRIES, bisync,
};
use crate::checksum::extend_crc;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::journal::bytes::{self, ExtraSlots, PIECE, Record, WHOLE_CRC};
use crate::journal::head::{Head, MapChange};
use crate::journal::label::{self, Label, PageContent, RECORD_MAGIC};
use crate::journal::layout::{self, COPIES, MAX_SIZE};
use crate::map::extent::{Extent, Physical};
use crate::map::table::Slot;
use crate::{Buffer, Error, Page};

/// When a record has failed in every free page, the driver tries again in this many pages.
const FINAL_TRIES: u16 = 4;
/// A record counts as torn only if it reads unsteadily in this many checks.
const TORN_CHECKS: u32 = 4;
/// The most tests of a spare between two good records. Each test ages a sector, and only a record can save
/// that.
const MAX_SPARE_TESTS: u8 = 64;

/// Whether a record may be written to a page of the journal.
#[derive(PartialEq, Eq)]
enum PageUse {
    Free,
    /// The record has already failed in this page, so the page is left alone until the next lap.
    FailedThisLap,
    /// The page must not be written. It is dead, or the map depends on its record, or it lies beside an
    /// unrecognisable page. A failure here could then give several unrecognisable pages in a row, which look
    /// like lost records.
    Reserved,
}

#[bisync]
impl<B: Bus, G: Geometry> Journal<'_, B, G> {
    /// Appends a record. Of the unsaved entries, it saves those from `save_first` on.
    ///
    /// The first record of a boot must not hold a `change`. Callers meet that condition by recording a lease
    /// first.
    pub async fn append(&mut self, change: MapChange, save_first: Slot) -> Result<(), B> {
        if !self.state.has_written_record {
            if !self.state.head.exists() {
                // A second record follows at once, because a lone record that was lost would look like foreign data.
                self.write_first_record(save_first).await?;
            } else if self.is_torn(self.page(self.state.head.index)).await? {
                // Write a torn head again before adding to it. Otherwise several torn records could follow
                // each other, and fail together.
                self.write_head(save_first).await?;
            }
            self.state.has_written_record = true;
        }
        let before = self.state.head.index;
        self.state.head.advance(change, &self.table.extent);
        if self.state.head.index != (before + 1) % self.pages() {
            // The head has passed a dead block, which is tested below. Count those operations now, so that
            // this record holds them.
            self.table.clock(Physical(self.table.extent.slots)).add(BLOCK_PAGES * RECORD_OPERATIONS);
        }
        self.write_head(save_first).await?;
        if self.retry_dead_blocks(before).await? {
            self.state.head.advance(None, &self.table.extent);
            self.write_head(save_first).await?;
        }

        // On the first lap, records that are wiped to FFh look as if they had never been written. A floor in
        // the last page lets a mount notice such a loss.
        let last = self.pages() - 1;
        let confirmed_a_move = self.state.head.recent[COPIES - 1].is_some();
        if confirmed_a_move
            && self.state.head.on_first_lap()
            && self.state.head.index < last
            && !self.state.head.is_dead(last)
            && !self.label(self.page(last)).await?.is_record()
        {
            // The journal is complete without the floor, so a failed write does not matter.
            let _ = self.write_floor(last).await?;
        }
        Ok(())
    }

    /// Whether the record in a page of the chip reads unsteadily.
    ///
    /// One check is not enough. A restart of the chip makes a good record look torn, and rewriting a good
    /// record would put it at risk.
    pub(super) async fn is_torn(&mut self, page: u32) -> Result<bool, B> {
        for _ in 0..TORN_CHECKS {
            if self.chip.reads_steadily(page).await? {
                return Ok(false);
            }
            self.chip.require_start_up();
        }
        Ok(true)
    }

    /// Writes the head's record to the head's page. If that page cannot be used or fails, this tries the
    /// following pages.
    pub(super) async fn write_head(&mut self, save_first: Slot) -> Result<(), B> {
        let recorded = self.state.head;
        let pages = self.pages();
        for index in (0..pages).map(|step| (recorded.index + step) % pages) {
            self.state.head.index = index;
            if self.page_use(&recorded).await? == PageUse::Free {
                if self.try_record(save_first).await? == Outcome::Done {
                    return Ok(());
                } else if self.is_unrecognisable(&recorded, index).await? {
                    self.state.head.abandon_block(&self.table.extent);
                }
            }
        }

        // The record has failed in every free page, so either the supply is poor or the journal is worn out.
        // If a spare works between further tries, the supply is good.
        for round in 0..FINAL_TRIES {
            for step in 0..pages {
                self.state.head.index = (recorded.index + pages / FINAL_TRIES * round + step) % pages;
                if self.page_use(&recorded).await? != PageUse::Reserved {
                    if self.try_record(save_first).await? == Outcome::Done {
                        return Ok(());
                    }
                    break;
                }
            }
            if round % 2 == 1 && !self.diagnose_wear_out().await? {
                return Err(Error::WriteFailed);
            }
        }
        self.state.is_worn_out = true;
        Err(Error::WornOut)
    }

    /// Decides whether the record may be written to the head's page. `recorded` is the head as it was when
    /// the search for a page began, because a reader knows nothing newer.
    async fn page_use(&mut self, recorded: &Head) -> Result<PageUse, B> {
        let index = self.state.head.index;
        if self.state.head.is_dead(index) || self.is_needed(index).await? {
            return Ok(PageUse::Reserved);
        }
        if self.is_unrecognisable(recorded, index).await? {
            return Ok(PageUse::Free);
        }
        for &beside in
            &[recorded.before(index, &self.table.extent), recorded.after(index, &self.table.extent)]
        {
            if self.is_unrecognisable(recorded, beside).await? {
                return Ok(PageUse::Reserved);
            }
        }
        let page = self.page(index);
        let has_failed = self.page_content(index).await? == PageContent::Attempt
            && !self.has_valid_crc(page).await?
            && self.chip.reads_steadily(page).await?;
        Ok(if has_failed { PageUse::FailedThisLap } else { PageUse::Free })
    }

    /// Whether a page holds a record before the head that the map may depend on.
    async fn is_needed(&mut self, index: u16) -> Result<bool, B> {
        let (page, needed) = (self.page(index), 1..=layout::needed(&self.table.extent));
        Ok(match self.label(page).await? {
            Label::Record(old) if needed.contains(&self.state.head.sequence.wrapping_sub(old)) => {
                self.has_valid_crc(page).await?
            }
            _ => false,
        })
    }

    async fn page_content(&mut self, index: u16) -> Result<PageContent, B> {
        let mut label = [0; label::WITH_LINK];
        self.read_label(self.page(index), IfBlank::Prove, &mut label).await?;
        Ok(PageContent::of(&label, self.state.head.sequence, self.state.head.previous_crc))
    }

    async fn is_unrecognisable(&mut self, recorded: &Head, index: u16) -> Result<bool, B> {
        Ok(match self.page_content(index).await? {
            PageContent::Blank => !(recorded.on_first_lap() && index >= recorded.index),
            content => content == PageContent::Unknown,
        })
    }

    async fn try_record(&mut self, save_first: Slot) -> Result<Outcome, B> {
        let index = self.state.head.index;
        let (page, extras) = (Page(self.page(index)), ExtraSlots::choose(self.table, self.state, save_first));
        let mut has_only_dipped = true;
        for _ in 0..TRIES {
            self.count_write(index);
            self.load_record(&extras).await?;
            // Always erase the page, because it may be torn and still read as blank.
            let outcome = self
                .chip
                .program_loaded(Check::ReadBack, page, Cells::Unknown, self.record_size(), &RECORD_MAGIC[..3])
                .await?;
            if outcome == Outcome::Done
                && self.crc_at(page.0, Readings::One).await? == Some(self.state.head.crc)
            {
                extras.note_saved(self.state.head.sequence, self.table);
                (self.state.recorded_limit, self.state.unrecorded_ops, self.state.spare_tests) =
                    (self.state.limit, 0, 0);
                self.state.records_to_outlive_job = if self.state.has_job() {
                    layout::needed(&self.table.extent) as u16
                } else {
                    self.state.records_to_outlive_job.saturating_sub(1)
                };
                return Ok(Outcome::Done);
            }
            has_only_dipped &= self.chip.supply_has_dipped();
            self.chip.require_start_up();
        }
        // If the supply dipped in every try, the page is not at fault. Trying further pages would only garble
        // them too.
        if has_only_dipped { Err(Error::WriteFailed) } else { Ok(Outcome::FailedAt(page)) }
    }

    #[inline(never)]
    async fn load_record(&mut self, extras: &ExtraSlots) -> Result<(), B> {
        for from in (0..self.record_size()).step_by(PIECE) {
            let piece = &mut [0xFF; PIECE];
            bytes::encode(piece, from, self.table, self.state, extras);
            self.chip.write_buffer(Buffer::One, from as u32, piece).await?;
        }
        Ok(())
    }

    /// Whether a page has a valid CRC. This reads the page in pieces, so it needs no buffer for a whole
    /// record.
    pub(super) async fn has_valid_crc(&mut self, page: u32) -> Result<bool, B> {
        Ok(self.crc_at(page, Readings::One).await?.is_some()
            || self.crc_at(page, Readings::TwoThatAgree(IfBlank::Prove)).await?.is_some())
    }

    /// Returns the CRC of a page, if that CRC is valid.
    #[inline(never)]
    async fn crc_at(&mut self, page: u32, readings: Readings) -> Result<Option<u32>, B> {
        let (piece, mut crc) = (&mut [0; PIECE], 0);
        for from in (0..self.record_size() as u32).step_by(PIECE) {
            self.chip.read_as(readings, page * self.chip.page_size() + from, piece).await?;
            crc = extend_crc(crc, piece);
        }
        Ok((crc == WHOLE_CRC).then(|| label::u32_at(piece, PIECE - 4)))
    }

    /// Whether records fail because the journal is worn out, and not because the supply is poor. This may
    /// erase and program a page of a spare.
    async fn diagnose_wear_out(&mut self) -> Result<bool, B> {
        if self.state.head.wear(&self.table.extent) >= self.chip.part().endurance() {
            return Ok(true);
        }
        let spare = self.spare_to_test().filter(|_| self.state.spare_tests < MAX_SPARE_TESTS);
        let Some(spare) = spare else { return Ok(false) };
        self.state.spare_tests += 1;
        self.count(self.table[spare].physical());
        Ok(self.chip.test_page(Page(self.table.first_page(spare))).await? == Outcome::Done)
    }

    /// Chooses a spare that a test may overwrite. The old block of a recent move does not suit, because the
    /// map falls back to it if records are lost.
    pub(super) fn spare_to_test(&self) -> Option<Slot> {
        self.table.spares().find(|&slot| !self.state.head.is_recently_changed(slot))
    }

    /// Tests the dead blocks that the head has passed since page `before`, and puts each back to use if all
    /// of its pages can be written. The record that was just written shows that the supply is good. Returns
    /// whether any block came back.
    async fn retry_dead_blocks(&mut self, before: u16) -> Result<bool, B> {
        let (head_index, was_dead, pages) = (self.state.head.index, self.state.head.dead, self.pages());
        let distance = |index: u16| (index + pages - before) % pages;
        for first in (0..pages).step_by(BLOCK_PAGES as usize) {
            let last = first + BLOCK_PAGES as u16 - 1;
            let mut works = self.state.head.is_dead(first) && distance(last) < distance(head_index);
            for index in first..=last {
                works = works
                    && (self.is_needed(index).await? || self.write_floor(index).await? == Outcome::Done);
            }
            if works {
                self.state.head.revive_block(first);
            }
        }
        Ok(self.state.head.dead != was_dead)
    }

    async fn write_floor(&mut self, index: u16) -> Result<Outcome, B> {
        self.count_write(index);
        let floor = label::floor(self.state.head.sequence.saturating_sub(COPIES as u32 - 1));
        self.chip.write_page(Page(self.page(index)), Cells::Unknown, &floor).await
    }

    /// Counts and permits an erase and a program in `block`, which no lease covers.
    fn count(&mut self, block: Physical) {
        self.table.clock(block).add(RECORD_OPERATIONS);
        self.chip.permit(RECORD_OPERATIONS);
    }

    pub(super) fn count_write(&mut self, index: u16) {
        self.count(self.table.extent.journal_block(index));
        self.state.unrecorded_ops = self.state.unrecorded_ops.saturating_add(RECORD_OPERATIONS);
        self.state.operations = self.state.operations.wrapping_add(RECORD_OPERATIONS);
    }

    /// Erases the journal records of each volume that overlaps the configured sectors and ends after them.
    pub async fn erase_others(&mut self) -> Result<(), B> {
        let (shape, size) = (self.chip.shape(), self.chip.page_size());
        let ours = self.table.extent.first_sector + self.table.extent.sectors;
        for end in ours + 1..=shape.sectors() as u8 {
            let sectors = self.volume_ending_at(end, &mut [0; MAX_SIZE]).await?.map(Record::volume);
            let Some(other) = sectors.and_then(|sectors| Extent::new(shape, Some(sectors))) else { continue };
            // Erase the first pages last, so that a format that is repeated after a power cut still finds
            // this journal.
            for page in (0..other.journal_pages()).rev().map(|index| other.journal_page(index)) {
                if let Label::Record(_) | Label::Floor(_) = self.label(page).await? {
                    self.chip.erase(page * size, (page + 1) * size).await?;
                }
            }
        }
        Ok(())
    }
}
