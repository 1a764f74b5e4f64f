//! What the driver does when an erase or a program gives no evidence of success, such as a page that reads
//! back correctly.
//!
//! The driver first starts the chip up again and repeats the step. If the step fails again, the caller moves
//! the data to a spare, as `moves` describes.
//!
//! The driver then tests the failed page twice. Before each test it writes a journal record, which proves
//! that the supply is good. It retires the block only if both tests fail. A retired block is tested again
//! when the rewrite rule makes the driver erase it, in a call of `refresh`, and when no spare is left.

use super::copy::Edit;
use super::{Bus, Cells, Check, DataFlash, Outcome, PageRun, Result, TRIES, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::entry::PageSampling;
use crate::map::table::Slot;
use crate::{Block, Operation, Page};

/// A step that starts with an erase, and can therefore be repeated after a failure.
#[derive(Clone, Copy)]
pub(super) enum BlockOperation<'a> {
    Erase,
    /// Erases the page with this index in the block, and programs it with these bytes.
    Overwrite(u32, &'a [u8], Check),
    /// Erases the block, and fills it with an edited copy of another block. The `Slot` is the source of the
    /// copy.
    Copy(Slot, Edit<'a>),
}

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Does `operation` on the block of `slot`, and repeats it once if it fails. It never moves the block.
    pub(super) async fn try_in_place(
        &mut self,
        slot: Slot,
        operation: BlockOperation<'_>,
    ) -> Result<Outcome, B> {
        let mut outcome = Outcome::Done;
        for _ in 0..TRIES {
            outcome = match operation {
                BlockOperation::Erase => self.erase_block(slot).await?,
                BlockOperation::Overwrite(index, data, check) => {
                    let page = self.count_page_erase(slot, index, 2, PageSampling::ByChance).await?;
                    self.chip.program_pages(page, 1, Cells::Unknown, &mut PageRun::new(data, check)).await?
                }
                BlockOperation::Copy(from, edit) => {
                    self.add_wear(slot);
                    match self.erase_block(slot).await? {
                        Outcome::Done => self.copy(from, slot, edit).await?,
                        failed => failed,
                    }
                }
            };
            if outcome == Outcome::Done {
                break;
            }
        }
        Ok(outcome)
    }

    /// Tests a `page` of `spare` that has failed. Retires the spare if the page fails every test although the
    /// supply is good.
    pub(super) async fn retire_if_faulty(&mut self, spare: Slot, page: Page) -> Result<(), B> {
        for _ in 0..TRIES {
            self.write_record(None, spare).await?;
            self.count_page_erase(spare, page.0 % BLOCK_PAGES, 2, PageSampling::ByChance).await?;
            if self.chip.test_page(page).await? == Outcome::Done || self.chip.supply_has_dipped() {
                return Ok(());
            }
        }
        self.table[spare].retire();
        self.write_record(Some([spare, spare]), spare).await
    }

    /// Erases a retired block, and makes it a spare again if all of its cells work.
    pub(super) async fn retry_retired(&mut self, slot: Slot) -> Result<(), B> {
        self.add_wear(slot);
        let began = self.table.clock(self.table[slot].physical()).now;
        let mut outcome = self.erase_block(slot).await?;
        self.count_operations(slot, BLOCK_PAGES).await?;
        for index in 0..BLOCK_PAGES {
            if outcome == Outcome::Done {
                outcome = self.chip.program_zeros(Page(self.table.first_page(slot) + index)).await?;
            }
        }
        // The block gets a new stamp even if its erase failed. With the old stamp it would still be due, and
        // would be tested again at once. It holds no data, so its true age does not matter.
        self.table[slot].stamp(began);
        self.table[slot].mark_written(BLOCK_PAGES);
        if outcome != Outcome::Done {
            self.table[slot].retire();
        }
        self.write_record((outcome == Outcome::Done).then_some([slot, slot]), slot).await
    }

    /// Erases the block of `slot`. The caller counts the wear of the erase. If the erase has to be repeated,
    /// this function counts the wear of the second erase.
    async fn erase_block(&mut self, slot: Slot) -> Result<Outcome, B> {
        let began = self.count_operations(slot, BLOCK_PAGES).await?;
        let first = self.table.first_page(slot);
        let erase = Operation::EraseBlock(Block(first / BLOCK_PAGES));
        let outcome = self.chip.erase_pages(erase, Page(first), BLOCK_PAGES).await?;
        let outcome = match outcome {
            Some(outcome) => outcome,
            None => {
                self.add_wear(slot);
                self.count_operations(slot, BLOCK_PAGES + 1).await?;
                self.chip.erase_again(erase, Page(first), BLOCK_PAGES, 0).await?
            }
        };
        if outcome == Outcome::Done && !self.table[slot].is_retired() {
            self.table[slot].stamp(began);
        } else {
            self.table[slot].forget_erase();
        }
        Ok(outcome)
    }
}
