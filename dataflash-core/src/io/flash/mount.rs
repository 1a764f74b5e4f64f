//! Reading the journal.

use super::{Boot, Bus, DataFlash, Result, bisync};
use crate::Error;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::layer::layout::Layout;
use crate::layer::plan::Rule;
use crate::layer::record::{self, LABEL_SIZE, Label, MAX_SIZE, Record};
use crate::layer::ring::{COPIES, Head};

/// What the labels of all ring pages add up to.
struct Survey {
    /// The highest sequence number, and its ring page.
    newest: Option<(u32, u16)>,
    /// A record with at least this sequence number was written.
    floor: Option<u32>,
    /// There is more here than a first record that was torn.
    used: bool,
}

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Finds the chip and reads the block map, if that has not been done. It writes nothing.
    /// Every other call does this when it has to; call it to meet any error at start-up.
    pub async fn mount(&mut self) -> Result<(), B> {
        // The page size can be switched through `chip`.
        if !self.mounted || self.page_size() != u32::from(self.table.layout.page_size) {
            self.mounted = false;
            self.load().await?;
            self.mounted = true;
        }
        Ok(())
    }

    /// Finds the chip, and takes on the state of a blank volume.
    pub(super) async fn configure(&mut self) -> Result<(), B> {
        self.chip.forget();
        let part = self.chip.identify().await?;
        let layout = Layout::new(self.chip.shape(), self.config.sectors).ok_or(Error::OutOfBounds)?;
        let min = Rule::min_limit(&layout);
        let max = if self.config.part.is_some() { part.rewrite_limit() } else { part.limit_by_id() };
        let limit = self.config.rewrite_limit.unwrap_or(max);
        if limit < min {
            return Err(Error::LimitTooLow { min: min as u16 });
        } else if limit > max {
            return Err(Error::LimitTooHigh { max: max as u16 });
        }
        self.table.layout = layout;
        self.rule = Rule::new(limit, &layout);
        self.table.reset();
        self.head = Head::before_first(&layout);
        self.boot = Boot::NEW;
        Ok(())
    }

    #[inline(never)]
    async fn load(&mut self) -> Result<(), B> {
        self.configure().await?;
        let mut page = [0; MAX_SIZE];
        let survey = self.survey().await?;
        if let Some((_, index)) = survey.newest {
            self.replay_from(index, &mut page).await?;
        }
        let sound = if self.head.exists() {
            let promised = survey.newest.map(|(sequence, _)| sequence.saturating_sub(COPIES as u32 - 1));
            Some(self.head.sequence) >= promised.max(survey.floor)
                && self.table.is_consistent(&mut page)
                && self.head_is_newest(&mut page).await?
        } else {
            self.look_for_other_volume(&mut page).await?;
            !survey.used
        };
        if sound { Ok(()) } else { Err(Error::JournalDamaged) }
    }

    async fn survey(&mut self) -> Result<Survey, B> {
        let mut survey = Survey { newest: None, floor: None, used: false };
        for index in 0..self.table.layout.ring_pages() {
            let label = self.label(self.table.layout.ring_page(index)).await?;
            match label {
                Label::Record(sequence) if survey.newest.is_none_or(|(most, _)| sequence >= most) => {
                    survey.newest = Some((sequence, index));
                }
                Label::Floor(sequence) => survey.floor = Some(sequence),
                _ => {}
            }
            // If a ring block fails, the first record is tried in the next.
            let may_be_first = index < 2 || u32::from(index).is_multiple_of(BLOCK_PAGES);
            survey.used |= match label {
                Label::Blank => false,
                Label::Torn | Label::Record(0 | 1) => !may_be_first,
                _ => true,
            };
        }
        Ok(survey)
    }

    /// Walks back through the ring until every entry of the table is known.
    async fn replay_from(&mut self, start: u16, page: &mut [u8; MAX_SIZE]) -> Result<(), B> {
        let layout = self.table.layout;
        let mut oldest = 0;
        for back in 0..layout.ring_pages() {
            let index = (start + layout.ring_pages() - back) % layout.ring_pages();
            let Some(record) = self.record(layout.ring_page(index), page).await? else { continue };
            self.check_origin(record)?;
            let sequence = record.sequence();
            let orphaned = oldest == self.head.sequence
                && sequence + 1 == oldest
                && record.crc() != self.head.previous_crc;
            if !self.head.exists() || orphaned {
                self.head = record.adopt(index, &mut self.table);
                self.recorded_limit = record.limit();
            } else if sequence >= oldest || oldest - sequence > COPIES as u32 {
                // Left over in a dead block, or beyond a gap that could hide a change.
                continue;
            }
            oldest = sequence;
            if !record.replay(&mut self.table) {
                return Err(Error::JournalDamaged);
            }
            let complete = self.table.slots().all(|slot| !self.table[slot].is_unsaved());
            if sequence == 0 || complete && sequence != self.head.sequence {
                break;
            }
        }
        for slot in self.table.slots() {
            // Only near the start of the journal is an entry that was never saved the initial one.
            if self.table[slot].is_unsaved() && oldest >= COPIES as u32 {
                return Err(Error::JournalDamaged);
            }
            self.table[slot].mark_saved();
        }
        Ok(())
    }

    /// False if enough records to confirm a move could have followed the head and been lost.
    async fn head_is_newest(&mut self, page: &mut [u8; MAX_SIZE]) -> Result<bool, B> {
        let (head, layout) = (self.head, self.table.layout);
        let next = head.after(head.index, &layout);
        Ok(match self.bad_run(next, page).await? {
            0 => true,
            COPIES => false,
            // The writer may have given up on that block.
            _ => self.bad_run(head.after_block(next, &layout), page).await? < COPIES,
        })
    }

    /// Counts the pages from `index` on that may have been written after the head.
    async fn bad_run(&mut self, mut index: u16, page: &mut [u8; MAX_SIZE]) -> Result<usize, B> {
        let (head, layout) = (self.head, self.table.layout);
        for count in 0..COPIES {
            let untouched = match self.record(layout.ring_page(index), page).await? {
                Some(record) => record.sequence() < head.sequence,
                None => head.on_first_lap() && matches!(Label::decode(page), Label::Blank | Label::Floor(_)),
            };
            if untouched {
                return Ok(count);
            }
            index = head.after(index, &layout);
        }
        Ok(COPIES)
    }

    /// No journal here does not mean a new chip: a volume that overlaps ours may end elsewhere.
    async fn look_for_other_volume(&mut self, page: &mut [u8; MAX_SIZE]) -> Result<(), B> {
        let (shape, layout) = (self.chip.shape(), self.table.layout);
        for end in u32::from(layout.first_sector) + 1..=shape.sectors() {
            // The first two records, or the first after a dead block.
            for index in [0, 1, BLOCK_PAGES] {
                let at = end * shape.sector_pages - 1 - index;
                if let Label::Record(_) = self.label(at).await?
                    && let Some(record) = self.record(at, page).await?
                    && u32::from(record.volume().1) == end
                    && record.volume().0 < layout.first_sector + layout.sectors
                {
                    self.check_origin(record)?;
                }
            }
        }
        Ok(())
    }

    fn check_origin(&self, record: Record<'_>) -> Result<(), B> {
        let layout = &self.table.layout;
        let (start, end) = record.volume();
        if record.version() != record::VERSION {
            Err(Error::NewerFormat { version: record.version() })
        } else if record.page_size() != layout.page_size {
            Err(Error::WrongPageSize { found: layout.page_size })
        } else if (start, end) != (layout.first_sector, layout.first_sector + layout.sectors) {
            Err(Error::WrongSectors { start, end })
        } else {
            Ok(())
        }
    }

    async fn label(&mut self, page: u32) -> Result<Label, B> {
        let mut bytes = [0; LABEL_SIZE];
        self.chip.read(page * self.page_size(), &mut bytes).await?;
        self.chip.confirm_read(page * self.page_size(), &mut bytes).await?;
        Ok(Label::decode(&bytes))
    }

    pub(super) async fn record<'a>(
        &mut self,
        page: u32,
        buffer: &'a mut [u8; MAX_SIZE],
    ) -> Result<Option<Record<'a>>, B> {
        let bytes = &mut buffer[..record::size(&self.table.layout)];
        self.chip.read(page * self.page_size(), bytes).await?;
        if Record::decode(bytes).is_none() {
            self.chip.confirm_read(page * self.page_size(), bytes).await?;
        }
        Ok(Record::decode(bytes))
    }
}
