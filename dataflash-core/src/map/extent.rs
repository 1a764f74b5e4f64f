//! Where the data, the spares and the journal lie.

use crate::geometry::{BLOCK_PAGES, Shape};

/// The journal gets one block in `JOURNAL_SHARE`, and the spares get one in `SPARE_SHARE`. Each gets at least
/// [`FEWEST`] blocks.
const JOURNAL_SHARE: u32 = 32;
const SPARE_SHARE: u32 = 64;
const FEWEST: u32 = 4;
/// The most journal blocks that may share a sector with data.
const MOST_BESIDE_DATA: u32 = 16;

/// A block of the chip, counted from the start of the volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Physical(pub u16);

/// A volume: whole sectors holding data blocks, then spares, then the journal.
#[derive(Clone, Copy, Debug)]
pub struct Extent {
    pub first_sector: u8,
    pub sectors: u8,
    /// The base-2 logarithm of the number of blocks in a sector.
    sector_shift: u8,
    pub page_size: u16,
    pub data_blocks: u16,
    /// The number of rows in the map: one for each data block and each spare.
    pub slots: u16,
    pub journal_blocks: u16,
}

impl Extent {
    pub const EMPTY: Self = Self {
        first_sector: 0,
        sectors: 0,
        sector_shift: 0,
        page_size: 0,
        data_blocks: 0,
        slots: 0,
        journal_blocks: 0,
    };

    pub const fn new(shape: Shape, sectors: Option<(u8, u8)>) -> Option<Self> {
        let (start, end) = match sectors {
            Some(range) => range,
            None => (0, shape.sectors() as u8),
        };
        if start >= end || end as u32 > shape.sectors() {
            return None;
        }
        let sector_blocks = shape.sector_pages / BLOCK_PAGES;
        let blocks = (end - start) as u32 * sector_blocks;
        let journal = match blocks / JOURNAL_SHARE {
            0..FEWEST => FEWEST,
            share @ FEWEST..=MOST_BESIDE_DATA => share,
            // A long journal takes so many records for a lap that writes to data in the same sector would age
            // its pages past the limit. It therefore gets whole sectors.
            share => share.next_multiple_of(sector_blocks),
        };
        let spares = if blocks / SPARE_SHARE < FEWEST { FEWEST } else { blocks / SPARE_SHARE };
        Some(Self {
            first_sector: start,
            sectors: end - start,
            sector_shift: sector_blocks.trailing_zeros() as u8,
            page_size: shape.page_size as u16,
            data_blocks: (blocks - journal - spares) as u16,
            slots: (blocks - journal) as u16,
            journal_blocks: journal as u16,
        })
    }

    pub const fn block_size(&self) -> u32 {
        self.page_size as u32 * BLOCK_PAGES
    }

    pub const fn capacity(&self) -> u32 {
        self.data_blocks as u32 * self.block_size()
    }

    pub const fn sector_blocks(&self) -> u32 {
        1 << self.sector_shift
    }

    /// The sector of a block, counted from the start of the volume.
    pub const fn sector_of(&self, block: Physical) -> usize {
        (block.0 >> self.sector_shift) as usize
    }

    /// The chip's page number at which a block starts.
    pub const fn first_page(&self, block: Physical) -> u32 {
        (self.first_sector as u32 * self.sector_blocks() + block.0 as u32) * BLOCK_PAGES
    }

    pub const fn journal_pages(&self) -> u16 {
        self.journal_blocks * BLOCK_PAGES as u16
    }

    /// The journal runs down from the volume's last page, so that it can be found without knowing
    /// where the volume starts.
    pub const fn journal_page(&self, index: u16) -> u32 {
        self.first_page(Physical(self.slots + self.journal_blocks)) - 1 - index as u32
    }

    pub const fn journal_block(&self, index: u16) -> Physical {
        Physical(self.slots + self.journal_blocks - 1 - index / BLOCK_PAGES as u16)
    }
}
