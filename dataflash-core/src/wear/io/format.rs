//! Starting again from nothing.

use super::{Bus, DataFlash, Outcome, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::extent::Physical;
use crate::map::table::Slot;
use crate::wear::recent::Recent;
use crate::{Error, Page};

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Erases the whole volume with its journal, wear history and list of retired blocks. A block
    /// that fails is retired again when it is next used. If the chip held a volume on other sectors
    /// that overlaps this one, the records of its journal are erased too, wherever they lie.
    ///
    /// This is the way out when [`mount`](Self::mount) refuses the chip's contents. To clear a
    /// healthy volume, [`erase`](Self::erase) it instead. Repeat a format that was interrupted.
    pub async fn format(&mut self) -> Result<(), B> {
        self.validity.lose();
        self.torn_pages = Recent::EMPTY;
        self.configure().await?;
        let extent = self.table.extent;
        let blocks = extent.slots + extent.journal_blocks;
        self.journal().erase_others().await?;
        if self.erase_physical(0, blocks).await? != Outcome::Done {
            for block in 0..blocks {
                if self.erase_physical(block, block + 1).await? != Outcome::Done && block >= extent.slots {
                    self.journal.head.index = (blocks - 1 - block) * BLOCK_PAGES as u16;
                    self.journal.head.abandon_block(&extent);
                    if !self.journal.head.is_dead(self.journal.head.index) {
                        return Err(Error::WornOut);
                    }
                }
            }
            // Only a record can say that what is left in a spare or in a dead journal block means nothing.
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
