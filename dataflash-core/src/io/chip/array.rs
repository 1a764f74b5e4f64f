//! Verified writes and erases at fixed addresses.

use embedded_storage::nor_flash::ErrorType;

use super::super::{NorFlash, ReadNorFlash};
use super::{Bus, Chip, Result, bisync};
use crate::error::check_span;
use crate::geometry::{Fixed, Geometry};
use crate::part::feature::{E_SERIES, SECOND_BUFFER};
use crate::{Buffer, Error, Operation, Page};

const ONES: [u8; 88] = [0xFF; 88];
/// After the first, so that two can agree although two others were wrong.
const MORE_READINGS: u32 = 5;

/// The index of the last byte of each frame that `len` bytes are sent in.
fn frame_ends(len: usize, frame: usize) -> impl Iterator<Item = usize> {
    let frame = frame.min(len);
    (1..=len.div_ceil(frame)).map(move |count| len.min(count * frame) - 1)
}

/// Whole pages on their way to the chip.
pub(in super::super) struct Run<'a> {
    /// The pages that are still to be programmed.
    pub data: &'a [u8],
    /// Erase each page first.
    pub erase: bool,
    /// Verify by reading each page over the bus, instead of by a compare inside the chip.
    pub read_back: bool,
    /// The chip's staged buffer, if it still has one, holds the first of them.
    ahead: bool,
}

impl<'a> Run<'a> {
    pub fn new(data: &'a [u8], read_back: bool) -> Self {
        Self { data, erase: false, read_back, ahead: false }
    }
}

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Programs whole erased pages from a byte offset, and verifies them.
    pub async fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.wait().await?;
        let shape = self.shape();
        check_span(offset, data.len(), shape.capacity(), shape.page_size)?;
        let pages = data.len() as u32 / shape.page_size;
        let done = self.program_pages(offset / shape.page_size, pages, &mut Run::new(data, false)).await?;
        if done == pages { Ok(()) } else { Err(Error::WriteFailed) }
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

    /// Programs `count` pages of `run`, loading each while the one before it programs. Returns
    /// the pages that were verified before the first failure.
    pub(in super::super) async fn program_pages(
        &mut self,
        first: u32,
        count: u32,
        run: &mut Run<'_>,
    ) -> Result<u32, B> {
        let size = self.page_size() as usize;
        for index in 0..count {
            let (page, (bytes, rest)) = (Page(first + index), run.data.split_at(size));
            // Any use of a buffer since it was loaded, such as for a record, ends the claim.
            let staged = self.staged.take().filter(|_| core::mem::take(&mut run.ahead));
            let buffer = staged.unwrap_or(Buffer::One);
            if staged.is_none() {
                self.load(buffer, bytes).await?;
            }
            let operation = if run.erase { Operation::EraseAndProgram } else { Operation::Program };
            self.start(operation(buffer, page)).await?;
            let other = if buffer == Buffer::One { Buffer::Two } else { Buffer::One };
            let next = rest.get(..size).filter(|_| self.part.has(SECOND_BUFFER));
            if let Some(next) = next {
                self.load(other, next).await?;
            }
            let address = page.0 * size as u32;
            let verified = self.succeeded().await?
                && if run.read_back {
                    self.holds(address, bytes).await?
                } else {
                    self.compare(buffer, page).await? && self.has_frame_ends(address, bytes).await?
                };
            if !verified {
                return Ok(index);
            }
            self.staged = next.map(|_| other);
            (run.data, run.ahead) = (rest, true);
        }
        Ok(count)
    }

    /// A compare only proves that the page is the buffer. So the last byte of each frame is first
    /// made wrong, and stays wrong if that frame is lost or cut short.
    async fn load(&mut self, buffer: Buffer, bytes: &[u8]) -> Result<(), B> {
        for last in frame_ends(bytes.len(), self.max_transfer()) {
            self.write_buffer(buffer, last as u32, &[!bytes[last]]).await?;
        }
        self.write_buffer(buffer, 0, bytes).await
    }

    async fn has_frame_ends(&mut self, address: u32, bytes: &[u8]) -> Result<bool, B> {
        for last in frame_ends(bytes.len(), self.max_transfer()) {
            if !self.holds(address + last as u32, &bytes[last..=last]).await? {
                return Ok(false);
            }
        }
        Ok(true)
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

    /// Reads `data`, which was just read from `offset`, until two readings agree. Those of a torn
    /// page may never do so.
    pub(in super::super) async fn confirm_read(&mut self, mut offset: u32, data: &mut [u8]) -> Result<(), B> {
        let mut scratch = [0; ONES.len()];
        for chunk in data.chunks_mut(ONES.len()) {
            let again = &mut scratch[..chunk.len()];
            for _ in 0..MORE_READINGS {
                self.read(offset, again).await?;
                if again == chunk {
                    break;
                }
                chunk.copy_from_slice(again);
            }
            offset += chunk.len() as u32;
        }
        Ok(())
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
