//! Clearing away what lies in a ring outside its live records: torn transactions, and the dead block.

use dataflash_core::geometry::Geometry;

use super::{Attempt, Bus, Ring, bisync};
use crate::Region;
use crate::encoding::record::Place;
use crate::volume::header::BlockHeader;

#[bisync]
impl<B: Bus, G: Geometry> Ring<'_, B, G> {
    /// Does one step of clearing up after a cut, and says whether there was one. No sequence number that has been
    /// skipped comes back.
    pub async fn clear_remains(&mut self) -> Attempt<bool, B> {
        let has_no_room_for_gap =
            self.region == Region::Log && self.state.torn && self.gap_record().is_none();
        if (self.state.skips_numbers || has_no_room_for_gap) && !self.is_gap_in_next_header().await? {
            // A header alone does not make its block count, but no later record gets a number below its base.
            let header = BlockHeader { base: self.state.next, ..self.block_header(self.head() + 1) };
            self.replace_dead_block(&header.encode()).await?;
        } else if self.state.torn || self.state.headless {
            self.begin().await?;
            self.state.loaded = true;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Erases the records of the dead block. It follows [`clear_remains`](Self::clear_remains).
    pub async fn purge_dead_block(&mut self) -> Attempt<(), B> {
        let next = self.head() + 1;
        if self.volume.flash.is_blank_from(self.address(Place::start_of(next))).await? {
            return Ok(());
        }
        // From the second lap on, a blank block would look like one whose records were lost.
        let header = next.checked_sub(self.blocks()).map(|dead| self.block_header(dead).encode());
        self.replace_dead_block(header.as_ref().map_or(&[], |header| header)).await
    }

    async fn is_gap_in_next_header(&mut self) -> Attempt<bool, B> {
        let next = self.head() + 1;
        Ok(self.header(next).await?.is_some_and(|header| header.base == self.state.next)
            && self.volume.flash.is_blank_from(self.address(Place::start_of(next))).await?)
    }

    async fn replace_dead_block(&mut self, header: &[u8]) -> Attempt<(), B> {
        let address = self.address(Place { block: self.head() + 1, offset: 0 });
        Ok(self.volume.flash.replace_tail(address, header).await?)
    }
}
