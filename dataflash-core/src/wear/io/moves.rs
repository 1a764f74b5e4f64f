//! Moves. Refreshing, levelling and replacing a failed block all work in the same way.
//!
//! The driver copies the block to a spare, and then writes a journal record with the new map. It does not
//! change the old block until three records hold the move, so a power cut always leaves a complete copy.

use super::copy::Edit;
use super::failures::BlockOperation;
use super::{Bus, Cells, Check, DataFlash, IfBlank, Outcome, PageRun, Readings, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::table::Slot;
use crate::wear::plan::Temperature;
use crate::{Error, Page};

/// A failure is *unexplained* if a copy into a spare fails, but the spare then passes its test. The likely
/// cause is a poor supply, so a move gives up after this many of them.
pub(super) const MAX_UNEXPLAINED_FAILURES: u32 = 3;
#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Moves a block and applies the firmware's `edit` to the copy. The move is confirmed before this
    /// returns, so the edit is as durable as a write in place.
    ///
    /// `in_place` is the outcome of the earlier attempt to write to the old block, or `Done` if there was no
    /// attempt. If the attempt failed, this function tests the old block and may retire it.
    pub(super) async fn move_and_edit(
        &mut self,
        slot: Slot,
        edit: Edit<'_>,
        in_place: Outcome,
    ) -> Result<(), B> {
        let vacated = self.relocate(slot, Temperature::Hot, edit).await?;
        self.confirm_move(slot).await?;
        match in_place {
            Outcome::FailedAt(page) => self.retire_if_faulty(vacated, page).await,
            Outcome::Done => Ok(()),
        }
    }

    /// Moves the block of `slot` to a spare, and tries other spares if that spare fails. The old physical
    /// block becomes a spare, and this function returns its slot.
    pub(super) async fn relocate(
        &mut self,
        slot: Slot,
        temperature: Temperature,
        edit: Edit<'_>,
    ) -> Result<Slot, B> {
        let (mut failed, mut unexplained_failures) = (None, 0);
        while unexplained_failures < MAX_UNEXPLAINED_FAILURES {
            let spare = self
                .table
                .best_spare(temperature, &self.rule, &self.journal.head, failed)
                .ok_or(Error::WornOut)?;
            let Outcome::FailedAt(page) = self.try_in_place(spare, BlockOperation::Copy(slot, edit)).await?
            else {
                debug_assert!(self.table.holds_data(slot) && !self.table.holds_data(spare));
                debug_assert!(!self.table[spare].is_retired() && !self.journal.head.is_unconfirmed(spare));
                self.table.swap(slot, spare);
                return self.write_record(Some([slot, spare]), slot).await.map(|()| spare);
            };
            self.retire_if_faulty(spare, page).await?;
            unexplained_failures += u32::from(!self.table[spare].is_retired());
            failed = Some(spare);
        }
        Err(Error::WriteFailed)
    }

    /// Erases `spare`, and copies the block of `from` into it. Each page passes through `buffer` in the MCU's
    /// RAM, where `patch` can change it.
    pub(super) async fn fill_spare(
        &mut self,
        from: Slot,
        spare: Slot,
        buffer: &mut [u8],
        patch: &impl Fn(u32, &mut [u8]),
    ) -> Result<Outcome, B> {
        self.add_wear(spare);
        let mut outcome = self.try_in_place(spare, BlockOperation::Erase).await?;
        self.count_operations(spare, BLOCK_PAGES).await?;
        for index in 0..BLOCK_PAGES {
            let offset = index * self.page_size();
            if outcome != Outcome::Done {
                break;
            }
            self.chip
                .read_as(Readings::TwoThatAgree(IfBlank::ProveToTheEnd), self.address(from) + offset, buffer)
                .await?;
            patch(offset, buffer);
            // Do not program a page that is to be blank, so that the firmware can still program it later.
            if buffer.iter().any(|&byte| byte != 0xFF) {
                self.table[spare].mark_written(index + 1);
                let (page, run) =
                    (Page(self.table.first_page(spare) + index), &mut PageRun::new(buffer, Check::ReadBack));
                outcome = self.chip.program_pages(page, 1, Cells::Erased, run).await?;
            }
        }
        Ok(outcome)
    }
}
