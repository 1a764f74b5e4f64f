//! Swapping and copying whole logical blocks, each in one step that a power cut cannot split.

use super::failures::Work;
use super::moves::MAX_ACQUITTALS;
use super::{Blank, Bus, Cells, Check, DataFlash, Outcome, Readings, Result, Run, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::table::Slot;
use crate::wear::plan::Cargo;
use crate::{Error, Page};

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// For `dataflash-storage`: gives each of two logical blocks the content of the other. Only the map changes.
    #[doc(hidden)]
    pub async fn swap_blocks(&mut self, one: u32, other: u32) -> Result<(), B> {
        let slots = [self.data_slot(one).await?, self.data_slot(other).await?];
        self.begin_map_change().await?;
        for slot in slots {
            self.confirm(slot).await?;
        }
        self.table.swap(slots[0], slots[1]);
        self.commit(Some(slots), slots[0]).await?;
        self.end();
        Ok(())
    }

    /// For `dataflash-storage`: gives the logical block `to` the content of `from`, which may be the same block.
    /// Each page passes through `buffer`, where `patch` gets its offset in the block and can change it.
    #[doc(hidden)]
    pub async fn copy_block(
        &mut self,
        from: u32,
        to: u32,
        buffer: &mut G::Page,
        patch: impl Fn(u32, &mut [u8]),
    ) -> Result<(), B> {
        let (from, slot) = (self.data_slot(from).await?, self.data_slot(to).await?);
        let (buffer, mut failed, mut acquittals) =
            (&mut buffer.as_mut()[..self.page_size() as usize], None, 0);
        self.begin().await?;
        self.catch_up().await?;
        while acquittals < MAX_ACQUITTALS {
            let spare = self
                .table
                .best_spare(Cargo::Cold, &self.rule, &self.journal.head, failed)
                .ok_or(Error::WornOut)?;
            let Outcome::FailedAt(page) = self.fill_spare(from, spare, buffer, &patch).await? else {
                self.confirm(slot).await?;
                self.table.swap(slot, spare);
                self.commit(Some([slot, spare]), slot).await?;
                self.confirm(slot).await?;
                return self.finish(to * self.block_size()).await;
            };
            self.examine(spare, page).await?;
            (failed, acquittals) = (Some(spare), acquittals + u32::from(!self.table[spare].is_retired()));
        }
        Err(Error::WriteFailed)
    }

    async fn fill_spare(
        &mut self,
        from: Slot,
        spare: Slot,
        buffer: &mut [u8],
        patch: &impl Fn(u32, &mut [u8]),
    ) -> Result<Outcome, B> {
        self.add_wear(spare);
        let mut outcome = self.persist(spare, Work::Erase).await?;
        self.charge(spare, BLOCK_PAGES).await?;
        for index in 0..BLOCK_PAGES {
            let offset = index * self.page_size();
            if outcome != Outcome::Done {
                break;
            }
            self.chip
                .read_as(Readings::TwoThatAgree(Blank::ProvenToTheEnd), self.address(from) + offset, buffer)
                .await?;
            patch(offset, buffer);
            // A blank page must stay programmable.
            if buffer.iter().any(|&byte| byte != 0xFF) {
                self.table[spare].mark_written(index + 1);
                let (page, run) =
                    (Page(self.table.first_page(spare) + index), &mut Run::new(buffer, Check::ReadBack));
                outcome = self.chip.program_pages(page, 1, Cells::Erased, run).await?;
            }
        }
        Ok(outcome)
    }

    async fn data_slot(&mut self, block: u32) -> Result<Slot, B> {
        self.mount().await?;
        if block < self.table.extent.data_blocks.into() {
            Ok(Slot(block as u16))
        } else {
            Err(Error::OutOfBounds)
        }
    }
}
