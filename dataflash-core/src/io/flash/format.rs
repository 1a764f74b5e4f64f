//! Starting again from nothing.

use super::{Bus, DataFlash, Result, bisync};
use crate::Error;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::layer::label::Label;
use crate::layer::layout::Layout;
use crate::layer::record::{MAX_SIZE, Record};
use crate::layer::table::{Physical, Slot};

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Erases the whole volume with its journal, wear history and list of retired blocks. A block
    /// that fails is retired again when it is next used. If the chip held a volume on other sectors
    /// that overlaps this one, the records of its journal are erased too, wherever they lie.
    ///
    /// This is the way out when [`mount`](Self::mount) refuses the chip's contents. To clear a
    /// healthy volume, [`erase`](Self::erase) it instead. Repeat a format that was interrupted.
    pub async fn format(&mut self) -> Result<(), B> {
        self.mounted = false;
        self.configure().await?;
        let layout = self.table.layout;
        let blocks = layout.slots + layout.journal_blocks;
        self.erase_other_journals().await?;
        if !self.erase_physical(0, blocks).await? {
            for block in 0..blocks {
                if !self.erase_physical(block, block + 1).await? && block >= layout.slots {
                    self.head.index = (blocks - 1 - block) * BLOCK_PAGES as u16;
                    self.head.abandon_block(&layout);
                    if !self.head.is_dead(self.head.index) {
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

    async fn erase_other_journals(&mut self) -> Result<(), B> {
        let (shape, size) = (self.chip.shape(), self.page_size());
        let ours = self.table.layout.first_sector + self.table.layout.sectors;
        for end in ours + 1..=shape.sectors() as u8 {
            let sectors = self.volume_ending_at(end, &mut [0; MAX_SIZE]).await?.map(Record::volume);
            let Some(other) = sectors.and_then(|sectors| Layout::new(shape, Some(sectors))) else { continue };
            // Its first pages last, so that a repeated format still finds it.
            for page in (0..other.ring_pages()).rev().map(|index| other.ring_page(index)) {
                if let Label::Record(_) | Label::Floor(_) = Label::decode(&self.label(page).await?) {
                    self.chip.erase(page * size, (page + 1) * size).await?;
                }
            }
        }
        Ok(())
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
