//! Writing the journal.

use super::{Bus, Journal, Outcome, RECORD_OPERATIONS, Result, TRIES, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::journal::bytes::{self, MAX_SIZE, Record};
use crate::journal::head::{COPIES, Change};
use crate::journal::label::{self, Label, Trace};
use crate::map::extent::Extent;
use crate::map::table::Slot;
use crate::{Error, Page};

/// The pages that are tried again, twice over, when a record has failed in all that it may use.
const LAST_RESORTS: u32 = 4;
/// Failed operations on the journal beyond which no spare is tried, as that ages its sector uncounted.
const MAX_PROBING_DEBT: u32 = 1024;

/// Whether a record may be written to a page of the journal.
#[derive(PartialEq, Eq)]
enum Prospect {
    Free,
    /// It has failed there, and the page is left as it is until the next lap.
    Spoilt,
    /// The page holds a record that the map still depends on.
    Needed,
}

#[bisync]
impl<B: Bus, G: Geometry> Journal<'_, B, G> {
    /// Appends a record. A `change` always follows a lease, so it is never in the first record of a
    /// boot. Of the unsaved entries, those from `focus` on come first.
    pub async fn append(&mut self, change: Change, focus: Slot) -> Result<(), B> {
        let extent = self.table.extent;
        if !self.state.recorded {
            if !self.state.head.exists() {
                // A lone record that was lost would look like foreign data.
                self.state.head.advance(None, &extent);
                self.write_head(focus).await?;
            } else if !self.chip.reads_steadily(extent.journal_page(self.state.head.index)).await? {
                // Do not build on a torn record: a run of them could fail together.
                self.write_head(focus).await?;
            }
            self.state.recorded = true;
        }
        self.state.head.advance(change, &extent);
        self.write_head(focus).await?;

        // On the first lap, records wiped to FFh would look as if they had never been written.
        let last = extent.journal_pages() - 1;
        let confirmed_a_move = self.state.head.recent[COPIES - 1].is_some();
        if confirmed_a_move
            && self.state.head.on_first_lap()
            && self.state.head.index < last
            && !self.state.head.is_dead(last)
            && !Label::decode(&self.label(extent.journal_page(last)).await?).is_record()
        {
            // The journal is whole without it.
            let _ = self.write_floor(last).await?;
        }
        Ok(())
    }

    /// Writes the head's record to the first page from its index on that takes it.
    #[inline(never)]
    async fn write_head(&mut self, focus: Slot) -> Result<(), B> {
        let (extent, first) = (self.table.extent, self.state.head.index);
        let (mut buffer, mut passed) = ([0; MAX_SIZE], 0);
        while passed < extent.journal_pages() {
            let index = self.state.head.index;
            match self.prospect(index, &mut buffer).await? {
                Prospect::Needed => break,
                Prospect::Spoilt => {}
                Prospect::Free if self.try_record(focus, &mut buffer).await? == Outcome::Done => {
                    return Ok(());
                }
                // A run of pages that could have held anything would look like lost records.
                Prospect::Free if self.is_unrecognisable(index).await? => {
                    self.state.head.abandon_block(&extent)
                }
                Prospect::Free => {}
            }
            self.state.head.index = self.state.head.after(index, &extent);
            passed +=
                (self.state.head.index + extent.journal_pages() - index - 1) % extent.journal_pages() + 1;
        }

        // Either the supply is poor or the journal is worn out. A spare that works meanwhile tells which.
        for round in 0..LAST_RESORTS {
            let before = first + extent.journal_pages() - 1 + passed * round as u16 / LAST_RESORTS as u16;
            self.state.head.index = self.state.head.after(before % extent.journal_pages(), &extent);
            if self.prospect(self.state.head.index, &mut buffer).await? != Prospect::Needed
                && self.try_record(focus, &mut buffer).await? == Outcome::Done
            {
                return Ok(());
            }
            if round % 2 == 1 && !self.is_worn_out().await? {
                return Err(Error::WriteFailed);
            }
        }
        self.state.failed = true;
        Err(Error::WornOut)
    }

    async fn prospect(&mut self, index: u16, buffer: &mut [u8; MAX_SIZE]) -> Result<Prospect, B> {
        let (extent, head) = (self.table.extent, self.state.head);
        let page = extent.journal_page(index);
        let label = self.label(page).await?;
        let attempted = Trace::of(&label, head.sequence, head.previous_crc) == Trace::Attempt;
        let needed = 1..=bytes::rotation(&extent) + COPIES as u32;
        let recent = matches!(Label::decode(&label), Label::Record(old) if needed.contains(&head.sequence.wrapping_sub(old)));
        Ok(if !attempted && !recent {
            Prospect::Free
        } else if self.record(page, buffer).await?.is_some() {
            if recent { Prospect::Needed } else { Prospect::Free }
        } else if attempted && self.chip.reads_steadily(page).await? {
            // Going on behind it, a cut leaves at most one page that cannot be recognised.
            Prospect::Spoilt
        } else {
            Prospect::Free
        })
    }

    async fn is_unrecognisable(&mut self, index: u16) -> Result<bool, B> {
        let label = self.label(self.table.extent.journal_page(index)).await?;
        Ok(match Trace::of(&label, self.state.head.sequence, self.state.head.previous_crc) {
            Trace::Blank => !self.state.head.on_first_lap(),
            trace => trace == Trace::Unknown,
        })
    }

    async fn try_record(&mut self, focus: Slot, buffer: &mut [u8; MAX_SIZE]) -> Result<Outcome, B> {
        let (extent, index) = (self.table.extent, self.state.head.index);
        let mut outcome = Outcome::Done;
        for _ in 0..TRIES {
            self.count_write(index);
            let bytes = &mut buffer[..bytes::size(&extent)];
            bytes::encode(bytes, self.table, &mut self.state.head, self.state.limit, focus);
            // Always with an erase, since the page may be torn and still read as blank.
            outcome = self.chip.rewrite_page(Page(extent.journal_page(index)), bytes).await?;
            if outcome == Outcome::Done {
                bytes::note_saved(bytes, self.table);
                (self.state.recorded_limit, self.state.debt) = (self.state.limit, 0);
                break;
            }
        }
        Ok(outcome)
    }

    async fn is_worn_out(&mut self) -> Result<bool, B> {
        if self.state.head.wear(&self.table.extent) >= self.chip.part().endurance() {
            return Ok(true);
        }
        // One that a recent move has vacated may yet be needed.
        let spare = self.table.spares().find(|&slot| !self.state.head.names(slot));
        let Some(spare) = spare.filter(|_| self.state.debt < MAX_PROBING_DEBT) else { return Ok(false) };
        Ok(self.chip.probe(Page(self.table.first_page(spare))).await? == Outcome::Done)
    }

    /// Takes back the dead blocks of the journal whose pages can all be written.
    pub async fn retry_dead_blocks(&mut self) -> Result<(), B> {
        for block in 0..self.table.extent.journal_blocks {
            let first = block * BLOCK_PAGES as u16;
            let mut works = self.state.head.is_dead(first);
            for index in first..first + BLOCK_PAGES as u16 {
                works = works && self.write_floor(index).await? == Outcome::Done;
            }
            if works {
                self.state.head.revive_block(first);
            }
        }
        Ok(())
    }

    async fn write_floor(&mut self, index: u16) -> Result<Outcome, B> {
        self.count_write(index);
        let floor = label::floor(self.state.head.sequence.saturating_sub(COPIES as u32 - 1));
        self.chip.rewrite_page(Page(self.table.extent.journal_page(index)), &floor).await
    }

    fn count_write(&mut self, index: u16) {
        let clock = self.table.clock(self.table.extent.journal_block(index));
        clock.now = clock.now.wrapping_add(RECORD_OPERATIONS);
        self.state.debt = self.state.debt.saturating_add(RECORD_OPERATIONS);
        self.state.operations = self.state.operations.wrapping_add(RECORD_OPERATIONS);
    }

    /// Whether the map will read the same at the next boot. A torn record of a move could give the new
    /// place at one boot and the old one at the next.
    pub async fn is_steady(&mut self) -> Result<bool, B> {
        let (head, extent) = (self.state.head, self.table.extent);
        if self.state.recorded || !head.exists() {
            return Ok(true);
        }
        let mut steady =
            head.recent[0].is_none() || self.chip.reads_steadily(extent.journal_page(head.index)).await?;
        // The torn page lies behind any that have failed.
        let mut index = head.index;
        for _ in 0..=self.state.pages_behind_head {
            index = head.after(index, &extent);
            steady = steady && self.chip.reads_steadily(extent.journal_page(index)).await?;
        }
        Ok(steady)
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
                if let Label::Record(_) | Label::Floor(_) = Label::decode(&self.label(page).await?) {
                    self.chip.erase(page * size, (page + 1) * size).await?;
                }
            }
        }
        Ok(())
    }
}
