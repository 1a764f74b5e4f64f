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

/// The pages that are tried again, twice over, when a record has failed in all that it may use.
const FINAL_TRIES: u16 = 4;
/// The times that a record must read unsteadily to be taken for torn.
const TORN_CHECKS: u32 = 4;
/// No more spares are tried until a record is written, as only a record saves that count.
const MAX_SPARE_TESTS: u8 = 64;

/// Whether a record may be written to a page of the journal.
#[derive(PartialEq, Eq)]
enum PageUse {
    Free,
    /// It has failed there, and the page is left as it is until the next lap.
    FailedThisLap,
    /// The map depends on the record in it, or it lies beside a page that cannot be recognised. A run
    /// of those would look like lost records.
    Reserved,
}

#[bisync]
impl<B: Bus, G: Geometry> Journal<'_, B, G> {
    /// Appends a record. A `change` always follows a lease, so it is never in the first record of a
    /// boot. Of the unsaved entries, those from `save_first` on come first.
    pub async fn append(&mut self, change: MapChange, save_first: Slot) -> Result<(), B> {
        if !self.state.has_written_record {
            if !self.state.head.exists() {
                // A second record follows at once, because a lone record that was lost would look like foreign data.
                self.write_first_record(save_first).await?;
            } else if self.is_torn(self.page(self.state.head.index)).await? {
                // Do not build on a torn record: a run of them could fail together.
                self.write_head(save_first).await?;
            }
            self.state.has_written_record = true;
        }
        let before = self.state.head.index;
        self.state.head.advance(change, &self.table.extent);
        if self.state.head.index != (before + 1) % self.pages() {
            // Ahead, for trying the dead block again.
            self.table.clock(Physical(self.table.extent.slots)).add(BLOCK_PAGES * RECORD_OPERATIONS);
        }
        self.write_head(save_first).await?;
        if self.retry_dead_blocks(before).await? {
            self.state.head.advance(None, &self.table.extent);
            self.write_head(save_first).await?;
        }

        // On the first lap, records wiped to FFh would look as if they had never been written.
        let last = self.pages() - 1;
        let confirmed_a_move = self.state.head.recent[COPIES - 1].is_some();
        if confirmed_a_move
            && self.state.head.on_first_lap()
            && self.state.head.index < last
            && !self.state.head.is_dead(last)
            && !self.label(self.page(last)).await?.is_record()
        {
            // The journal is whole without it.
            let _ = self.write_floor(last).await?;
        }
        Ok(())
    }

    /// Whether the record in a page of the chip reads unsteadily. A restart makes a good record look so,
    /// and rewriting puts it at risk. So one look is not enough.
    pub(super) async fn is_torn(&mut self, page: u32) -> Result<bool, B> {
        for _ in 0..TORN_CHECKS {
            if self.chip.reads_steadily(page).await? {
                return Ok(false);
            }
            self.chip.require_start_up();
        }
        Ok(true)
    }

    /// Writes the head's record to the first page from its index on that takes it.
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

        // Either the supply is poor or the journal is worn out. A spare that works meanwhile tells which.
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

    /// For the head's page. `recorded` is where the search for a page began, which is all that a reader knows.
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
            // Always with an erase, since the page may be torn and still read as blank.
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
        // The page is not to blame for a dip. Going on would garble one page after another.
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

    /// Whether a page's CRC holds. It needs no room for the whole record.
    async fn has_valid_crc(&mut self, page: u32) -> Result<bool, B> {
        Ok(self.crc_at(page, Readings::One).await?.is_some()
            || self.crc_at(page, Readings::TwoThatAgree(IfBlank::Prove)).await?.is_some())
    }

    /// Whether the journal page with this index holds bytes that belong to no record. A write that loses frames
    /// programs whatever the chip's buffer held before, and that can be the user's data.
    pub async fn has_stray_bytes(&mut self, index: u16) -> Result<bool, B> {
        let (page, size) = (self.page(index), self.chip.page_size());
        let used = match self.label(page).await? {
            // A dead block cannot be written any more.
            _ if self.state.head.is_dead(index) => return Ok(false),
            Label::Record(_) if self.has_valid_crc(page).await? => self.record_size(),
            Label::Floor(_) => label::SIZE,
            _ => 0,
        } as u32;
        Ok(!self.chip.is_blank(IfBlank::Prove, page * size + used, size - used).await?)
    }

    /// A page's CRC, if it holds.
    #[inline(never)]
    async fn crc_at(&mut self, page: u32, readings: Readings) -> Result<Option<u32>, B> {
        let (piece, mut crc) = (&mut [0; PIECE], 0);
        for from in (0..self.record_size() as u32).step_by(PIECE) {
            self.chip.read_as(readings, page * self.chip.page_size() + from, piece).await?;
            crc = extend_crc(crc, piece);
        }
        Ok((crc == WHOLE_CRC).then(|| label::u32_at(piece, PIECE - 4)))
    }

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

    /// One that a recent move has vacated may yet be needed.
    pub(super) fn spare_to_test(&self) -> Option<Slot> {
        self.table.spares().find(|&slot| !self.state.head.is_recently_changed(slot))
    }

    /// Takes back the dead blocks that the head has passed since page `before`, if all their pages can be
    /// written now that a record could. Says whether there was one.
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

    /// Erases the records of the volumes that overlap ours and end behind it.
    pub async fn erase_others(&mut self) -> Result<(), B> {
        let (shape, size) = (self.chip.shape(), self.chip.page_size());
        let ours = self.table.extent.first_sector + self.table.extent.sectors;
        for end in ours + 1..=shape.sectors() as u8 {
            let sectors = self.volume_ending_at(end, &mut [0; MAX_SIZE]).await?.map(Record::volume);
            let Some(other) = sectors.and_then(|sectors| Extent::new(shape, Some(sectors))) else { continue };
            // Its first pages last, so that a repeated format still finds it.
            for page in (0..other.journal_pages()).rev().map(|index| other.journal_page(index)) {
                if let Label::Record(_) | Label::Floor(_) = self.label(page).await? {
                    self.chip.erase(page * size, (page + 1) * size).await?;
                }
            }
        }
        Ok(())
    }
}
