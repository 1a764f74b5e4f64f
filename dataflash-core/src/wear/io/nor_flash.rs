//! The embedded-storage traits, in pages and in bytes.

use embedded_storage::nor_flash::ErrorType;

use super::{Bus, DataFlash, NorFlash, ReadNorFlash, Result, bisync};
use crate::Error;
use crate::geometry::{Fixed, Geometry};

/// A [`DataFlash`] as a `NorFlash` with a `WRITE_SIZE` of one byte, from [`DataFlash::bytes`].
///
/// This type is not a `MultiwriteNorFlash`, because no datasheet allows the same byte to be programmed twice.
pub struct Bytes<'a, B, G: Geometry>(&'a mut DataFlash<B, G>);

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Returns the volume as a `NorFlash` that [writes single bytes](Self::write_bytes). A D part gives
    /// [`Error::Unsupported`].
    pub async fn bytes(&mut self) -> Result<Bytes<'_, B, G>, B> {
        self.mount().await?;
        if self.chip.part().has_byte_writes() { Ok(Bytes(self)) } else { Err(Error::Unsupported) }
    }
}

impl<B: Bus, G: Fixed> ErrorType for DataFlash<B, G> {
    type Error = Error<B::Error>;
}

#[bisync(AFIT)]
impl<B: Bus, G: Fixed> ReadNorFlash for DataFlash<B, G> {
    const READ_SIZE: usize = 1;

    async fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), B> {
        DataFlash::read(self, offset, bytes).await
    }

    fn capacity(&self) -> usize {
        DataFlash::capacity(self)
    }
}

#[bisync(AFIT)]
impl<B: Bus, G: Fixed> NorFlash for DataFlash<B, G> {
    const WRITE_SIZE: usize = G::PAGE_SIZE;
    const ERASE_SIZE: usize = G::BLOCK_SIZE;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), B> {
        DataFlash::erase(self, from, to).await
    }

    async fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), B> {
        DataFlash::write(self, offset, bytes).await
    }
}

impl<B: Bus, G: Fixed> ErrorType for Bytes<'_, B, G> {
    type Error = Error<B::Error>;
}

#[bisync(AFIT)]
impl<B: Bus, G: Fixed> ReadNorFlash for Bytes<'_, B, G> {
    const READ_SIZE: usize = 1;

    async fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), B> {
        self.0.read(offset, bytes).await
    }

    fn capacity(&self) -> usize {
        DataFlash::capacity(self.0)
    }
}

#[bisync(AFIT)]
impl<B: Bus, G: Fixed> NorFlash for Bytes<'_, B, G> {
    const WRITE_SIZE: usize = 1;
    const ERASE_SIZE: usize = G::BLOCK_SIZE;

    async fn erase(&mut self, from: u32, to: u32) -> Result<(), B> {
        self.0.erase(from, to).await
    }

    async fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), B> {
        self.0.write_bytes(offset, bytes).await
    }
}
