//! Finding old data in blocks that should be blank. A *purge* erases such data, so that nobody can read
//! removed data from the chip.

use super::{Bus, CHUNK, DataFlash, IfBlank, Readings, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::table::Slot;

/// A page holds no data if at most this many of its bits differ from all ones or from all zeros. Those bits
/// are failing cells.
const FAILING_BITS: u32 = 8;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Counts the failed blocks that still hold data because they can no longer be erased. This reads all retired
    /// blocks, and the blocks that the journal has stopped using.
    ///
    /// If the count is not zero after a purge or a format, someone who reads the chip may find old data in
    /// those blocks.
    pub async fn unerased_blocks(&mut self) -> Result<u32, B> {
        self.mount().await?;
        let mut count = 0;
        for slot in self.table.slots() {
            count += u32::from(self.table[slot].is_retired() && self.holds_bytes(slot).await?);
        }
        for first in (0..self.table.extent.journal_pages()).step_by(BLOCK_PAGES as usize) {
            count += u32::from(
                self.journal.head.is_dead(first) && self.journal_block_has_stray_bytes(first).await?,
            );
        }
        Ok(count)
    }

    /// Whether a block of the journal holds *stray bytes*, which belong to no record. `first` is the index of
    /// the block's first page in the journal.
    pub(super) async fn journal_block_has_stray_bytes(&mut self, first: u16) -> Result<bool, B> {
        for index in first..self.table.extent.journal_pages().min(first + BLOCK_PAGES as u16) {
            if self.journal().has_stray_bytes(index).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the block of `slot` is blank from the offset `within` to its end.
    pub(super) async fn is_slot_blank_from(&mut self, slot: Slot, within: u32) -> Result<bool, B> {
        let (size, first) = (self.page_size(), self.table.first_page(slot));
        let written_pages = self.table[slot].blank_from();
        // After an interrupted erase, a block can read as blank now and show its old bytes later. Checking
        // the first page is enough to detect that: such an erase tears every page, and the first page of a
        // used block held data.
        if written_pages.is_none() && !self.chip.reads_steadily(first).await? {
            return Ok(false);
        }
        let rest_of_page = within.next_multiple_of(size) - within;
        if !self.chip.is_blank(IfBlank::Prove, first * size + within, rest_of_page).await? {
            return Ok(false);
        }
        self.chip.fill_buffer(0, 0xFF).await?;
        for index in within.div_ceil(size)..written_pages.unwrap_or(BLOCK_PAGES) {
            if !self.chip.equals_buffer(first + index).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether a retired block holds data. A page of zeros is not data, because the test of a retired block
    /// fills it with zeros.
    pub(super) async fn holds_bytes(&mut self, slot: Slot) -> Result<bool, B> {
        let (size, chunk) = (self.page_size(), &mut [0; CHUNK]);
        let first = self.table.first_page(slot);
        for page in first..first + BLOCK_PAGES {
            let mut ones = 0;
            for start in (0..size).step_by(CHUNK) {
                let chunk = &mut chunk[..CHUNK.min((size - start) as usize)];
                self.chip.read_as(Readings::TwoThatAgree(IfBlank::Prove), page * size + start, chunk).await?;
                ones += chunk.iter().map(|byte| byte.count_ones()).sum::<u32>();
            }
            if ones.min(8 * size - ones) > FAILING_BITS {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
