//! ekv's own flash trait, on a `NorFlash`.

use ekv::flash::PageID;
use embedded_storage_async::nor_flash::NorFlash;

/// The first so many erase blocks of a flash, as ekv's pages.
pub struct EkvPages<F>(pub F, pub usize);

fn address<F: NorFlash>(page: PageID, offset: usize) -> u32 {
    assert_eq!(ekv::config::PAGE_SIZE, F::ERASE_SIZE, "set EKV_PAGE_SIZE");
    (page.index() * F::ERASE_SIZE + offset) as u32
}

impl<F: NorFlash> ekv::flash::Flash for EkvPages<F> {
    type Error = F::Error;

    fn page_count(&self) -> usize {
        self.1
    }

    async fn erase(&mut self, page: PageID) -> Result<(), F::Error> {
        self.0.erase(address::<F>(page, 0), address::<F>(page, F::ERASE_SIZE)).await
    }

    async fn read(&mut self, page: PageID, offset: usize, data: &mut [u8]) -> Result<(), F::Error> {
        self.0.read(address::<F>(page, offset), data).await
    }

    async fn write(&mut self, page: PageID, offset: usize, data: &[u8]) -> Result<(), F::Error> {
        self.0.write(address::<F>(page, offset), data).await
    }
}
