//! Filling a partition from pieces of any size.

use super::{Partition, PartitionHost, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};

/// Fills a [`Partition`] from its start, with pieces of any size. It erases each block when it gets there.
///
/// The writer keeps up to a page in RAM, so call [`finish`](Self::finish) after the last piece.
pub struct PartitionWriter<H: PartitionHost> {
    partition: Partition<H>,
    /// The number of bytes that are on the chip.
    written: u32,
    /// The number of further bytes that wait in `page`.
    buffered: u32,
    page: <H::Geometry as Geometry>::Page,
}

#[bisync]
impl<H: PartitionHost> PartitionWriter<H> {
    /// Creates a writer at the start of `partition`. This does not use the bus.
    pub const fn new(partition: Partition<H>) -> Self {
        Self { partition, written: 0, buffered: 0, page: H::Geometry::ZERO_PAGE }
    }

    /// The number of bytes that the writer has accepted. After an error or a dropped future, continue from
    /// this position.
    pub fn position(&self) -> u32 {
        self.written + self.buffered
    }

    /// Appends all of `bytes`. If they do not fit, this appends none of them, and gives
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

    /// Writes the last page, padded with FFh. You can safely repeat this call.
    pub async fn finish(&mut self) -> Result<(), H::Bus> {
        let size = self.partition.write_size_for(0, 0).await?;
        if self.buffered == 0 { Ok(()) } else { self.write_page(size).await }
    }

    /// Returns the partition. You can use it and its host between any two calls.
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
