//! Verified writes and erases at fixed addresses.

use embedded_storage::nor_flash::ErrorType;

use super::super::{NorFlash, ReadNorFlash};
use super::{Bus, Chip, Result, bisync};
use crate::error::check_span;
use crate::geometry::{Fixed, Geometry};
use crate::part::feature::{E_SERIES, SECOND_BUFFER};
use crate::{Buffer, Error, Operation, Page};

const ONES: [u8; 66] = [0xFF; 66];

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Programs whole erased pages from a byte offset, and verifies them.
    pub async fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.wait().await?;
        let shape = self.shape();
        check_span(offset, data.len(), shape.capacity(), shape.page_size)?;
        let done = self.program_pages(offset / shape.page_size, data, false).await?;
        if done == data.len() { Ok(()) } else { Err(Error::WriteFailed) }
    }

    /// Erases exactly the pages from byte offset `from` up to `to`, with the fastest mix of
    /// page, block, sector and chip erases, and verifies them.
    pub async fn erase(&mut self, from: u32, to: u32) -> Result<(), B> {
        self.wait().await?;
        let shape = self.shape();
        let len = to.checked_sub(from).ok_or(Error::OutOfBounds)?;
        check_span(from, len as usize, shape.capacity(), shape.page_size)?;
        let (mut page, end) = (from / shape.page_size, to / shape.page_size);
        while page < end {
            let (operation, pages) = Operation::first_erase(self.part, shape, page, end);
            if !self.erase_pages(operation, page, pages).await? {
                return Err(Error::WriteFailed);
            }
            page += pages;
        }
        Ok(())
    }

    /// Runs an operation, and says whether the chip reports success.
    pub(in super::super) async fn attempt(&mut self, operation: Operation<'_>) -> Result<bool, B> {
        self.start(operation).await?;
        self.succeeded().await
    }

    async fn succeeded(&mut self) -> Result<bool, B> {
        match self.wait().await {
            Err(Error::WriteFailed) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Runs an erase of `count` pages from `first`, and says whether they are blank.
    pub(in super::super) async fn erase_pages(
        &mut self,
        operation: Operation<'_>,
        first: u32,
        count: u32,
    ) -> Result<bool, B> {
        self.start(operation).await?;
        // An E part verifies its own erase, once it is known to have taken the command.
        if self.seen_busy && self.part.has(E_SERIES) {
            return self.succeeded().await;
        }
        self.blank_buffer(0).await?;
        let mut blank = self.succeeded().await?;
        for page in first..first + count {
            blank = blank && self.compare(Buffer::One, Page(page)).await?;
        }
        Ok(blank)
    }

    /// Programs pages, loading each while the one before it programs. Returns the bytes that
    /// were verified before the first failure.
    pub(in super::super) async fn program_pages(
        &mut self,
        first: u32,
        data: &[u8],
        erase: bool,
    ) -> Result<usize, B> {
        let size = self.page_size() as usize;
        let (mut buffer, mut other) = (Buffer::One, Buffer::Two);
        let mut loaded = false;
        for (index, bytes) in data.chunks_exact(size).enumerate() {
            let page = Page(first + index as u32);
            if !loaded {
                self.write_buffer(buffer, 0, bytes).await?;
            }
            let operation = if erase { Operation::EraseAndProgram } else { Operation::Program };
            self.start(operation(buffer, page)).await?;
            let next =
                data.get((index + 1) * size..(index + 2) * size).filter(|_| self.part.has(SECOND_BUFFER));
            if let Some(next) = next {
                self.write_buffer(other, 0, next).await?;
            }
            // The compare proves that the page is the buffer. The last bytes show that the
            // buffer was not left stale by a frame that was lost or cut short.
            let tail = size - 8;
            let verified = self.succeeded().await?
                && self.compare(buffer, page).await?
                && self.holds(page.0 * size as u32 + tail as u32, &bytes[tail..]).await?;
            if !verified {
                return Ok(index * size);
            }
            loaded = next.is_some();
            if loaded {
                core::mem::swap(&mut buffer, &mut other);
            }
        }
        Ok(data.len())
    }

    /// Fills buffer 1 with FFh from `offset` on.
    pub(in super::super) async fn blank_buffer(&mut self, mut offset: u32) -> Result<(), B> {
        while offset < self.page_size() {
            let len = ONES.len().min((self.page_size() - offset) as usize);
            self.write_buffer(Buffer::One, offset, &ONES[..len]).await?;
            offset += len as u32;
        }
        Ok(())
    }

    /// Whether the array holds `expected` at `offset`.
    pub(in super::super) async fn holds(&mut self, mut offset: u32, expected: &[u8]) -> Result<bool, B> {
        let mut scratch = [0; ONES.len()];
        for chunk in expected.chunks(ONES.len()) {
            let found = &mut scratch[..chunk.len()];
            self.read(offset, found).await?;
            if found != chunk {
                return Ok(false);
            }
            offset += chunk.len() as u32;
        }
        Ok(true)
    }

    /// Whether `len` bytes at `offset` read as FFh.
    pub(in super::super) async fn is_blank(&mut self, mut offset: u32, len: u32) -> Result<bool, B> {
        let end = offset + len;
        while offset < end {
            let len = ONES.len().min((end - offset) as usize);
            if !self.holds(offset, &ONES[..len]).await? {
                return Ok(false);
            }
            offset += len as u32;
        }
        Ok(true)
    }
}

impl<B: Bus, G: Fixed> ErrorType for Chip<B, G> {
    type Error = Error<B::Error>;
}

#[bisync(AFIT)]
impl<B: Bus, G: Fixed> ReadNorFlash for Chip<B, G> {
    const READ_SIZE: usize = 1;

    async fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), B> {
        Chip::read(self, offset, bytes).await
    }

    fn capacity(&self) -> usize {
        Chip::capacity(self)
    }
}

/// Unguarded: see [what you owe the chip](Chip#what-you-owe-the-chip).
#[bisync(AFIT)]
impl<B: Bus, G: Fixed> NorFlash for Chip<B, G> {
    const WRITE_SIZE: usize = G::PAGE_SIZE;
    const ERASE_SIZE: usize = G::PAGE_SIZE;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), B> {
        Chip::erase(self, from, to).await
    }

    async fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), B> {
        Chip::write(self, offset, bytes).await
    }
}
