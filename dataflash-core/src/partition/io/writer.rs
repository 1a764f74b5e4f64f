//! Filling a partition from pieces of any size.

use super::{Partition, PartitionHost, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};

/// Fills a [`Partition`] from its start, with pieces of any size. It erases each block when it gets there.
///
/// It keeps up to a page in RAM, so call [`finish`](Self::finish) after the last piece.
pub struct PartitionWriter<H: PartitionHost> {
    partition: Partition<H>,
    /// The bytes on the chip, and those in `page` behind them.
    written: u32,
    buffered: u32,
    page: <H::Geometry as Geometry>::Page,
}

#[bisync]
impl<H: PartitionHost> PartitionWriter<H> {
    /// Nothing is sent yet.
    pub const fn new(partition: Partition<H>) -> Self {
        Self { partition, written: 0, buffered: 0, page: H::Geometry::ZERO_PAGE }
    }

    /// The bytes that have been taken. After an error or a dropped future, go on from here.
    pub fn position(&self) -> u32 {
        self.written + self.buffered
    }

    /// Takes all of `bytes`. If they would not fit, it takes none, and gives
    /// [`Error::OutOfBounds`](crate::Error::OutOfBounds).
    pub async fn write(&mut self, mut bytes: &[u8]) -> Result<(), H::Bus> {
        let size = self.partition.write_size_for(self.position(), bytes.len()).await?;
        while !bytes.is_empty() {
            if self.buffered == size {
                self.write_page(size).await?;
                (self.written, self.buffered) = (self.written + size, 0);
            }
            let (piece, rest) = bytes.split_at(bytes.len().min((size - self.buffered) as usize));
            self.page.as_mut()[self.buffered as usize..][..piece.len()].copy_from_slice(piece);
            (self.buffered, bytes) = (self.buffered + piece.len() as u32, rest);
        }
        Ok(())
    }

    /// Writes the last page, padded with FFh. It can be repeated.
    pub async fn finish(&mut self) -> Result<(), H::Bus> {
        let size = self.partition.write_size_for(0, 0).await?;
        if self.buffered == 0 { Ok(()) } else { self.write_page(size).await }
    }

    /// The partition, and through it the host, which can be used between any two calls.
    pub fn partition(&mut self) -> &mut Partition<H> {
        &mut self.partition
    }

    /// Gives back the partition. Bytes that came after the last [`finish`](Self::finish) may be lost.
    pub fn release(self) -> Partition<H> {
        self.partition
    }

    async fn write_page(&mut self, size: u32) -> Result<(), H::Bus> {
        if self.written.is_multiple_of(size * BLOCK_PAGES) {
            self.partition.erase(self.written, self.written + size * BLOCK_PAGES).await?;
        }
        let page = &mut self.page.as_mut()[..size as usize];
        page[self.buffered as usize..].fill(0xFF);
        self.partition.write(self.written, page).await
    }
}
