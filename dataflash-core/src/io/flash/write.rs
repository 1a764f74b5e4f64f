//! The calls that change the user's data.

use super::super::chip::Run;
use super::moves::Edit;
use super::{Bus, DataFlash, Result, bisync};
use crate::error::check_span;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::layer::plan::Levelling;
use crate::layer::table::Slot;
use crate::{Error, Operation, Page};

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Erases the whole blocks from offset `from` up to `to`.
    pub async fn erase(&mut self, from: u32, to: u32) -> Result<(), B> {
        let len = to.checked_sub(from).ok_or(Error::OutOfBounds)?;
        self.begin_span(from, len as usize, BLOCK_PAGES).await?;
        let (mut block, end) = (from / self.block_size(), to / self.block_size());
        while block < end {
            let slot = Slot(block as u16);
            let leave = self.tend(slot, true).await?;
            if self.erase_sector(slot, end - block).await? {
                block += self.table.layout.sector_blocks();
                continue;
            }
            block += 1;
            // One failure may be a glitch on the bus.
            if leave || !(self.erase_block(slot, true).await? || self.erase_block(slot, true).await?) {
                self.move_and_edit(slot, Edit::truncate(0), !leave).await?;
            }
        }
        self.end();
        Ok(())
    }

    /// Writes whole pages.
    ///
    /// Pages that were erased since the mount are only programmed. Any other page is erased on
    /// its own first, which is slower: it may hold data, or be torn and only look blank.
    pub async fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.write_pages(offset, Run::new(data, false)).await
    }

    /// Like [`write`](Self::write), but verifies by reading each page back over the bus instead of
    /// by a compare inside the chip. That also catches bits that the wires corrupted. It is slower
    /// below about 20 MHz.
    pub async fn write_and_read_back(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.write_pages(offset, Run::new(data, true)).await
    }

    /// Writes any bytes, on an E or DQ part. [`bytes`](Self::bytes) is this as a `NorFlash`.
    ///
    /// It is quick for bytes that were erased since the mount. The first write after a mount to
    /// a blank page erases that page again; to a partly written page, or over data, it moves the
    /// block, as those cells may be torn.
    pub async fn write_bytes(&mut self, mut offset: u32, mut data: &[u8]) -> Result<(), B> {
        self.bytes().await?;
        self.begin_span(offset, data.len(), 0).await?;
        while !data.is_empty() {
            let (slot, within) = self.locate(offset);
            let room = (self.page_size() - within % self.page_size()) as usize;
            let (chunk, rest) = data.split_at(data.len().min(room).min(self.chip.max_transfer()));
            self.program_bytes(slot, within, chunk).await?;
            (offset, data) = (offset + chunk.len() as u32, rest);
        }
        self.end();
        Ok(())
    }

    /// Replaces bytes within one block, on any part, so that a power cut leaves all of the old or
    /// all of the new. It moves the block.
    pub async fn replace(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.mount().await?;
        let (_, within) = self.locate(offset);
        check_span(within, data.len(), self.block_size(), 1)?;
        self.edit_block(offset, Edit::put(within, data)).await
    }

    /// Erases from `offset` to the end of its block, so that a power cut leaves all of the old
    /// bytes or none. It moves the block.
    pub async fn truncate_block(&mut self, offset: u32) -> Result<(), B> {
        self.mount().await?;
        self.edit_block(offset, Edit::truncate(self.locate(offset).1)).await
    }

    /// Makes the page at `offset` read the same from now on, and says whether that took a move.
    ///
    /// A page that a power cut tore can read as finished once and as garbage later. A format that
    /// appends should settle its last page before it trusts it. This reads the page 16 times
    /// inside the chip, and writes only if the readings differ. The first call after a mount does the
    /// same for the end of the journal.
    pub async fn settle(&mut self, offset: u32) -> Result<bool, B> {
        self.mount().await?;
        check_span(offset, 1, self.table.layout.capacity(), 1)?;
        self.settle_map().await?;
        let (slot, within) = self.locate(offset);
        let page = self.table.first_page(slot) + within / self.page_size();
        if self.table[slot].blank_from().is_some() || self.reads_steadily(page).await? {
            return Ok(false);
        }
        self.edit_block(offset, Edit::NONE).await.map(|()| true)
    }

    /// Checks a span that must be aligned to so many `pages`, and starts a change to it.
    async fn begin_span(&mut self, offset: u32, len: usize, pages: u32) -> Result<(), B> {
        self.mount().await?;
        check_span(offset, len, self.table.layout.capacity(), (pages * self.page_size()).max(1))?;
        self.begin().await?;
        self.boot.demand = (self.boot.demand + (len as u32).div_ceil(self.page_size())).min(u32::MAX / 4);
        Ok(())
    }

    async fn write_pages(&mut self, offset: u32, mut run: Run<'_>) -> Result<(), B> {
        self.begin_span(offset, run.data.len(), 1).await?;
        let (size, end) = (self.page_size(), offset + run.data.len() as u32);
        while !run.data.is_empty() {
            let (slot, within) = self.locate(end - run.data.len() as u32);
            let mut index = within / size;
            let erased = self.table[slot].blank_from().is_some_and(|blank| blank <= index);
            if erased {
                let count = (run.data.len() as u32 / size).min(BLOCK_PAGES - index);
                self.tend(slot, false).await?;
                self.charge(slot, count, false).await?;
                self.table[slot].mark_written(index + count);
                let done =
                    self.chip.program_pages(self.table.first_page(slot) + index, count, &mut run).await?;
                if done == count {
                    continue;
                }
                index += done;
            }
            let (page, rest) = run.data.split_at(size as usize);
            self.replace_page(slot, index, Run::new(page, run.read_back), erased).await?;
            run = Run::new(rest, run.read_back);
        }
        self.end();
        Ok(())
    }

    /// Erases the blocks from `first` on with one command, if they fill a sector of the chip, lie
    /// within the `left` to be erased, and that is faster. Says whether they are now blank.
    async fn erase_sector(&mut self, first: Slot, left: u32) -> Result<bool, B> {
        let shape = self.chip.shape();
        let slots = (first.0..first.0 + self.table.layout.sector_blocks() as u16).map(Slot);
        let page = self.table.first_page(first);
        let (operation, pages) =
            Operation::first_erase(self.chip.part(), shape, page, page + shape.sector_pages);
        let in_place = |(slot, page)| {
            self.table.first_page(slot) == page && self.table.levelling(slot) == Levelling::Nothing
        };
        if pages != shape.sector_pages
            || pages > (left * BLOCK_PAGES).min(self.rule.max_lease.into())
            || !slots.clone().zip((page..).step_by(BLOCK_PAGES as usize)).all(in_place)
        {
            return Ok(false);
        }
        for slot in slots.clone() {
            self.table[slot].add_wear();
            self.confirm(slot).await?;
        }
        let began = self.charge(first, pages, false).await?;
        let erased = self.chip.erase_pages(operation, page, pages).await?;
        if erased {
            slots.for_each(|slot| self.table[slot].stamp(began));
        }
        Ok(erased)
    }

    async fn edit_block(&mut self, offset: u32, edit: Edit<'_>) -> Result<(), B> {
        self.begin_span(offset, 1, 0).await?;
        let (slot, _) = self.locate(offset);
        self.tend(slot, true).await?;
        self.move_and_edit(slot, edit, false).await?;
        self.end();
        Ok(())
    }

    /// Writes one page that is not known to be blank, or whose program has just `failed`.
    async fn replace_page(
        &mut self,
        slot: Slot,
        index: u32,
        mut run: Run<'_>,
        failed: bool,
    ) -> Result<(), B> {
        let within = index * self.page_size();
        let blank = !failed && self.chip.is_blank(self.address(slot) + within, self.page_size()).await?;
        run.erase = !blank || self.table[slot].blank_from().is_none();
        let wears = !blank || run.erase && counts_for_block(index);
        let leave = self.tend(slot, wears).await?;
        if !leave {
            let mut record = wears && self.add_wear(slot);
            for _ in 0..2 {
                self.charge(slot, 2, core::mem::take(&mut record)).await?;
                self.table[slot].mark_written(index + 1);
                if self.chip.program_pages(self.table.first_page(slot) + index, 1, &mut run).await? > 0 {
                    return Ok(());
                }
                run.erase = true;
            }
        }
        self.move_and_edit(slot, Edit::put(within, run.data), !leave).await
    }

    /// Writes bytes within one page.
    async fn program_bytes(&mut self, slot: Slot, within: u32, data: &[u8]) -> Result<(), B> {
        let size = self.page_size();
        let (index, byte) = (within / size, within % size);
        let erased = self.table[slot].blank_from().is_some();
        // Before the page is looked at, since upkeep may move the block.
        let leave = self.tend(slot, !erased && !self.is_fresh(self.table.first_page(slot) + index)).await?;
        let page = self.table.first_page(slot) + index;
        let ready = match self.table[slot].blank_from() {
            _ if leave => false,
            Some(blank) if blank <= index => true,
            None if !self.is_fresh(page) => {
                // Twice, as a read that was lost would look blank too.
                self.chip.is_blank(page * size, size).await?
                    && self.chip.is_blank(page * size, size).await?
                    && self.erase_page(slot, index).await?
            }
            _ => self.chip.is_blank(page * size + byte, data.len() as u32).await?,
        };
        let mut retire = false;
        if ready {
            self.charge(slot, 1, false).await?;
            self.table[slot].mark_written(index + 1);
            // The bytes cannot be tried twice, so only the chip's own verdict retires the block.
            retire = !self.chip.attempt(Operation::ProgramBytes(Page(page), byte, data)).await?;
            if self.chip.holds(page * size + byte, data).await? {
                return Ok(());
            }
        }
        self.move_and_edit(slot, Edit::put(within, data), retire).await
    }

    fn is_fresh(&self, page: u32) -> bool {
        self.boot.fresh_pages.contains(&(page as u16))
    }

    async fn erase_page(&mut self, slot: Slot, index: u32) -> Result<bool, B> {
        let record = counts_for_block(index) && self.add_wear(slot);
        self.charge(slot, 1, record).await?;
        let page = self.table.first_page(slot) + index;
        let [a, b, c, _] = self.boot.fresh_pages;
        self.boot.fresh_pages = [page as u16, a, b, c];
        self.chip.erase_pages(Operation::ErasePage(Page(page)), page, 1).await
    }
}

/// Erasing each blank page of a block once more is one erase of wear, not eight. A block that is
/// filled across boots counts it at its last page, and one that never fills at its first.
fn counts_for_block(index: u32) -> bool {
    index == 0 || index == BLOCK_PAGES - 1
}
