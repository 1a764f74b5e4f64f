//! The one mechanism behind refreshing, levelling and retiring: copy a block to a spare, then
//! record the new map. The old copy stays whole until that record is confirmed.

use super::copy::Edit;
use super::failures::BlockOperation;
use super::{Bus, Cells, Check, DataFlash, IfBlank, Outcome, PageRun, Readings, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::table::Slot;
use crate::wear::plan::Temperature;
use crate::{Error, Page};

/// The spares that may fail in one move, and then be found healthy, before the supply is blamed.
pub(super) const MAX_UNEXPLAINED_FAILURES: u32 = 3;
#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Moves a block that the user is changing, and makes that as durable as a write in place. If it
    /// moves because of how the `last` try in place ended, its old block is examined.
    pub(super) async fn move_and_edit(&mut self, slot: Slot, edit: Edit<'_>, last: Outcome) -> Result<(), B> {
        let vacated = self.relocate(slot, Temperature::Hot, edit).await?;
        self.confirm_move(slot).await?;
        match last {
            Outcome::FailedAt(page) => self.retire_if_faulty(vacated, page).await,
            Outcome::Done => Ok(()),
        }
    }

    /// Returns the spare slot that now has the old block.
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
            // A blank page must stay programmable.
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
