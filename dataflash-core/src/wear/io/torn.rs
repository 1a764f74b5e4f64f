//! Pages that a power cut tore, and that read differently each time.
//!
//! Such a page is made steady without a write, because the supply may be too low for one. Each bit that
//! flickers is read as erased, so the interrupted write looks undone at every boot. The next change
//! first moves the block, and its copy holds that same reading.

use super::moves::Edit;
use super::{Blank, Bus, CHUNK, DataFlash, Outcome, Result, bisync};
use crate::Buffer;
use crate::error::check_span;
use crate::geometry::Geometry;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Makes the page at `offset` read the same from now on, and says whether that took a move.
    ///
    /// A page that a power cut tore can read as finished once and as garbage later. A format that
    /// appends should settle its last page before it trusts it. This reads the page 16 times
    /// inside the chip, and writes only if the readings differ.
    pub async fn settle(&mut self, offset: u32) -> Result<bool, B> {
        self.settle_reads(offset, u32::MAX).await?;
        if !self.is_torn(offset) {
            return Ok(false);
        }
        self.begin().await?;
        self.tend(offset, 1).await.map(|()| true)
    }

    /// For `dataflash-storage`: like [`settle`](Self::settle), but the move waits for the next change, and
    /// only `len` bytes from `offset` on matter. It says whether the page may read differently than before.
    #[doc(hidden)]
    pub async fn settle_reads(&mut self, offset: u32, len: u32) -> Result<bool, B> {
        self.mount().await?;
        check_span(offset, 1, self.table.extent.capacity(), 1)?;
        let (slot, within) = self.locate(offset);
        if self.is_torn(offset)
            || self.table[slot].blank_from().is_some()
            || self.chip.bytes_read_steadily(self.address(slot) + within, len).await?
        {
            return Ok(false);
        }
        // One cut tears one page that counts, and each change clears the list. Only a torn erase fills it.
        if self.torn_pages.is_full() {
            if self.has_failed_to_write() {
                return Ok(false);
            }
            self.begin().await?;
            self.end();
        }
        self.torn_pages.push((offset / self.page_size()) as u16);
        Ok(true)
    }

    /// For `dataflash-storage`: whether the last try at a record of the journal failed, in this boot or an
    /// earlier one. A repair that can wait should then wait, as each try ages the chip.
    #[doc(hidden)]
    pub fn has_failed_to_write(&self) -> bool {
        // A power cut spoils one page, and a supply that is too low spoils all that are tried.
        !self.journal.recorded && self.journal.pages_behind_head > 2
    }

    pub(super) fn is_torn(&self, offset: u32) -> bool {
        self.torn_pages.contains((offset / self.page_size()) as u16)
    }

    pub(super) async fn move_torn_pages(&mut self) -> Result<(), B> {
        while let Some(page) = self.torn_pages.newest() {
            self.catch_up().await?;
            let (slot, _) = self.locate(u32::from(page) * self.page_size());
            self.move_and_edit(slot, Edit::NONE, Outcome::Done).await?;
            self.torn_pages.pop();
        }
        Ok(())
    }

    /// Fills buffer 1 with the steady reading of the torn page at this address of the chip.
    #[inline(never)]
    pub(super) async fn load_torn_page(&mut self, address: u32) -> Result<(), B> {
        let chunk = &mut [0; CHUNK];
        for byte in (0..self.page_size()).step_by(CHUNK) {
            let chunk = &mut chunk[..CHUNK.min((self.page_size() - byte) as usize)];
            // A proof would overwrite the buffer. The copy is checked against its source afterwards.
            self.chip.read_unsteady(Blank::Believed, address + byte, chunk).await?;
            self.chip.write_buffer(Buffer::One, byte, chunk).await?;
        }
        Ok(())
    }
}
