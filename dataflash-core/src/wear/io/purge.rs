//! Finding and erasing bytes that nobody needs any more.

use super::{Bus, CHUNK, DataFlash, IfBlank, Readings, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::table::Slot;

/// A page that is this close to all ones or all zeros shows only its failing cells.
const FAILING_BITS: u32 = 8;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// The retired blocks that still hold bytes, because they can no longer be erased. This reads those blocks.
    ///
    /// If it is not zero after a purge or a format, someone who reads the chip may find old data there.
    pub async fn unerased_blocks(&mut self) -> Result<u32, B> {
        self.mount().await?;
        let mut count = 0;
        for slot in self.table.slots() {
            count += u32::from(self.table[slot].is_retired() && self.holds_bytes(slot).await?);
        }
        Ok(count)
    }

    pub(super) async fn is_slot_blank_from(&mut self, slot: Slot, within: u32) -> Result<bool, B> {
        let (size, first) = (self.page_size(), self.table.first_page(slot));
        let written_pages = self.table[slot].blank_from();
        // An erase that was cut can read as blank now, and as the old bytes later. It tears every page of the block,
        // and the first page of a used block is never blank.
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

    /// Testing a retired block fills it with zeros, so those count as nothing too.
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
