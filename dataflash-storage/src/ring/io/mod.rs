//! The reads and writes of a ring, and the arithmetic that turns its block numbers into addresses.

mod cleanup;
mod maintain;
mod mount;
mod read;
mod write;

use dataflash_core::geometry::Geometry;

use super::volume::read_flash;
use super::{Bus, SmallResult, Volume, bisync};
use crate::Region;
use crate::encoding::record::Place;
use crate::ring::{Check, RingState};
use crate::volume::Reading;
use crate::volume::header::BlockHeader;

/// A ring's state together with the volume, borrowed for one call.
pub struct Ring<'a, B, G: Geometry> {
    pub volume: &'a mut Volume<B, G>,
    pub state: &'a mut RingState,
    pub region: Region,
}

#[bisync]
impl<B: Bus, G: Geometry> Ring<'_, B, G> {
    pub fn block_size(&self) -> u32 {
        self.volume.flash.block_size()
    }

    pub fn page_size(&self) -> u32 {
        self.volume.flash.page_size()
    }

    /// The number of blocks in the ring, including the dead block.
    pub fn blocks(&self) -> u32 {
        u32::from(self.state.sizes.0[self.region as usize]).max(1)
    }

    pub fn head(&self) -> u32 {
        self.state.end.block
    }

    pub fn oldest(&self) -> u32 {
        (self.head() + 2).saturating_sub(self.blocks())
    }

    /// The block that becomes dead when the next block is opened. There is none while the ring has unused blocks.
    pub fn next_dead_block(&self) -> Option<u32> {
        (self.head() + 2).checked_sub(self.blocks())
    }

    /// The bytes that still fit in the head block.
    pub fn room(&self) -> u32 {
        self.block_size() - self.state.write_offset
    }

    /// The offset at which a reader must stop in a live block.
    pub fn limit(&self, block: u32) -> u32 {
        if block == self.head() { self.state.end.offset } else { self.block_size() }
    }

    pub fn logical_block(&self, block: u32) -> u32 {
        self.state.sizes.place(self.region, block)
    }

    pub fn address(&self, place: Place) -> u32 {
        self.logical_block(place.block) * self.block_size() + place.offset
    }

    pub async fn read(&mut self, place: Place, bytes: &mut [u8], reading: Reading) -> SmallResult<(), B> {
        let address = self.address(place);
        read_flash(&mut self.volume.flash, address, bytes, reading).await
    }

    /// Reads the header at a block's position. It may be the header of another block that had this position.
    async fn header_at(&mut self, block: u32, reading: Reading) -> SmallResult<Option<BlockHeader>, B> {
        let header = self.volume.block_header(self.logical_block(block), reading).await?;
        let is_in_this_ring = |header: &BlockHeader| {
            header.region == self.region
                && header.sizes == self.state.sizes
                && header.block % self.blocks() == block % self.blocks()
        };
        Ok(header.filter(is_in_this_ring))
    }

    /// Reads the header of exactly this block. The result is `None` if that header is damaged or missing.
    pub async fn header(&mut self, block: u32) -> SmallResult<Option<BlockHeader>, B> {
        Ok(self.header_at(block, Reading::Confirmed).await?.filter(|header| header.block == block))
    }
}
