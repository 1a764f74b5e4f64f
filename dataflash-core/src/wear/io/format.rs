//! Erasing the whole volume, including its journal.

use super::{Bus, DataFlash, Outcome, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::extent::Physical;
use crate::map::table::Slot;
use crate::wear::recent::Recent;
use crate::{Error, Page};

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Erases the whole volume, including its journal, its wear counts and its list of retired blocks. A
    /// faulty block is retired again when it next fails.
    ///
    /// The chip may hold an older volume on other sectors that overlap this volume. The journal records of
    /// that older volume are erased too, even if they lie outside the configured sectors.
    ///
    /// Use this when [`mount`](Self::mount) refuses the chip's contents. To clear a healthy volume,
    /// [`erase`](Self::erase) it instead. If a format is interrupted, repeat it.
    pub async fn format(&mut self) -> Result<(), B> {
        self.validity.lose();
        self.torn_pages = Recent::EMPTY;
        self.configure().await?;
        let extent = self.table.extent;
        let blocks = extent.slots + extent.journal_blocks;
        self.journal().erase_others().await?;
        if self.erase_physical(0, blocks).await? != Outcome::Done {
            // The erase has failed somewhere. Erasing each block on its own shows which blocks of the journal
            // cannot be used.
            for block in 0..blocks {
                if self.erase_physical(block, block + 1).await? != Outcome::Done && block >= extent.slots {
                    self.journal.head.index = (blocks - 1 - block) * BLOCK_PAGES as u16;
                    self.journal.head.abandon_block(&extent);
                    if !self.journal.head.is_dead(self.journal.head.index) {
                        return Err(Error::WornOut);
                    }
                }
            }
            // Some block could not be erased, and its bytes could look like another firmware's data. Write a
            // journal record, so that the next mount knows that the volume belongs to this driver.
            (self.journal.head.index, self.journal.has_tried_first_record) =
                (extent.journal_pages() - 1, true);
            self.write_record(None, Slot(0)).await?;
        }
        self.journal.is_worn_out = false;
        self.mount().await
    }

    async fn erase_physical(&mut self, from: u16, to: u16) -> Result<Outcome, B> {
        let [from, to] = [from, to].map(|block| self.table.extent.first_page(Physical(block)));
        self.chip.erase_range(Page(from), Page(to)).await
    }
}
