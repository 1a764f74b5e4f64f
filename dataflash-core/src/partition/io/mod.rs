//! Reading, writing and erasing a partition.

mod writer;

pub use writer::PartitionWriter;

use core::ops::Range;

use embedded_storage::nor_flash::ErrorType;

use super::chip::{Cells, Outcome, TRIES};
use super::{Bus, Chip, DataFlash, NorFlash, ReadNorFlash, Result, bisync};
use crate::error::check_span;
use crate::geometry::{BLOCK_PAGES, Fixed, Geometry};
use crate::partition::used_bytes;
use crate::{Block, Error, Operation, Page};

/// The driver through which a [`Partition`] reaches the chip. It can be a [`Chip`], a [`DataFlash`] or the
/// `Storage` of `dataflash-storage`, either owned or borrowed.
#[allow(async_fn_in_trait)]
#[bisync(AFIT)]
pub trait PartitionHost {
    /// The chip's bus.
    type Bus: Bus;
    /// The chip's geometry.
    type Geometry: Geometry;

    /// Returns the chip, or [`Error::InsideVolume`] if one of these sectors belongs to a volume.
    async fn chip_for(
        &mut self,
        sectors: Range<u8>,
    ) -> Result<&mut Chip<Self::Bus, Self::Geometry>, Self::Bus>;
}

/// A bare chip knows of no volume.
#[bisync(AFIT)]
impl<B: Bus, G: Geometry> PartitionHost for Chip<B, G> {
    type Bus = B;
    type Geometry = G;

    async fn chip_for(&mut self, _: Range<u8>) -> Result<&mut Self, B> {
        Ok(self)
    }
}

#[bisync(AFIT)]
impl<B: Bus, G: Geometry> PartitionHost for DataFlash<B, G> {
    type Bus = B;
    type Geometry = G;

    async fn chip_for(&mut self, sectors: Range<u8>) -> Result<&mut Chip<B, G>, B> {
        let overlaps = |(start, end)| sectors.start < end && start < sectors.end;
        if self.configured_sectors().is_none_or(overlaps) {
            return Err(Error::InsideVolume);
        }
        match self.mount().await {
            Err(Error::WrongSectors { start, end }) if overlaps((start, end)) => Err(Error::InsideVolume),
            // The partition must work even if the volume cannot be mounted, because a firmware update may be
            // what repairs the device.
            Ok(()) | Err(Error::WrongSectors { .. } | Error::JournalDamaged | Error::NewerFormat { .. }) => {
                Ok(self.chip())
            }
            Err(error) => Err(error),
        }
    }
}

#[bisync(AFIT)]
impl<H: PartitionHost> PartitionHost for &mut H {
    type Bus = H::Bus;
    type Geometry = H::Geometry;

    async fn chip_for(&mut self, sectors: Range<u8>) -> Result<&mut Chip<H::Bus, H::Geometry>, H::Bus> {
        H::chip_for(self, sectors).await
    }
}

/// Whole sectors at fixed addresses, as a `NorFlash` whose sizes are powers of two.
///
/// A partition uses 512 bytes of a 528-byte page, so it writes 512 bytes and erases 4096 bytes at a time.
/// With 264-byte pages, those sizes are 256 and 2048. Each write and erase is verified, and is repeated once
/// if it fails. Each read is repeated until two readings agree.
///
/// # What you owe the chip
///
/// A partition never moves data. A page that fails therefore gives [`Error::WriteFailed`], and you must keep
/// the rewrite rule yourself.
///
/// A slot for firmware updates keeps the rule, because each update rewrites all pages that are read later.
/// Give any data that outlives updates, such as a factory image, sectors of its own. Writes to the volume do
/// not age a partition, and writes to a partition do not age the volume.
pub struct Partition<H> {
    host: H,
    sectors: Range<u8>,
    /// The pages that this value has erased and not written since. Any other page may be torn.
    erased: Range<u32>,
}

#[bisync]
impl<H: PartitionHost> Partition<H> {
    /// Creates a partition on `sectors`. This does not use the bus. If one of the sectors is in the host's
    /// volume, each later call gives [`Error::InsideVolume`]. Sectors 0a and 0b together count as sector 0.
    pub const fn new(host: H, sectors: Range<u8>) -> Self {
        Self { host, sectors, erased: 0..0 }
    }

    /// Returns the host. You can use it, or put it to sleep, between any two calls.
    pub fn host(&mut self) -> &mut H {
        &mut self.host
    }

    /// Gives back the host.
    pub fn release(self) -> H {
        self.host
    }

    /// Checks that `len` bytes at `offset` fit in the partition, and returns the number of bytes that are
    /// used of each page.
    pub(super) async fn write_size_for(&mut self, offset: u32, len: usize) -> Result<u32, H::Bus> {
        locate(&mut self.host, &self.sectors, offset, len, 0).await.map(|(_, _, size)| size)
    }

    /// Reads bytes at any offset.
    pub async fn read(&mut self, mut offset: u32, mut data: &mut [u8]) -> Result<(), H::Bus> {
        let (chip, first, size) = locate(&mut self.host, &self.sectors, offset, data.len(), 0).await?;
        let mut address = first * chip.page_size();
        while !data.is_empty() {
            let within = offset % size;
            let (chunk, rest) = data.split_at_mut(data.len().min((size - within) as usize));
            chip.read_confirmed(address + within, chunk).await?;
            (address, offset, data) = (address + chip.page_size(), 0, rest);
        }
        Ok(())
    }

    /// Writes whole pages.
    ///
    /// The write is quickest if it fills the pages of the last [`erase`](Self::erase) in order. Any other
    /// page is erased on its own first, which takes four times as long.
    pub async fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), H::Bus> {
        let (chip, first, size) = locate(&mut self.host, &self.sectors, offset, data.len(), 1).await?;
        'pages: for (page, bytes) in (first..).zip(data.chunks(size as usize)) {
            let mut cells = Cells::Unknown;
            if self.erased.contains(&page) {
                (cells, self.erased.start) = (Cells::Erased, page + 1);
            }
            for _ in 0..TRIES {
                chip.permit(2);
                if chip.write_page(Page(page), cells, bytes).await? == Outcome::Done {
                    continue 'pages;
                }
                cells = Cells::Unknown;
            }
            return Err(Error::WriteFailed);
        }
        Ok(())
    }

    /// Erases the whole blocks from offset `from` up to `to`.
    pub async fn erase(&mut self, from: u32, to: u32) -> Result<(), H::Bus> {
        let len = to.checked_sub(from).ok_or(Error::OutOfBounds)?;
        let (chip, first, size) =
            locate(&mut self.host, &self.sectors, from, len as usize, BLOCK_PAGES).await?;
        self.erased = first..first;
        while self.erased.end < first + len / size {
            let (page, mut tries) = (self.erased.end, 0);
            let erase = Operation::EraseBlock(Block(page / BLOCK_PAGES));
            while chip.erase_uncounted(erase, Page(page), BLOCK_PAGES).await? != Outcome::Done {
                tries += 1;
                if tries == TRIES {
                    return Err(Error::WriteFailed);
                }
            }
            self.erased.end += BLOCK_PAGES;
        }
        Ok(())
    }
}

/// The chip, the page in which a span starts, and the bytes that are used of each page.
type Located<'a, B, G> = (&'a mut Chip<B, G>, u32, u32);

/// Checks that a span lies in the partition and is aligned to `pages` pages, and finds it on the chip.
#[bisync]
async fn locate<'a, H: PartitionHost>(
    host: &'a mut H,
    sectors: &Range<u8>,
    offset: u32,
    len: usize,
    pages: u32,
) -> Result<Located<'a, H::Bus, H::Geometry>, H::Bus> {
    let chip = host.chip_for(sectors.clone()).await?;
    if chip.capacity() == 0 {
        // With `Any`, only the chip knows its size.
        chip.identify().await?;
    }
    let shape = chip.shape();
    if u32::from(sectors.end) > shape.sectors() {
        return Err(Error::OutOfBounds);
    }
    let size = used_bytes(shape.page_size);
    check_span(offset, len, sectors.len() as u32 * shape.sector_pages * size, (pages * size).max(1))?;
    Ok((chip, u32::from(sectors.start) * shape.sector_pages + offset / size, size))
}

impl<H: PartitionHost<Geometry: Fixed>> ErrorType for Partition<H> {
    type Error = Error<<H::Bus as Bus>::Error>;
}

#[bisync(AFIT)]
impl<G: Fixed, H: PartitionHost<Geometry = G>> ReadNorFlash for Partition<H> {
    const READ_SIZE: usize = 1;

    async fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), H::Bus> {
        Partition::read(self, offset, bytes).await
    }

    fn capacity(&self) -> usize {
        G::SHAPE.map_or(0, |shape| self.sectors.len() * shape.sector_pages as usize * Self::WRITE_SIZE)
    }
}

#[bisync(AFIT)]
impl<G: Fixed, H: PartitionHost<Geometry = G>> NorFlash for Partition<H> {
    const WRITE_SIZE: usize = used_bytes(G::PAGE_SIZE as u32) as usize;
    const ERASE_SIZE: usize = Self::WRITE_SIZE * BLOCK_PAGES as usize;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), H::Bus> {
        Partition::erase(self, from, to).await
    }

    async fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), H::Bus> {
        Partition::write(self, offset, bytes).await
    }
}
