//! Erasing the bytes of a ring that are not part of a live record: torn transactions, bytes in the padding, and the
//! dead block.

use dataflash_core::geometry::Geometry;

use super::{Bus, Check, Ring, SmallResult, bisync, read_flash};
use crate::Region;
use crate::encoding::record::Place;
use crate::ring::PurgePosition;
use crate::ring::search::starts_like_padding;
use crate::volume::Reading;
use crate::volume::header::BlockHeader;

#[bisync]
impl<B: Bus, G: Geometry> Ring<'_, B, G> {
    /// Does one step of the repair after a power cut, and returns `false` if nothing was left to do. The log's
    /// skipped sequence numbers stay skipped.
    pub async fn repair_step(&mut self) -> SmallResult<bool, B> {
        let has_no_room_for_gap =
            self.region == Region::Log && self.state.has_torn_commit && self.gap_record().is_none();
        if (self.state.has_unsaved_gap || has_no_room_for_gap) && !self.is_gap_in_next_header().await? {
            // A header alone does not make its block part of the ring. But it saves the gap, because no later
            // record gets a number below its base.
            let header = BlockHeader { base: self.state.next_sequence, ..self.block_header(self.head() + 1) };
            self.replace_dead_block(&header.encode()).await?;
        } else if self.state.has_torn_commit || self.state.must_rewrite_header {
            self.repair_head().await?;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Starts a step of a purge, and returns `true` if the step has already done enough work. That is the case if
    /// it had to repair the ring, or to load it (`was_loaded` is then `false`).
    pub async fn prepare_purge(
        &mut self,
        pass: &mut PurgePosition,
        was_loaded: bool,
    ) -> SmallResult<bool, B> {
        if pass.steps == 0 {
            pass.last_block = self.head();
        }
        (pass.block, pass.last_block) = (pass.block.max(self.oldest()), pass.last_block.min(self.head()));
        Ok(!was_loaded || self.repair_step().await?)
    }

    /// Finds the first padding in a block that is not blank, and erases it. Returns `false` if all padding is
    /// blank. The `check` must be one that verifies the length of a record.
    ///
    /// If SPI frames are lost during a write, the chip programs whatever its buffer held before. Readers skip such
    /// bytes in the padding, but the bytes can be a copy of removed data.
    pub async fn purge_padding(&mut self, block: u32, check: Check) -> SmallResult<bool, B> {
        let mut place = Place::start_of(block);
        loop {
            let found = self.next_record(place, self.limit(block), check).await?;
            let end = found.record.map_or(self.block_size(), |record| record.place.offset);
            while place.offset < end {
                let (address, start) = (self.address(place), place.offset % self.page_size());
                let len = (self.page_size() - start).min(end - place.offset);
                let padding = &mut self.volume.page.as_mut()[..len as usize];
                read_flash(&mut self.volume.flash, address, padding, Reading::Confirmed).await?;
                if !starts_like_padding(padding) {
                    // A damaged record starts here, and nothing shows where it ends.
                    break;
                }
                if padding.iter().any(|&byte| byte != 0xFF) {
                    return self.blank_rest_of_page(place).await.map(|()| true);
                }
                place.offset += len;
            }
            let Some(record) = found.record else { return Ok(false) };
            place.offset = record.end();
        }
    }

    async fn blank_rest_of_page(&mut self, place: Place) -> SmallResult<(), B> {
        let patch = |offset: u32, page: &mut [u8]| {
            let rest = page.get_mut(place.offset.wrapping_sub(offset) as usize..);
            // Check the padding again in this new reading. A poor contact during the earlier reading then cannot
            // make us erase a record.
            if let Some(padding) = rest.filter(|rest| starts_like_padding(rest)) {
                padding.fill(0xFF);
            }
        };
        let (logical, volume) = (self.logical_block(place.block), &mut *self.volume);
        Ok(volume.flash.copy_block(logical, logical, &mut volume.page, patch).await?)
    }

    /// Erases the records of the dead block. Call this only after [`repair_step`](Self::repair_step) has returned
    /// `false`.
    pub async fn purge_dead_block(&mut self) -> SmallResult<(), B> {
        let next = self.head() + 1;
        if self.volume.flash.is_blank_from(self.address(Place::start_of(next))).await? {
            return Ok(());
        }
        // Once every block has been used, a mount takes a blank block for a block whose records were lost. So the
        // dead block keeps a header.
        let header = next.checked_sub(self.blocks()).map(|dead| self.block_header(dead).encode());
        self.replace_dead_block(header.as_ref().map_or(&[], |header| header)).await
    }

    async fn is_gap_in_next_header(&mut self) -> SmallResult<bool, B> {
        let next = self.head() + 1;
        Ok(self.header(next).await?.is_some_and(|header| header.base == self.state.next_sequence)
            && self.volume.flash.is_blank_from(self.address(Place::start_of(next))).await?)
    }

    async fn replace_dead_block(&mut self, header: &[u8]) -> SmallResult<(), B> {
        let address = self.address(Place { block: self.head() + 1, offset: 0 });
        Ok(self.volume.flash.replace_tail(address, header).await?)
    }
}
