//! A ring of blocks that holds transactions of records. The store and the log are both one.
//!
//! The newest block is the head. The block after it is dead, and is erased to become the next
//! head. A transaction lies within one block, and a block counts once its first one commits.

mod ahead;
mod mount;
mod read;
mod remains;
mod write;

pub use ahead::SHORTEST_EXPECTED;
pub use mount::Loaded;
pub use read::Check;
pub use write::{Piece, Writer};

use dataflash_core::geometry::Geometry;

use super::volume::read_flash;
use super::{Attempt, Bus, Volume, bisync};
use crate::Region;
use crate::encoding::record::Place;
use crate::volume::Reading;
use crate::volume::header::BlockHeader;
use crate::volume::layout::Sizes;

/// What is remembered of a ring between calls.
pub struct RingState {
    sizes: Sizes,
    /// The fields below match the chip. Cleared for the length of each change, so that after an
    /// error or a dropped future they are read again.
    pub loaded: bool,
    /// The head block, and the end of its last transaction.
    pub end: Place,
    /// Where in the head block the next transaction goes.
    free: u32,
    /// The head block holds the remains of a transaction beyond `end`.
    torn: bool,
    /// The head block's header must be written again.
    headless: bool,
    /// In a log: only the remains in the next block show that numbers have been skipped.
    skips_numbers: bool,
    /// The longest transaction of late, up to a page. Zero if there has been none since the mount.
    longest: u32,
    /// In a store: the last record only fills a transaction that `maintain` made.
    pub ends_in_filler: bool,
    /// Something can have become stale since `purge` last looked.
    pub has_changed: bool,
    /// The last load dropped a transaction.
    pub rolled_back: bool,
    /// In a log: no record of the head block has a lower sequence number.
    pub base: u64,
    /// In a log: the next sequence number.
    pub next: u64,
    /// In a log: the records below this number are discarded.
    pub mark: u64,
}

impl RingState {
    pub const NEW: Self = Self {
        sizes: Sizes([0; 3]),
        loaded: false,
        end: Place { block: 0, offset: 0 },
        free: 0,
        torn: false,
        headless: false,
        skips_numbers: false,
        longest: 0,
        ends_in_filler: false,
        has_changed: false,
        rolled_back: false,
        base: 0,
        next: 0,
        mark: 0,
    };
}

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

    /// The blocks of the ring, the dead one included.
    pub fn blocks(&self) -> u32 {
        u32::from(self.state.sizes.0[self.region as usize]).max(1)
    }

    pub fn head(&self) -> u32 {
        self.state.end.block
    }

    pub fn oldest(&self) -> u32 {
        (self.head() + 2).saturating_sub(self.blocks())
    }

    /// The block that dies when the next one is opened.
    pub fn victim(&self) -> Option<u32> {
        (self.head() + 2).checked_sub(self.blocks())
    }

    /// The bytes that still fit in the head block.
    pub fn room(&self) -> u32 {
        self.block_size() - self.state.free
    }

    /// Where a live block's records end at the latest.
    pub fn limit(&self, block: u32) -> u32 {
        if block == self.head() { self.state.end.offset } else { self.block_size() }
    }

    pub fn logical_block(&self, block: u32) -> u32 {
        self.state.sizes.place(self.region, block)
    }

    pub fn address(&self, place: Place) -> u32 {
        self.logical_block(place.block) * self.block_size() + place.offset
    }

    pub async fn read(&mut self, place: Place, bytes: &mut [u8], reading: Reading) -> Attempt<(), B> {
        let address = self.address(place);
        read_flash(&mut self.volume.flash, address, bytes, reading).await
    }

    /// The header at a block's position, from whichever lap wrote it.
    async fn header_at(&mut self, block: u32, reading: Reading) -> Attempt<Option<BlockHeader>, B> {
        let header = self.volume.block_header(self.logical_block(block), reading).await?;
        let ours = |header: &BlockHeader| {
            header.region == self.region
                && header.sizes == self.state.sizes
                && header.block % self.blocks() == block % self.blocks()
        };
        Ok(header.filter(ours))
    }

    /// The header of exactly this block, unless it is damaged.
    pub async fn header(&mut self, block: u32) -> Attempt<Option<BlockHeader>, B> {
        Ok(self.header_at(block, Reading::Confirmed).await?.filter(|header| header.block == block))
    }
}
