//! Verified writes and erases at fixed addresses.

use embedded_storage::nor_flash::ErrorType;

use super::{Bus, Cells, Check, Chip, NorFlash, Outcome, PageRun, ReadNorFlash, Result, bisync};
use crate::error::check_span;
use crate::geometry::{Fixed, Geometry};
use crate::{Error, Operation, Page};

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Programs whole erased pages from a byte offset, and verifies them.
    pub async fn write(&mut self, offset: u32, data: &[u8]) -> Result<(), B> {
        self.wait().await?;
        let shape = self.shape();
        check_span(offset, data.len(), shape.capacity(), shape.page_size)?;
        let pages = data.len() as u32 / shape.page_size;
        let (first, mut run) = (Page(offset / shape.page_size), PageRun::new(data, Check::Compare));
        self.permit(pages);
        let outcome = self.program_pages(first, pages, Cells::Erased, &mut run).await?;
        if outcome == Outcome::Done { Ok(()) } else { Err(Error::WriteFailed) }
    }

    /// Erases exactly the pages from byte offset `from` up to `to`, with the fastest mix of
    /// page, block, sector and chip erases, and verifies them.
    pub async fn erase(&mut self, from: u32, to: u32) -> Result<(), B> {
        self.wait().await?;
        let shape = self.shape();
        let len = to.checked_sub(from).ok_or(Error::OutOfBounds)?;
        check_span(from, len as usize, shape.capacity(), shape.page_size)?;
        let outcome = self.erase_range(Page(from / shape.page_size), Page(to / shape.page_size)).await?;
        if outcome == Outcome::Done { Ok(()) } else { Err(Error::WriteFailed) }
    }

    pub(crate) async fn erase_range(&mut self, Page(mut page): Page, Page(end): Page) -> Result<Outcome, B> {
        while page < end {
            let (operation, pages) = Operation::first_erase(self.part, self.shape(), page, end);
            if let failed @ Outcome::FailedAt(_) = self.erase_uncounted(operation, Page(page), pages).await? {
                return Ok(failed);
            }
            page += pages;
        }
        Ok(Outcome::Done)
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
