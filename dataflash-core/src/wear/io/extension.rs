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

/// The most operations of a write of a page's length: it may erase and program two.
const SMALL_WRITE: u32 = 4;
/// The operations after which a boot is expected to write again.
const SHORT_BOOT: u32 = 64;

/// # Extension for storage layers
///
/// Firmware does not need the methods below. They serve a layer that builds a data format on the volume, and
/// they follow the [contract of the extension](crate::extension#the-contract).
#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// For `dataflash-storage`: says that this boot is likely to write to the block at `offset`. One record can then
    /// lease for several sectors. If no write follows, that sector looks a few operations older than it is.
    pub fn expect_write(&mut self, offset: u32) {
        if offset < self.table.extent.capacity() {
            self.boot.expected_slots.push(self.locate(offset).0.0);
        }
    }

    /// For `dataflash-storage`: leaves the upkeep of the next erase or write to the one after it. A commit
    /// that takes several calls then waits for one move at most. Overdue blocks are still refreshed first.
    pub fn defer_upkeep(&mut self) {
        self.boot.defers_upkeep = true;
    }

    /// For `dataflash-storage`: does one step that a small write at `offset` would wait for, and says
    /// whether there was one. `is_first` says that nothing has been written near it since the mount.
    pub async fn prepare_write(&mut self, offset: u32, is_first: bool) -> Result<bool, B> {
        self.mount().await?;
        check_span(offset, 1, self.table.extent.capacity(), 1)?;
        let (slot, within) = self.locate(offset);
        let index = within / self.page_size();
        if is_first && !self.is_trusted(slot, index) {
            return self.prepare_page(slot, index).await;
        }
        // A short boot may end first. Its write can record the lease itself if it has no page to erase too.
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

    /// For `dataflash-storage`: records now what a burst of so many `pages` would have to record when it reaches
    /// the block at `offset`.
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

    /// For `dataflash-storage`: whether the block at `offset` has been erased since the mount, and not
    /// written.
    pub fn is_erased(&self, offset: u32) -> bool {
        self.validity.is_valid()
            && offset < self.table.extent.capacity()
            && self.table[self.locate(offset).0].blank_from() == Some(0)
    }

    /// For `dataflash-storage`: whether bytes can be added to the page at `offset` without a move or an erase.
    pub fn is_page_trusted(&self, offset: u32) -> bool {
        self.validity.is_valid() && offset < self.table.extent.capacity() && {
            let (slot, within) = self.locate(offset);
            self.is_trusted(slot, within / self.page_size())
        }
    }

    /// For `dataflash-storage`: like [`settle`](Self::settle), but the move waits for the next change, and
    /// only `len` bytes from `offset` on matter. It says whether the page may read differently than before.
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
            let change = self.begin_change().await?;
            self.validity.end(change);
        }
        self.torn_pages.push((offset / self.page_size()) as u16);
        Ok(true)
    }

    /// For `dataflash-storage`: whether the last try at a record of the journal failed, in this boot or an
    /// earlier one. A repair that can wait should then wait, as each try ages the chip.
    pub fn has_failed_to_write(&self) -> bool {
        // A power cut spoils one page, and a supply that is too low spoils all that are tried.
        !self.journal.has_written_record && self.journal.pages_after_head > 2
    }

    /// For `dataflash-storage`: the same, with `data` written at `offset` in the same step.
    pub async fn replace_tail(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.mount().await?;
        let (_, within) = self.locate(offset);
        check_span(within, data.len(), self.block_size(), 1)?;
        self.edit_block(offset, Edit::tail(within, data)).await
    }

    /// For `dataflash-storage`: gives each of two logical blocks the content of the other. Only the map changes.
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

    /// For `dataflash-storage`: gives the logical block `to` the content of `from`, which may be the same block.
    /// Each page passes through `buffer`, where `patch` gets its offset in the block and can change it.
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

    /// For `dataflash-storage`: the bytes of its unfinished job. If the first of them is zero, there is none.
    pub async fn job(&mut self) -> Result<&Job, B> {
        self.mount().await?;
        Ok(&self.journal.job)
    }

    /// For `dataflash-storage`: starts, replaces or ends the job. A power cut leaves the old one or the new one.
    pub async fn set_job(&mut self, job: &Job) -> Result<(), B> {
        let change = self.begin_with_record().await?;
        self.journal.job = *job;
        // It is recorded as a swap that changes nothing, and so gets all the guards of a swap.
        self.write_record(Some([Slot(0); 2]), Slot(0)).await?;
        self.confirm_move(Slot(0)).await?;
        self.validity.end(change);
        Ok(())
    }

    /// For `dataflash-storage`: updates the job in RAM, for the next record to save. After a power cut or an error,
    /// [`job`](Self::job) can give any earlier state since the last [`set_job`](Self::set_job).
    pub fn note_progress(&mut self, job: &Job) {
        self.journal.job = *job;
    }

    /// For `dataflash-storage`: writes one record if an older release would still refuse the journal, because of a
    /// job that has ended. Says whether it did.
    pub async fn outlive_job(&mut self) -> Result<bool, B> {
        self.mount().await?;
        if self.journal.has_job() || self.journal.records_to_outlive_job == 0 {
            return Ok(false);
        }
        let change = self.begin_with_record().await?;
        self.validity.end(change);
        Ok(true)
    }

    /// For `dataflash-storage`: whether a block is blank from `offset` to its end.
    pub async fn is_blank_from(&mut self, offset: u32) -> Result<bool, B> {
        self.mount().await?;
        check_span(offset, 1, self.table.extent.capacity(), 1)?;
        let (slot, within) = self.locate(offset);
        self.is_slot_blank_from(slot, within).await
    }

    /// For `dataflash-storage`: erases the spare or retired block with this number, counted from zero. The result
    /// is false if there is no such block.
    pub async fn erase_spare(&mut self, number: u32) -> Result<bool, B> {
        let Some(slot) = self.spare_slot(number).await? else { return Ok(false) };
        let change = self.begin_change().await?;
        self.refresh_overdue().await?;
        self.refresh_slot(slot).await?;
        self.validity.end(change);
        Ok(true)
    }

    /// For `dataflash-storage`: the same, unless the block holds nothing.
    pub async fn purge_spare(&mut self, number: u32) -> Result<bool, B> {
        let Some(slot) = self.spare_slot(number).await? else { return Ok(false) };
        let is_clean = if self.table[slot].is_retired() {
            !self.holds_bytes(slot).await?
        } else {
            self.is_slot_blank_from(slot, 0).await?
        };
        Ok(is_clean || self.erase_spare(number).await?)
    }

    /// For `dataflash-storage`: one step of clearing stray bytes out of the journal. The first `position` is zero, and
    /// each step returns the next. The result is `None` after the last step.
    ///
    /// The first steps only read. If one of them finds stray bytes, the following steps write a whole lap of records.
    pub async fn purge_journal(&mut self, position: u32) -> Result<Option<u32>, B> {
        self.mount().await?;
        let pages = u32::from(self.table.extent.journal_pages());
        let next = if position < pages {
            for index in position..pages.min(position + BLOCK_PAGES) {
                if self.journal().has_stray_bytes(index as u16).await? {
                    return Ok(Some(pages));
                }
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
