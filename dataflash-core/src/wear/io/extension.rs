//! The methods that `dataflash-storage` needs beyond those of a `NorFlash`.

use super::copy::Edit;
use super::moves::MAX_UNEXPLAINED_FAILURES;
use super::{Bus, DataFlash, Outcome, Result, bisync};
use crate::Error;
use crate::error::check_span;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::journal::Job;
use crate::map::table::Slot;
use crate::wear::plan::Temperature;

/// The most operations that a write of up to one page of bytes can need. The bytes may span two pages, and
/// each page may need an erase and a program.
const SMALL_WRITE: u32 = 4;
/// Until the firmware has asked for this many operations, the boot may well end before its next write. Only
/// `prepare_write` uses this threshold. Upkeep has its own, in `plan::is_long_boot`.
const SHORT_BOOT: u32 = 64;

/// # Extension for storage layers
///
/// Firmware does not need the methods below. They serve a layer that builds a data format on the volume, and
/// they follow the [contract of the extension](crate::extension#the-contract).
#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Tells the driver that this boot is likely to write to the block at `offset`.
    ///
    /// The next journal record then leases operations for that block's sector too, which saves a record. If
    /// no write follows, the sector only looks a few operations older than it is.
    pub fn expect_write(&mut self, offset: u32) {
        if offset < self.table.extent.capacity() {
            self.boot.expected_slots.push(self.locate(offset).0.0);
        }
    }

    /// Makes the next erase or write skip its refreshing and levelling, and leave them to the call after it.
    ///
    /// A commit that takes several calls then waits for one move at most. Overdue blocks are still refreshed
    /// first.
    pub fn defer_upkeep(&mut self) {
        self.boot.defers_upkeep = true;
    }

    /// Does one step that a small write at `offset` would otherwise have to wait for. Returns `false` if
    /// there was nothing to do.
    ///
    /// Set `is_first` if that write will be the first to its region since the mount. The driver may then
    /// erase the blank page at `offset` in advance.
    pub async fn prepare_write(&mut self, offset: u32, is_first: bool) -> Result<bool, B> {
        self.mount().await?;
        check_span(offset, 1, self.table.extent.capacity(), 1)?;
        let (slot, within) = self.locate(offset);
        let index = within / self.page_size();
        if is_first && !self.is_trusted(slot, index) {
            return self.prepare_page(slot, index).await;
        }
        // A short boot may end before the write, and a lease would then be wasted. If the write has no page
        // to erase, it is quick enough even when it records the lease itself.
        let can_wait = self.boot.requested_ops < SHORT_BOOT && self.table[slot].blank_from().is_some();
        let is_leased = can_wait || self.table.clock(self.table[slot].physical()).lease >= SMALL_WRITE;
        if is_leased && !self.journal.head.is_unconfirmed(slot) {
            return Ok(false);
        }
        let change = self.begin_change().await?;
        if !is_leased {
            self.lease(slot, SMALL_WRITE).await?;
        }
        self.confirm_move(slot).await?;
        self.validity.end(change);
        Ok(true)
    }

    /// Prepares the block at `offset` for a quick run of `pages` page writes. This writes now the journal
    /// records that would otherwise delay those writes.
    pub async fn prepare_burst(&mut self, offset: u32, pages: u32) -> Result<(), B> {
        self.mount().await?;
        check_span(offset, 1, self.table.extent.capacity(), 1)?;
        let change = self.begin_change().await?;
        self.refresh_overdue().await?;
        let (slot, _) = self.locate(offset);
        let block = self.table[slot].physical();
        let wanted = self.rule.lease(&self.table.extent, block, pages).min(pages);
        if self.table.clock(block).lease < wanted {
            self.lease(slot, wanted).await?;
        }
        self.confirm_move(slot).await?;
        self.validity.end(change);
        Ok(())
    }

    /// Whether the block at `offset` has been erased since the mount, and has not been written after that.
    pub fn is_erased(&self, offset: u32) -> bool {
        self.validity.is_valid()
            && offset < self.table.extent.capacity()
            && self.table[self.locate(offset).0].blank_from() == Some(0)
    }

    /// Whether the page at `offset` has been erased since the mount. Bytes can then be added to the page
    /// without a move or another erase.
    pub fn is_page_trusted(&self, offset: u32) -> bool {
        self.validity.is_valid() && offset < self.table.extent.capacity() && {
            let (slot, within) = self.locate(offset);
            self.is_trusted(slot, within / self.page_size())
        }
    }

    /// Makes the page at `offset` read the same from now on, as [`settle`](Self::settle) does, but leaves the
    /// move of its block to the next change. Only the `len` bytes at `offset` have to be checked.
    ///
    /// Returns `true` if the page was found to be torn. Read it again in that case, because its bytes may
    /// have changed. Returns `false` for a page that was already known to be torn. The driver can remember
    /// four torn pages. If it finds a fifth while [`has_failed_to_write`](Self::has_failed_to_write) is true,
    /// it leaves that page as it is, and also returns `false`.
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
        // A power cut normally tears one page, and each change empties the list. Only an interrupted erase
        // can fill the list. An empty change then moves the listed blocks, which makes room.
        if self.torn_pages.is_full() {
            if self.has_failed_to_write() {
                return Ok(false);
            }
            let change = self.begin_change().await?;
            self.validity.end(change);
        }
        self.torn_pages.push((offset / self.page_size()) as u16);
        Ok(true)
    }

    /// Whether the last try to write a journal record failed, in this boot or in an earlier boot.
    ///
    /// The supply is then probably too low. Put off any repair that can wait, because each failed try ages
    /// the data.
    pub fn has_failed_to_write(&self) -> bool {
        // A power cut spoils only one journal page. A supply that is too low spoils every page that the
        // driver tries, so several failed pages are the sign of a low supply.
        !self.journal.has_written_record && self.journal.pages_after_head > 2
    }

    /// Writes `data` at `offset`, and erases the rest of the block after it. A power cut leaves either the
    /// old block or the new block. The call moves the block.
    pub async fn replace_tail(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.mount().await?;
        let (_, within) = self.locate(offset);
        check_span(within, data.len(), self.block_size(), 1)?;
        self.edit_block(offset, Edit::tail(within, data)).await
    }

    /// Swaps the contents of two logical blocks. Only the map changes, so no data is copied.
    pub async fn swap_blocks(&mut self, one: u32, other: u32) -> Result<(), B> {
        let slots = [self.data_slot(one).await?, self.data_slot(other).await?];
        let change = self.begin_with_record().await?;
        for slot in slots {
            self.confirm_move(slot).await?;
        }
        self.table.swap(slots[0], slots[1]);
        self.write_record(Some(slots), slots[0]).await?;
        self.validity.end(change);
        Ok(())
    }

    /// Copies the logical block `from` to the logical block `to`, which may be the same block. A power cut
    /// leaves `to` with either its old or its new content.
    ///
    /// Each page passes through `buffer`. `patch` gets the page's offset in the block and its bytes, and may
    /// change the bytes.
    pub async fn copy_block(
        &mut self,
        from: u32,
        to: u32,
        buffer: &mut G::Page,
        patch: impl Fn(u32, &mut [u8]),
    ) -> Result<(), B> {
        let (from, slot) = (self.data_slot(from).await?, self.data_slot(to).await?);
        let (buffer, mut failed, mut unexplained_failures) =
            (&mut buffer.as_mut()[..self.page_size() as usize], None, 0);
        let change = self.begin_change().await?;
        self.refresh_overdue().await?;
        while unexplained_failures < MAX_UNEXPLAINED_FAILURES {
            let spare = self
                .table
                .best_spare(Temperature::Cold, &self.rule, &self.journal.head, failed)
                .ok_or(Error::WornOut)?;
            let Outcome::FailedAt(page) = self.fill_spare(from, spare, buffer, &patch).await? else {
                self.confirm_move(slot).await?;
                self.table.swap(slot, spare);
                self.write_record(Some([slot, spare]), slot).await?;
                self.confirm_move(slot).await?;
                return self.end_without_upkeep(change, to * self.block_size()).await;
            };
            self.retire_if_faulty(spare, page).await?;
            (failed, unexplained_failures) =
                (Some(spare), unexplained_failures + u32::from(!self.table[spare].is_retired()));
        }
        Err(Error::WriteFailed)
    }

    /// Returns the bytes of the unfinished *job*. A storage layer keeps these bytes in the journal, so that
    /// the next boot can finish a long task such as a format. If the first byte is zero, there is no job.
    pub async fn job(&mut self) -> Result<&Job, B> {
        self.mount().await?;
        Ok(&self.journal.job)
    }

    /// Starts, replaces or ends the job. A power cut leaves either the old job or the new job.
    pub async fn set_job(&mut self, job: &Job) -> Result<(), B> {
        let change = self.begin_with_record().await?;
        self.journal.job = *job;
        // Record the job as a swap of slot 0 with itself. Three records then hold the job, as they hold a
        // move.
        self.write_record(Some([Slot(0); 2]), Slot(0)).await?;
        self.confirm_move(Slot(0)).await?;
        self.validity.end(change);
        Ok(())
    }

    /// Updates the job in RAM only. The next journal record saves it.
    ///
    /// After a power cut or an error, [`job`](Self::job) can return any state that the job has had since the
    /// last [`set_job`](Self::set_job).
    pub fn note_progress(&mut self, job: &Job) {
        self.journal.job = *job;
    }

    /// Writes one journal record if the map still depends on a record that holds an ended job. Returns
    /// whether it wrote one.
    ///
    /// An older release of this crate that does not support jobs refuses such a journal. Call this until it
    /// returns `false`, so that the older release can mount the chip again.
    pub async fn outlive_job(&mut self) -> Result<bool, B> {
        self.mount().await?;
        if self.journal.has_job() || self.journal.records_to_outlive_job == 0 {
            return Ok(false);
        }
        let change = self.begin_with_record().await?;
        self.validity.end(change);
        Ok(true)
    }

    /// Whether the block that contains `offset` is blank from `offset` to its end.
    pub async fn is_blank_from(&mut self, offset: u32) -> Result<bool, B> {
        self.mount().await?;
        check_span(offset, 1, self.table.extent.capacity(), 1)?;
        let (slot, within) = self.locate(offset);
        self.is_slot_blank_from(slot, within).await
    }

    /// Erases the spare or retired block with this number, counted from zero. Returns `false` if there is no
    /// such block.
    pub async fn erase_spare(&mut self, number: u32) -> Result<bool, B> {
        let Some(slot) = self.spare_slot(number).await? else { return Ok(false) };
        let change = self.begin_change().await?;
        self.refresh_overdue().await?;
        self.refresh_slot(slot).await?;
        self.validity.end(change);
        Ok(true)
    }

    /// Erases a spare or retired block as [`erase_spare`](Self::erase_spare) does, but skips the erase if the
    /// block holds no data.
    pub async fn purge_spare(&mut self, number: u32) -> Result<bool, B> {
        let Some(slot) = self.spare_slot(number).await? else { return Ok(false) };
        let is_clean = if self.table[slot].is_retired() {
            !self.holds_bytes(slot).await?
        } else {
            self.is_slot_blank_from(slot, 0).await?
        };
        Ok(is_clean || self.erase_spare(number).await?)
    }

    /// Does one step of erasing the bytes in the journal that belong to no record. Start with a `position` of
    /// zero. Each step returns the next position, and the last step returns `None`.
    ///
    /// The first steps only read. If one of them finds stray bytes, the following steps write a whole lap of records.
    pub async fn purge_journal(&mut self, position: u32) -> Result<Option<u32>, B> {
        self.mount().await?;
        let pages = u32::from(self.table.extent.journal_pages());
        let next = if position < pages {
            if self.journal_block_has_stray_bytes(position as u16).await? {
                return Ok(Some(pages));
            }
            Some(position + BLOCK_PAGES).filter(|&next| next < pages)
        } else {
            let change = self.begin_with_record().await?;
            self.validity.end(change);
            position.checked_add(1).filter(|&next| next < 2 * pages)
        };
        Ok(next)
    }
}
