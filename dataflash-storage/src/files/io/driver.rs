//! A `DataFlash` as the medium of a filesystem. The medium borrows the flash for one call.

use dataflash_core::Error::{Protected, WornOut, WriteFailed};
use dataflash_core::geometry::Geometry;

use super::disk::{Disk, Medium, Upkeep};
use super::folder::Filesystem;
use super::{Bus, DataFlash, bisync};
use crate::Error;
use crate::files::failure::{Failure, Outcome};
use crate::files::pins;
use crate::files::state::{BlockSet, Memory};
use crate::volume::Reading;

type FlashError<B> = dataflash_core::Error<<B as Bus>::Error>;

pub struct FlashMedium<'a, B: Bus, G: Geometry> {
    flash: &'a mut DataFlash<B, G>,
    /// The driver's error that caused the last [`Failure::Flash`].
    error: Option<FlashError<B>>,
}

#[bisync]
impl<'a, B: Bus, G: Geometry> Filesystem<'a, FlashMedium<'a, B, G>> {
    /// Borrows the filesystem in the first `memory.state.blocks` blocks of a mounted flash.
    pub fn new(flash: &'a mut DataFlash<B, G>, page: &'a mut G::Page, memory: &'a mut Memory<G>) -> Self {
        let (page, block_size) = (&mut page.as_mut()[..flash.page_size() as usize], flash.block_size());
        memory.state.pins.get(pins::CALL_PIN).set_chains([None; 3]);
        Self {
            disk: Disk::new(FlashMedium { flash, error: None }, page, block_size, memory.state.blocks),
            state: &mut memory.state,
            used: BlockSet(memory.used.as_mut()),
            visited: BlockSet(memory.visited.as_mut()),
        }
    }

    pub fn error_for(&mut self, failure: Failure) -> Error<B::Error> {
        failure.into_error(self.disk.medium.error.take())
    }
}

#[bisync]
impl<B: Bus, G: Geometry> FlashMedium<'_, B, G> {
    fn fail(&mut self, error: FlashError<B>) -> Failure {
        self.error = Some(error);
        Failure::Flash
    }

    /// Replaces bytes within one block. After a power cut, either all of them have changed or none.
    pub async fn replace(&mut self, address: u32, bytes: &[u8]) -> Outcome {
        self.flash.replace(address, bytes).await.map_err(|error| self.fail(error))
    }

    pub async fn copy_block(&mut self, from: u32, to: u32) -> Outcome {
        self.flash
            .copy_block(from, to, &mut { G::ZERO_PAGE }, |_, _| ())
            .await
            .map_err(|error| self.fail(error))
    }

    /// Whether a block is blank from `address` to its end.
    pub async fn is_blank_from(&mut self, address: u32) -> Outcome<bool> {
        self.flash.is_blank_from(address).await.map_err(|error| self.fail(error))
    }

    /// Makes a block blank from `address` on, and keeps the bytes before that.
    pub async fn truncate_block(&mut self, address: u32) -> Outcome {
        self.flash.defer_upkeep();
        self.flash.truncate_block(address).await.map_err(|error| self.fail(error))
    }

    /// Prepares a later write of this many `pages` to the block at `address`. The driver does its idle work
    /// and writes its journal record now, so that the write does not have to wait for them.
    pub async fn prepare_burst(&mut self, address: u32, pages: u32) -> Outcome {
        while self.flash.maintain().await.map_err(|error| self.fail(error))? {}
        self.flash.prepare_burst(address, pages).await.map_err(|error| self.fail(error))
    }
}

#[bisync(AFIT)]
impl<B: Bus, G: Geometry> Medium for FlashMedium<'_, B, G> {
    async fn read(&mut self, address: u32, bytes: &mut [u8], reading: Reading) -> Outcome {
        let result = match reading {
            Reading::Once => self.flash.read(address, bytes).await,
            Reading::Confirmed => self.flash.read_confirmed(address, bytes).await,
        };
        result.map_err(|error| self.fail(error))
    }

    async fn settle(&mut self, address: u32, len: u32) -> Outcome<bool> {
        self.flash.settle_reads(address, len).await.map_err(|error| self.fail(error))
    }

    async fn mend(&mut self, address: u32, word: u32, is_needed: bool) -> Outcome<bool> {
        // If the last write failed, the supply may be too low. Another try would then only age the data on
        // the chip.
        if !is_needed && self.flash.has_failed_to_write() {
            return Ok(false);
        }
        match self.flash.replace(address, &word.to_le_bytes()).await {
            Ok(()) => Ok(true),
            Err(Protected | WornOut | WriteFailed) if !is_needed => Ok(false),
            Err(error) => Err(self.fail(error)),
        }
    }

    fn expect_write(&mut self, address: u32) {
        self.flash.expect_write(address);
    }

    async fn write(&mut self, address: u32, pages: &[u8], upkeep: Upkeep) -> Outcome {
        if upkeep == Upkeep::Later {
            self.flash.defer_upkeep();
        }
        self.flash.write_and_read_back(address, pages).await.map_err(|error| self.fail(error))
    }

    async fn erase(&mut self, address: u32, blocks: u32, upkeep: Upkeep) -> Outcome {
        if self.flash.is_erased(address) {
            return Ok(());
        }
        if upkeep == Upkeep::Later {
            self.flash.defer_upkeep();
        }
        let end = address + blocks * self.flash.block_size();
        self.flash.erase(address, end).await.map_err(|error| self.fail(error))
    }
}
