//! The `Volume` type, which holds what the regions share: the driver, one page of RAM, and the layout.

mod format;
mod layout_check;
mod page_mode;
mod rearrange;
mod superblocks;

use core::ops::Range;

use dataflash_core::geometry::Geometry;

use super::{Bus, DataFlash, SmallResult, bisync};
use crate::encoding::record::BLOCK_HEADER_SIZE;
use crate::small_error::SmallError;
use crate::volume::Reading;
use crate::volume::header::{BlockHeader, VERSION};
use crate::volume::layout::Sizes;
use crate::{Layout, Region};

pub(crate) struct Volume<B, G: Geometry> {
    pub flash: DataFlash<B, G>,
    pub page: G::Page,
    pub layout: Layout,
    /// The sizes of the regions, once the layout is known to match the chip.
    sizes: Option<Sizes>,
}

#[bisync]
pub async fn read_flash<B: Bus, G: Geometry>(
    flash: &mut DataFlash<B, G>,
    offset: u32,
    bytes: &mut [u8],
    reading: Reading,
) -> SmallResult<(), B> {
    Ok(match reading {
        Reading::Once => flash.read(offset, bytes).await,
        Reading::Confirmed => flash.read_confirmed(offset, bytes).await,
    }?)
}

#[bisync]
impl<B: Bus, G: Geometry> Volume<B, G> {
    pub const fn new(flash: DataFlash<B, G>, layout: Layout) -> Self {
        Self { flash, page: G::ZERO_PAGE, layout, sizes: None }
    }

    pub fn set_layout(&mut self, layout: Layout) {
        (self.layout, self.sizes) = (layout, None);
    }

    /// Returns the sizes of the regions. The first call checks the layout against the chip. Nothing is written.
    pub async fn open(&mut self) -> SmallResult<Sizes, B> {
        if let Some(sizes) = self.sizes {
            return Ok(sizes);
        }
        let sizes = self.close().await?;
        self.check_page_mode(sizes).await?;
        match self.stored_sizes().await? {
            Some(stored) if stored != sizes => return Err(SmallError::LayoutMismatch),
            Some(_) => {}
            None => self.check_without_header(sizes).await?,
        }
        self.sizes = Some(sizes);
        Ok(sizes)
    }

    /// Makes the next use check the layout again, and returns the sizes that were asked for.
    pub async fn close(&mut self) -> SmallResult<Sizes, B> {
        self.sizes = None;
        self.wanted_sizes().await
    }

    pub async fn wanted_sizes(&mut self) -> SmallResult<Sizes, B> {
        let blocks = self.total_blocks().await?;
        self.layout.fit(blocks).ok_or(SmallError::BadLayout { blocks: blocks as u16 })
    }

    /// The logical blocks of a region that must exist. If its format was interrupted, that is finished first.
    pub async fn blocks(&mut self, region: Region) -> SmallResult<Range<u32>, B> {
        let blocks = self.open().await?.blocks(region);
        if self.job().await?.formats(region) {
            self.finish_format().await?;
        }
        if blocks.is_empty() { Err(SmallError::NoRegion(region)) } else { Ok(blocks) }
    }

    /// Opens the regions with these sizes, whatever the layout is.
    pub fn open_as(&mut self, sizes: Option<Sizes>) {
        self.sizes = sizes;
    }

    pub fn is_open_as(&self, sizes: Sizes) -> bool {
        self.sizes == Some(sizes)
    }

    /// Whether a region holds no more than the pages that an interrupted format leaves.
    pub async fn is_blank(&mut self, region: Region, blocks: Range<u32>) -> SmallResult<bool, B> {
        // A format's first write creates the journal. So a chip without a journal cannot have pages from an
        // interrupted format.
        let torn = if region == Region::Files { 2 } else { 1 } * u32::from(self.flash.has_journal().await?);
        let formatted = blocks.start + torn;
        let (page_size, block_size) = (self.flash.page_size(), self.flash.block_size());
        for block in blocks {
            for page in u32::from(block < formatted)..block_size / page_size {
                if !self.starts_blank(block * block_size + page * page_size).await? {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    pub async fn read(&mut self, offset: u32, bytes: &mut [u8]) -> SmallResult<(), B> {
        Ok(self.flash.read_confirmed(offset, bytes).await?)
    }

    /// Whether a page starts with blank bytes. Proving that every page is blank would take seconds. Data from other
    /// firmware fills many pages, so two short readings of each page are enough to notice it.
    async fn starts_blank(&mut self, offset: u32) -> SmallResult<bool, B> {
        let mut bytes = [0; 16];
        for _ in 0..2 {
            self.flash.read(offset, &mut bytes).await?;
            if bytes != [0xFF; 16] {
                self.read(offset, &mut bytes).await?;
                break;
            }
        }
        Ok(bytes == [0xFF; 16])
    }

    /// The header of a block. A poor contact can hide it, unless `reading` is confirmed.
    pub async fn block_header(
        &mut self,
        block: u32,
        reading: Reading,
    ) -> SmallResult<Option<BlockHeader>, B> {
        let mut bytes = [0; BLOCK_HEADER_SIZE as usize];
        let address = block * self.flash.block_size();
        self.flash.read(address, &mut bytes).await?;
        let mut header = BlockHeader::decode(&bytes);
        if header.is_none() {
            // Most blocks do not belong to a ring. Reading only the magic bytes again is the quickest way to
            // confirm that.
            let mut magic = [0; 2];
            read_flash(&mut self.flash, address, &mut magic, reading).await?;
            let wrong_bits = u16::from_le_bytes(magic) ^ u16::from_le_bytes(*b"DF");
            if wrong_bits.count_ones() <= 1 || magic != bytes[..2] {
                self.read(address, &mut bytes).await?;
                header = BlockHeader::decode(&bytes).or_else(|| BlockHeader::mend(&mut bytes));
            }
        }
        match header {
            Some(BlockHeader { version, .. }) if version != VERSION => {
                Err(SmallError::NewerFormat { version })
            }
            header => Ok(header),
        }
    }

    async fn total_blocks(&mut self) -> SmallResult<u32, B> {
        self.flash.mount().await?;
        Ok(self.flash.capacity() as u32 / self.flash.block_size())
    }
}
