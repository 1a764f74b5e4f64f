//! The one mechanism behind refreshing, levelling and retiring: copy a block to a spare, then
//! record the new map. The old copy stays whole until that record is confirmed.

use super::failures::Work;
use super::{Blank, Bus, CHUNK, DataFlash, Outcome, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::table::Slot;
use crate::wear::plan::Cargo;
use crate::{Buffer, Error, Operation, Page};

/// The spares that may fail in one move, and then be found healthy, before the supply is blamed.
pub(super) const MAX_ACQUITTALS: u32 = 3;
/// How often a torn page is read in search of each bit that its copy has.
const TORN_READINGS: u32 = 32;

/// A change that is made to a block as it moves.
#[derive(Clone, Copy)]
pub(super) struct Edit<'a> {
    /// The old bytes from here on are left behind.
    pub keep: u32,
    /// So are those of this page, whose erase failed when it held nothing.
    pub blank_page: Option<u32>,
    /// Where `data` goes.
    pub at: u32,
    pub data: &'a [u8],
}

impl<'a> Edit<'a> {
    pub const NONE: Self = Self::put(0, &[]);

    pub const fn put(at: u32, data: &'a [u8]) -> Self {
        Self { keep: u32::MAX, blank_page: None, at, data }
    }

    /// The block ends with `data`.
    pub const fn tail(at: u32, data: &'a [u8]) -> Self {
        Self { keep: at, blank_page: None, at, data }
    }

    /// How many of the `len` old bytes from `start`, within a page of `size`, are copied.
    fn kept(&self, start: u32, len: u32, size: u32) -> u32 {
        if self.blank_page == Some(start / size) { 0 } else { self.keep.saturating_sub(start).min(len) }
    }

    /// The part of `data` within the `len` bytes from `start`, and its offset from `start`.
    fn within(&self, start: u32, len: u32) -> (u32, &'a [u8]) {
        let from = start.saturating_sub(self.at) as usize;
        let to = ((start + len).saturating_sub(self.at) as usize).min(self.data.len());
        (self.at.saturating_sub(start), self.data.get(from..to).unwrap_or_default())
    }
}

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Moves a block that the user is changing, and makes that as durable as a write in place. If it
    /// moves because of how the `last` try in place ended, its old block is examined.
    pub(super) async fn move_and_edit(&mut self, slot: Slot, edit: Edit<'_>, last: Outcome) -> Result<(), B> {
        let vacated = self.relocate(slot, Cargo::Hot, edit).await?;
        self.confirm(slot).await?;
        match last {
            Outcome::FailedAt(page) => self.examine(vacated, page).await,
            Outcome::Done => Ok(()),
        }
    }

    /// Returns the spare slot that now has the old block.
    pub(super) async fn relocate(&mut self, slot: Slot, cargo: Cargo, edit: Edit<'_>) -> Result<Slot, B> {
        let (mut failed, mut acquittals) = (None, 0);
        while acquittals < MAX_ACQUITTALS {
            let spare =
                self.table.best_spare(cargo, &self.rule, &self.journal.head, failed).ok_or(Error::WornOut)?;
            let Outcome::FailedAt(page) = self.persist(spare, Work::Copy(slot, edit)).await? else {
                debug_assert!(self.table.holds_data(slot) && !self.table.holds_data(spare));
                debug_assert!(!self.table[spare].is_retired() && !self.journal.head.is_unconfirmed(spare));
                self.table.swap(slot, spare);
                return self.commit(Some([slot, spare]), slot).await.map(|()| spare);
            };
            self.examine(spare, page).await?;
            acquittals += u32::from(!self.table[spare].is_retired());
            failed = Some(spare);
        }
        Err(Error::WriteFailed)
    }

    /// Fills an erased spare through buffer 1.
    #[inline(never)]
    pub(super) async fn copy(&mut self, from: Slot, to: Slot, mut edit: Edit<'_>) -> Result<Outcome, B> {
        let size = self.page_size();
        edit.keep = edit.keep.min(self.table[from].blank_from().unwrap_or(BLOCK_PAGES) * size);
        if edit.keep > 0 || !edit.data.is_empty() {
            // Ahead of the copy, as a record would overwrite the buffer.
            self.charge(to, BLOCK_PAGES).await?;
        }
        for index in 0..BLOCK_PAGES {
            let kept = edit.kept(index * size, size, size);
            let (offset, data) = edit.within(index * size, size);
            if kept == 0 && data.is_empty() {
                continue;
            }
            let source = Page(self.table.first_page(from) + index);
            let target = Page(self.table.first_page(to) + index);
            let is_torn = self.is_torn((u32::from(from.0) * BLOCK_PAGES + index) * size);
            // Only a program can have put wrong bytes where the copy is to be blank.
            let mut blank_copy = Blank::Believed;
            // A blank page must stay programmable.
            if data.iter().any(|&byte| byte != 0xFF)
                || !self.chip.is_blank(Blank::Believed, source.0 * size, kept).await?
            {
                if is_torn {
                    self.load_torn_page(source.0 * size).await?;
                } else {
                    self.chip.run(Operation::Transfer(Buffer::One, source)).await?;
                }
                self.chip.fill_buffer(kept, 0xFF).await?;
                if !data.is_empty() {
                    self.chip.write_buffer(Buffer::One, offset, data).await?;
                }
                self.table[to].mark_written(index + 1);
                blank_copy = Blank::ProvenToTheEnd;
                if let failed @ Outcome::FailedAt(_) = self.chip.program_buffer(target).await? {
                    return Ok(failed);
                }
            }
            for start in (index * size..(index + 1) * size).step_by(CHUNK) {
                let len = ((index + 1) * size - start).min(CHUNK as u32);
                if !self.reads_the_same(from, to, edit, start, len, blank_copy).await? {
                    return Ok(self.chip.fail_at(target));
                }
            }
        }
        Ok(Outcome::Done)
    }

    /// Whether some bytes of a copy read as those of its source with the edit. The chip's compares
    /// cannot show that: they know nothing of what became of the buffer.
    #[inline(never)]
    async fn reads_the_same(
        &mut self,
        from: Slot,
        to: Slot,
        edit: Edit<'_>,
        start: u32,
        len: u32,
        blank_copy: Blank,
    ) -> Result<bool, B> {
        let [expected, found, unseen] = &mut [[0xFF; CHUNK + 1]; 3];
        let kept = edit.kept(start, len, self.page_size()) as usize;
        let (offset, data) = edit.within(start, len);
        let source = self.address(from) + start;
        let is_torn = self.is_torn(u32::from(from.0) * self.block_size() + start);
        // A torn source never reads the same twice, and any one reading of each bit will do. So a reading that a
        // poor contact has cut short must not count.
        for _ in 0..TORN_READINGS {
            if is_torn {
                // The caller has seen the flickering bits as erased, so the copy must have them so.
                self.chip.read_unsteady(Blank::Proven, source, &mut expected[..kept]).await?;
            } else {
                self.chip.read_chunk(Blank::ProvenToTheEnd, source, kept, expected).await?;
            }
            expected[kept] = 0xFF;
            expected.iter_mut().skip(offset as usize).zip(data).for_each(|(old, new)| *old = *new);
            self.chip.read_chunk(blank_copy, self.address(to) + start, len as usize, found).await?;
            found[len as usize] = 0xFF;
            for (unseen, (expected, found)) in unseen.iter_mut().zip(expected.iter().zip(&*found)) {
                *unseen &= expected ^ found;
            }
            if *unseen == [0; CHUNK + 1] {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
