//! Reading the journal.

use super::{Bus, IfBlank, Journal, RECORD_OPERATIONS, Readings, Result, TRIES, bisync};
use crate::Error;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::journal::bytes::Record;
use crate::journal::label::{self, Label, PageContent};
use crate::journal::layout::{self, COPIES, MAX_SIZE};
use crate::map::entry::TICK;
use crate::map::extent::Physical;
use crate::map::table::MAX_AGE;

/// A summary of the labels of all journal pages.
#[derive(Default)]
struct LabelScan {
    /// The highest sequence number, and the last journal page that has it.
    highest: Option<(u32, u16)>,
    /// The same for the highest label of all other pages.
    second_highest: Option<(u32, u16)>,
    /// A record with at least this sequence number was written.
    floor: u32,
    /// The journal holds more than a first record that was torn or failed.
    used: bool,
    /// Some page holds a failed try at the first record.
    has_try: bool,
    /// The first page did not read as a record. That reading was not proven, so it may have come from a dead
    /// line.
    may_have_missed_the_start: bool,
}

impl LabelScan {
    /// The lowest sequence number that the head may have. With a lower one, so many records would be lost
    /// that they could hide a confirmed move.
    fn lowest_head(&self) -> u32 {
        self.highest.map_or(0, |(sequence, _)| sequence.saturating_sub(COPIES as u32 - 1))
    }
}

/// A summary of the pages that were written after the head's record.
#[derive(Default)]
struct PagesAfterHead {
    pages: u16,
    last: u16,
    /// The number of those pages that hold a failed try at the next record.
    attempts: u16,
    /// The highest number of lost records that the pages can have held.
    records: usize,
}

#[bisync]
impl<B: Bus, G: Geometry> Journal<'_, B, G> {
    /// Reads the map and the clocks into a table that has been reset.
    #[inline(never)]
    pub async fn load(&mut self) -> Result<(), B> {
        let mut page = [0; MAX_SIZE];
        let mut scan = self.scan_labels(IfBlank::Trust).await?;
        if scan.may_have_missed_the_start && self.starts_with_a_record(&scan).await? {
            scan = self.scan_labels(IfBlank::Prove).await?;
        }
        // The highest label may belong to a bad page, so the head can have a lower sequence number.
        while let Some((highest, place)) = scan.highest {
            if let Some(index) = self.find(highest, None, place, &mut page).await? {
                self.replay_from(index, &mut page).await?;
                break;
            }
            // Two wrong bits can give a bad page a valid label with any number. No true label is more than a lap
            // ahead of all others, so such a label is ignored.
            match scan.second_highest.take() {
                Some(second) if highest - second.0 > self.pages().into() => scan.highest = Some(second),
                _ => break,
            }
        }
        let is_valid = if self.state.head.exists() {
            self.state.head.sequence >= scan.lowest_head().max(scan.floor)
                && self.table.is_consistent(&mut page)
                && self.head_is_newest(&mut page).await?
        } else {
            self.look_for_other_volume(&mut page).await?;
            self.state.has_tried_first_record = scan.has_try;
            !scan.used
        };

        self.count_failed_tries();
        if is_valid { Ok(()) } else { Err(Error::JournalDamaged) }
    }

    /// Adds the failed and interrupted tries at a record to the clocks, because no record has counted them.
    /// The tries may come from several boots.
    fn count_failed_tries(&mut self) {
        let tries = u32::from(self.state.pages_after_head) * TRIES * RECORD_OPERATIONS;
        let journal = Physical(self.table.extent.slots);
        self.table.clock(journal).add(tries.next_multiple_of(TICK));
        self.table.age_sector(journal, self.state.unrecorded_ops);
        if let Some(spare) = self.spare_to_test().filter(|_| self.state.unrecorded_ops >= MAX_AGE) {
            self.table.age_sector(self.table[spare].physical(), MAX_AGE);
        }
    }

    /// Whether the first page holds a record, by a reading that a dead line cannot give.
    ///
    /// The proof writes a marker, and a bus error could turn that into a write to the marker page. Noise in
    /// the first page would make a blank journal unreadable. So if the journal is blank, the marker page is
    /// in the last spare, whose place is then known.
    async fn starts_with_a_record(&mut self, scan: &LabelScan) -> Result<bool, B> {
        let mut bytes = [0; label::SIZE];
        let page = self.page(0);
        self.chip.set_marker_page(if scan.highest.is_some() {
            page
        } else {
            self.table.extent.first_page(Physical(self.table.extent.slots - 1))
        });
        self.chip
            .read_as(Readings::TwoThatAgree(IfBlank::Prove), page * self.chip.page_size(), &mut bytes)
            .await?;
        Ok(Label::decode(&bytes).is_record())
    }

    /// Reads the labels of all pages. `blank` says how to treat a blank reading of the first page.
    async fn scan_labels(&mut self, mut blank: IfBlank) -> Result<LabelScan, B> {
        let (mut scan, mut follows_a_try) = (LabelScan::default(), false);
        for index in 0..self.pages() {
            let mut bytes = [0; label::WITH_LINK];
            let page = self.page(index);
            let label = self.read_label(page, blank, &mut bytes).await?;
            // Records are written in order, so only a page that follows a record can hold a newer one. Only
            // there does a blank reading need a proof.
            blank = if label.is_record() { IfBlank::Prove } else { IfBlank::Trust };
            scan.may_have_missed_the_start |= index == 0 && !label.is_record();
            match (label, scan.highest) {
                (Label::Record(sequence), Some((most, _))) if sequence < most => {
                    scan.second_highest = scan.second_highest.max(Some((sequence, index)));
                }
                (Label::Record(sequence), _) => scan.second_highest = scan.highest.replace((sequence, index)),
                (Label::Floor(sequence), _) => scan.floor = scan.floor.max(sequence),
                _ => {}
            }
            // A dip in the supply can leave noise in a page. Noise counts as this driver's own only if it
            // follows a failed try.
            let is_try = PageContent::of(&bytes, 0, 0) == PageContent::Attempt;
            let is_noise = label == Label::Other && follows_a_try;
            (follows_a_try, scan.has_try) = (is_try, scan.has_try | is_try);
            scan.used |=
                !matches!(label, Label::Blank | Label::Torn | Label::Record(0 | 1)) && !is_try && !is_noise;
        }
        Ok(scan)
    }

    /// Reads the record with this `sequence` number, or else one of the two before it, and returns its
    /// journal page. If several pages have the number, the record with this `crc` is preferred. The search
    /// goes backwards from `start`, which is the right page unless some pages have failed.
    ///
    /// Without a `crc`, this looks for the head, and skips a torn record that introduces a move. Such a
    /// record would give the block's new place at one boot and its old place at the next. Skipping it is
    /// safe, because the old block is still complete.
    async fn find(
        &mut self,
        sequence: u32,
        crc: Option<u32>,
        start: u16,
        page: &mut [u8; MAX_SIZE],
    ) -> Result<Option<u16>, B> {
        for round in u32::from(crc.is_none())..=COPIES as u32 {
            let Some(sequence) = sequence.checked_sub(round.saturating_sub(1)) else { break };
            let suits = |record: Record<'_>| {
                record.sequence() == sequence && (round > 0 || crc == Some(record.crc()))
            };
            for back in 0..self.pages() {
                let index = (start + self.pages() - back) % self.pages();
                let at = self.page(index);
                if (back == 0 || self.label(at).await? == Label::Record(sequence))
                    && let Some(record) = self.record(at, page).await?.filter(|&record| suits(record))
                    && !(crc.is_none() && record.has_change() && self.is_torn(at).await?)
                {
                    return Ok(Some(index));
                }
            }
        }
        Ok(None)
    }

    /// Walks back from the record in `page` until every entry of the table is known.
    async fn replay_from(&mut self, mut index: u16, page: &mut [u8; MAX_SIZE]) -> Result<(), B> {
        let mut oldest = 0;
        loop {
            let record = Record::checked(&page[..self.record_size()]);
            self.check_origin(record)?;
            let (sequence, link) = (record.sequence(), record.previous_crc());
            let orphaned = oldest == self.state.head.sequence
                && sequence + 1 == oldest
                && record.crc() != self.state.head.previous_crc;
            if !self.state.head.exists() || orphaned {
                self.state.head = record.load_as_head(index, self.table);
                (self.state.recorded_limit, self.state.job) = (record.limit(), record.job());
            }
            if record.has_job() && self.state.records_to_outlive_job == 0 {
                self.state.records_to_outlive_job = layout::needed(&self.table.extent)
                    .saturating_sub(self.state.head.sequence - sequence)
                    as u16;
            }
            oldest = sequence;
            record.replay(self.table).ok_or(Error::JournalDamaged)?;
            let complete = self.table.slots().all(|slot| !self.table[slot].is_unsaved());
            if sequence == 0 || complete && sequence != self.state.head.sequence {
                break;
            }
            // `find` skips at most two lost records, because a longer gap could hide a map change.
            let before = (index + self.pages() - 1) % self.pages();
            let Some(next) = self.find(sequence - 1, Some(link), before, page).await? else { break };
            index = next;
        }
        for slot in self.table.slots() {
            // An entry that no record holds still has its initial value, but only if the walk went back to
            // the first records. Otherwise the entry is lost.
            if self.table[slot].is_unsaved() && oldest >= COPIES as u32 {
                return Err(Error::JournalDamaged);
            }
            self.table[slot].mark_saved();
        }
        Ok(())
    }

    /// Returns false if so many records may have been lost after the head that they could hide a confirmed
    /// move.
    async fn head_is_newest(&mut self, page: &mut [u8; MAX_SIZE]) -> Result<bool, B> {
        let near = self
            .scan_after_head(self.state.head.after(self.state.head.index, &self.table.extent), page)
            .await?;
        // The writer may have marked the block of those pages as dead, and gone on in the next block.
        let far = match near.pages {
            0 => PagesAfterHead::default(),
            _ => {
                self.scan_after_head(self.state.head.after_block(near.last, &self.table.extent), page).await?
            }
        };
        self.state.pages_after_head = near.pages + far.attempts;
        // When tries have failed in this many pages, further tries leave no new sign. Only the boot that made
        // them knows their number, so any other boot must treat the ages as unknown.
        if self.state.unrecorded_ops == 0
            && near.attempts + far.attempts >= self.state.head.free_pages(&self.table.extent) / 2
        {
            self.state.unrecorded_ops = MAX_AGE;
        }
        Ok(near.records.max(far.records) < COPIES)
    }

    /// Looks at the pages from `index` on, up to one that has not been written since the head.
    async fn scan_after_head(
        &mut self,
        mut index: u16,
        page: &mut [u8; MAX_SIZE],
    ) -> Result<PagesAfterHead, B> {
        let (sequence, crc) = (self.state.head.sequence, self.state.head.crc);
        let (mut after, mut unbroken) = (PagesAfterHead::default(), true);
        while after.pages < self.pages() {
            // If the page holds no record, its label is enough. Proving a whole blank page would be slow.
            let (at, label) = (self.page(index), &mut [0; label::WITH_LINK]);
            let is_record = self.read_label(at, IfBlank::Prove, label).await?.is_record();
            let record = if is_record { self.record(at, page).await? } else { None };
            let head = &self.state.head;
            let content = match record.map(Record::sequence) {
                Some(found) if found == sequence + 1 => PageContent::Attempt,
                Some(found) if found > sequence => PageContent::Unknown,
                Some(found) if sequence - found < layout::needed(&self.table.extent) => PageContent::Earlier,
                Some(_) => break,
                None => PageContent::of(label, sequence.wrapping_add(1), crc),
            };
            match content {
                PageContent::Blank | PageContent::Floor if head.on_first_lap() && index > head.index => break,
                // Any bad pages after this page may be left from an earlier lap, so they do not count as lost
                // records.
                PageContent::Earlier | PageContent::Floor => unbroken = false,
                // This page was meant for the record after the head, so no page before it held a later
                // record.
                PageContent::Attempt => {
                    (after.attempts, after.records, unbroken) = (after.attempts + 1, 1, true)
                }
                PageContent::Blank | PageContent::Unknown => after.records += usize::from(unbroken),
            }
            (after.pages, after.last, index) =
                (after.pages + 1, index, head.after(index, &self.table.extent));
        }
        Ok(after)
    }

    /// Refuses the chip if it holds another volume that overlaps the configured sectors. The journal of that
    /// volume lies at the end of another sector, so the chip would otherwise look new.
    async fn look_for_other_volume(&mut self, page: &mut [u8; MAX_SIZE]) -> Result<(), B> {
        for end in self.table.extent.first_sector + 1..=self.chip.shape().sectors() as u8 {
            if let Some(record) = self.volume_ending_at(end, page).await? {
                self.check_origin(record)?;
            }
        }
        Ok(())
    }

    /// Looks for a record of a volume whose last sector is `end - 1`, and that overlaps the configured
    /// sectors.
    pub(super) async fn volume_ending_at<'a>(
        &mut self,
        end: u8,
        page: &'a mut [u8; MAX_SIZE],
    ) -> Result<Option<Record<'a>>, B> {
        let shape = self.chip.shape();
        // Look at the first two journal pages, and at the first page of the second block in case the first
        // block is dead.
        for &index in &[0, 1, BLOCK_PAGES] {
            let at = u32::from(end) * shape.sector_pages - 1 - index;
            if let Label::Record(_) = self.read_label(at, IfBlank::Trust, &mut [0; label::WITH_LINK]).await?
                && let Some(record) = self.record(at, page).await?
                && record.volume().1 == end
                && record.volume().0 < self.table.extent.first_sector + self.table.extent.sectors
            {
                return Ok(Some(Record::checked(&page[..self.record_size()])));
            }
        }
        Ok(None)
    }

    fn check_origin(&self, record: Record<'_>) -> Result<(), B> {
        let (start, end) = record.volume();
        if record.version() != label::VERSION && !record.has_job() {
            Err(Error::NewerFormat { version: record.version() })
        } else if record.page_size() != self.table.extent.page_size {
            Err(Error::WrongPageSize { found: self.table.extent.page_size })
        } else if (start, end)
            != (self.table.extent.first_sector, self.table.extent.first_sector + self.table.extent.sectors)
        {
            Err(Error::WrongSectors { start, end })
        } else {
            Ok(())
        }
    }

    pub(super) async fn label(&mut self, page: u32) -> Result<Label, B> {
        self.read_label(page, IfBlank::Prove, &mut [0; label::WITH_LINK]).await
    }

    /// Reads the start of a page. A record's label checks itself, and anything else is read again.
    pub(super) async fn read_label(
        &mut self,
        page: u32,
        blank: IfBlank,
        bytes: &mut [u8; label::WITH_LINK],
    ) -> Result<Label, B> {
        self.chip.read_once(page * self.chip.page_size(), bytes).await?;
        if !Label::decode(bytes).is_record() {
            self.confirm_read(page, blank, bytes).await?;
        }
        Ok(Label::decode(bytes))
    }

    /// Reads the start of a page that seems to hold no record until two readings agree.
    async fn confirm_read(&mut self, page: u32, blank: IfBlank, bytes: &mut [u8]) -> Result<(), B> {
        self.chip.set_marker_page(page);
        self.chip.confirm_read(blank, page * self.chip.page_size(), bytes).await
    }

    pub(super) async fn record<'a>(
        &mut self,
        page: u32,
        buffer: &'a mut [u8; MAX_SIZE],
    ) -> Result<Option<Record<'a>>, B> {
        let bytes = &mut buffer[..self.record_size()];
        self.chip.read_once(page * self.chip.page_size(), bytes).await?;
        if Record::decode(bytes).is_none() {
            self.confirm_read(page, IfBlank::Prove, bytes).await?;
        }
        Ok(Record::decode(bytes))
    }
}
