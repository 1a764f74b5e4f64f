//! Starting again from nothing.

use super::{Bus, DataFlash, Result, bisync};
use crate::Error;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::layer::table::{Physical, Slot};

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Erases the whole volume with its journal, wear history and list of retired blocks. A block
    /// that fails is retired again when it is next used.
    ///
    /// This is the way out when [`mount`](Self::mount) refuses the chip's contents. To clear a
    /// healthy volume, [`erase`](Self::erase) it instead. Repeat a format that was interrupted.
    pub async fn format(&mut self) -> Result<(), B> {
        self.mounted = false;
        self.configure().await?;
        let layout = self.table.layout;
        let blocks = layout.slots + layout.journal_blocks;
        if !self.erase_physical(0, blocks).await? {
            for block in 0..blocks {
                if !self.erase_physical(block, block + 1).await? && block >= layout.slots {
                    self.head.index = (blocks - 1 - block) * BLOCK_PAGES as u16;
                    if !self.head.abandon_block(&layout) {
                        return Err(Error::WornOut);
                    }
                }
            }
            // Only a record can say that what is left in a dead ring block means nothing.
            if self.head.dead_blocks() > 0 {
                self.head.index = layout.ring_pages() - 1;
                self.commit(None, Slot(0)).await?;
            }
        }
        self.journal_failed = false;
        self.mount().await
    }

    async fn erase_physical(&mut self, from: u16, to: u16) -> Result<bool, B> {
        let offset = |block| self.table.layout.first_page(Physical(block)) * self.page_size();
        let (from, to) = (offset(from), offset(to));
        match self.chip.erase(from, to).await {
            Err(Error::WriteFailed) => Ok(false),
            other => other.map(|()| true),
        }
    }
}
