//! The calls that change the firmware's data.

use super::copy::Edit;
use super::failures::BlockOperation;
use super::{Bus, Cells, Check, DataFlash, IfBlank, Outcome, PageRun, Result, bisync};
use crate::error::check_span;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::entry::PageSampling;
use crate::map::table::Slot;
use crate::wear::plan;
use crate::{Error, Operation, Page};

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Erases the whole blocks from offset `from` up to `to`.
    pub async fn erase(&mut self, from: u32, to: u32) -> Result<(), B> {
        let len = to.checked_sub(from).ok_or(Error::OutOfBounds)?;
        let change = self.begin_span(from, len as usize, BLOCK_PAGES).await?;
        let (mut block, end) = (from / self.block_size(), to / self.block_size());
        // Count the wear before the erases. The journal records for their leases then save it at no extra
        // cost.
        let mut had_sampled_page = false;
        for slot in (block as u16..end as u16).map(Slot) {
            self.add_wear(slot);
            had_sampled_page |= self.table[slot].clear_sampled_page();
        }
        // A block's *sampled page* is the page whose erases count as the wear of the block. This erase has
        // cleared the sampled page, and the record of a new lease saves that fact. Otherwise `maintain` in a
        // later boot could think that the page was prepared and never used, and would not prepare it.
        if had_sampled_page
            && self.boot.has_called_maintain
            && !plan::must_save_wear(self.boot.unsaved_erases, self.boot.erases)
        {
            self.lease(Slot(block as u16), BLOCK_PAGES).await?;
        }
        while block < end {
            let slot = Slot(block as u16);
            self.refresh_overdue().await?;
            block += match self.erase_sector(slot, end - block).await? {
                0 => self
                    .retry_or_relocate(slot, BlockOperation::Erase, Edit::tail(0, &[]))
                    .await
                    .map(|()| 1)?,
                blocks => blocks,
            };
        }
        // A write usually follows an erase. In a short boot the power may fail soon, so the upkeep waits
        // until that write has stored its data.
        if plan::is_long_boot(self.boot.requested_ops) {
            self.end_with_upkeep(change, from, len as usize).await
        } else {
            self.end_without_upkeep(change, from).await
        }
    }

    /// Writes whole pages.
    ///
    /// A page that was erased since the mount is only programmed. The driver erases any other page first,
    /// which is slower. It has to, because such a page may hold data, or may be torn and only look blank.
    pub async fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.write_pages(offset, PageRun::new(data, Check::Compare)).await
    }

    /// Like [`write`](Self::write), but verifies by reading each page back over the bus instead of
    /// by a compare inside the chip. That also catches bits that the wires corrupted. It is slower
    /// below about 20 MHz.
    pub async fn write_and_read_back(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.write_pages(offset, PageRun::new(data, Check::ReadBack)).await
    }

    /// Writes bytes at any offset, on an E or DQ part. [`bytes`](Self::bytes) offers the same call as a
    /// `NorFlash`.
    ///
    /// The call is quick if the bytes were erased since the mount. Other cells may be torn, so the first
    /// write to a page after a mount takes longer. If the page is blank, the driver erases it again. If the
    /// page is partly written, the driver moves the block. A write over existing data always moves the block.
    pub async fn write_bytes(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.bytes().await?;
        let change = self.begin_span(offset, data.len(), 0).await?;
        let (len, mut data) = (data.len(), data);
        while !data.is_empty() {
            let (slot, within) = self.locate(offset + (len - data.len()) as u32);
            let room = (self.page_size() - within % self.page_size()) as usize;
            let (chunk, rest) = data.split_at(data.len().min(room).min(self.chip.max_transfer()));
            self.program_bytes(slot, within, chunk).await?;
            data = rest;
        }
        self.end_with_upkeep(change, offset, len).await
    }

    /// Replaces bytes within one block, on any part. A power cut leaves either all of the old bytes or all of
    /// the new bytes. The call moves the block.
    pub async fn replace(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.mount().await?;
        let (_, within) = self.locate(offset);
        check_span(within, data.len(), self.block_size(), 1)?;
        self.edit_block(offset, Edit::put(within, data)).await
    }

    /// Erases from `offset` to the end of its block. A power cut leaves either all of the old bytes or none
    /// of them. The call moves the block.
    pub async fn truncate_block(&mut self, offset: u32) -> Result<(), B> {
        self.replace_tail(offset, &[]).await
    }

    /// Does `operation` on the block of `slot`. If that fails twice, this moves the block and applies `edit`,
    /// which must have the same effect as `operation`.
    async fn retry_or_relocate(
        &mut self,
        slot: Slot,
        operation: BlockOperation<'_>,
        edit: Edit<'_>,
    ) -> Result<(), B> {
        match self.try_in_place(slot, operation).await? {
            Outcome::Done => Ok(()),
            failed => self.move_and_edit(slot, edit, failed).await,
        }
    }

    async fn write_pages(&mut self, offset: u32, mut run: PageRun<'_>) -> Result<(), B> {
        let len = run.data.len();
        let change = self.begin_span(offset, len, 1).await?;
        let size = self.page_size();
        while !run.data.is_empty() {
            let (slot, within) = self.locate(offset + (len - run.data.len()) as u32);
            let mut index = within / size;
            self.refresh_overdue().await?;
            let erased = match self.table[slot].blank_from() {
                Some(blank) if blank <= index => (run.data.len() as u32 / size).min(BLOCK_PAGES - index),
                _ if self.is_trusted(slot, index) => {
                    self.chip.is_blank(IfBlank::Trust, self.address(slot) + within, size).await?.into()
                }
                _ => 0,
            };
            if erased > 0 {
                self.count_operations(slot, erased).await?;
                self.table[slot].mark_written(index + erased);
                let first = Page(self.table.first_page(slot) + index);
                match self.chip.program_pages(first, erased, Cells::Erased, &mut run).await? {
                    Outcome::Done => continue,
                    Outcome::FailedAt(page) => index = page.0 % BLOCK_PAGES,
                }
            }
            let (page, rest) = run.data.split_at(size as usize);
            self.retry_or_relocate(
                slot,
                BlockOperation::Overwrite(index, page, run.check),
                Edit::put(index * size, page),
            )
            .await?;
            run = PageRun::new(rest, run.check);
        }
        self.end_with_upkeep(change, offset, len).await
    }

    /// Erases a whole sector with one command, starting at the slot `first`. Returns the number of blocks
    /// that are now blank.
    ///
    /// The number is zero if the erase fails, or if one of these conditions is not met:
    ///
    /// - The blocks of the slots from `first` on fill one physical sector, in order.
    /// - `left`, the number of blocks that the caller still has to erase, covers that sector.
    /// - One lease can cover the whole erase.
    /// - The sector erase is faster than block erases.
    async fn erase_sector(&mut self, first: Slot, left: u32) -> Result<u32, B> {
        let shape = self.chip.shape();
        let slots = (first.0..first.0 + self.table.extent.sector_blocks() as u16).map(Slot);
        let page = self.table.first_page(first);
        let (operation, pages) =
            Operation::first_erase(self.chip.part(), shape, page, page + shape.sector_pages);
        let in_place = |(slot, page)| self.table.first_page(slot) == page;
        if pages != shape.sector_pages
            || pages > (left * BLOCK_PAGES).min(self.rule.max_lease.into())
            || !slots.clone().zip((page..).step_by(BLOCK_PAGES as usize)).all(in_place)
        {
            return Ok(0);
        }
        for slot in slots.clone() {
            self.confirm_move(slot).await?;
        }
        let began = self.count_operations(first, pages).await?;
        if self.chip.erase_pages(operation, Page(page), pages).await? != Some(Outcome::Done) {
            // The caller now erases each block on its own.
            return Ok(0);
        }
        slots.for_each(|slot| self.table[slot].stamp(began));
        Ok(pages / BLOCK_PAGES)
    }

    pub(super) async fn edit_block(&mut self, offset: u32, edit: Edit<'_>) -> Result<(), B> {
        let change = self.begin_span(offset, 1, 0).await?;
        self.refresh_overdue().await?;
        self.move_and_edit(self.locate(offset).0, edit, Outcome::Done).await?;
        self.end_with_upkeep(change, offset, 1).await
    }

    /// Writes bytes within one page.
    async fn program_bytes(&mut self, slot: Slot, within: u32, data: &[u8]) -> Result<(), B> {
        let size = self.page_size();
        let (index, byte) = (within / size, within % size);
        // Refresh before looking at the page, because a refresh may move the block.
        self.refresh_overdue().await?;
        let page = self.table.first_page(slot) + index;
        let mut edit = Edit::put(within, data);
        let ready = match self.table[slot].blank_from() {
            Some(blank) if blank <= index => true,
            _ if !self.is_trusted(slot, index) => {
                let blank = self.is_surely_blank(page).await?;
                edit.blank_page = blank.then_some(index);
                blank && self.erase_page(slot, within, PageSampling::ByChance).await? == Outcome::Done
            }
            _ => self.chip.is_blank(IfBlank::Trust, page * size + byte, data.len() as u32).await?,
        };
        let mut outcome = Outcome::Done;
        if ready {
            self.count_operations(slot, 1).await?;
            self.table[slot].mark_written(index + 1);
            // A byte must not be programmed twice, so a failure leads straight to a move.
            outcome = self.chip.program_bytes(Page(page), byte, data).await?;
            if outcome == Outcome::Done {
                return Ok(());
            }
        }
        self.move_and_edit(slot, edit, outcome).await
    }

    /// Whether a page is known to have been erased since the mount, and so cannot be torn. Of the pages that
    /// were erased singly, the driver remembers only the last four.
    pub(super) fn is_trusted(&self, slot: Slot, index: u32) -> bool {
        self.table[slot].blank_from().is_some()
            || self.boot.erased_pages.contains((self.table.first_page(slot) + index) as u16)
    }

    /// Whether a page of the chip is blank, so that erasing it loses nothing.
    pub(super) async fn is_surely_blank(&mut self, page: u32) -> Result<bool, B> {
        self.chip.is_blank(IfBlank::Prove, page * self.page_size(), self.page_size()).await
    }

    /// Erases the blank page in which a write will start. `within` is the offset of that write in the block
    /// of `slot`.
    pub(super) async fn erase_page(
        &mut self,
        slot: Slot,
        within: u32,
        sampling: PageSampling,
    ) -> Result<Outcome, B> {
        let (size, index) = (self.page_size(), within / self.page_size());
        let page = self.count_page_erase(slot, index, 1, sampling).await?;
        let outcome = self.chip.erase_pages(Operation::ErasePage(page), page, 1).await?;
        let outcome = match outcome {
            Some(outcome) => outcome,
            // The page looked blank before, and nothing shows that the chip got the command.
            None => {
                self.count_page_erase(slot, index, 2, sampling).await?;
                self.chip.erase_again(Operation::ErasePage(page), page, 1, within % size).await?
            }
        };
        if outcome == Outcome::Done {
            self.boot.erased_pages.push(page.0 as u16);
        }
        Ok(outcome)
    }
}
