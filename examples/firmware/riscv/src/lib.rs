//! Async files on a RISC-V core that has no compare-and-swap. This library is only compiled.

#![no_std]

use dataflash_core::Spi;
use dataflash_core::asynch::DataFlash;
use dataflash_core::geometry::At45db161;
use dataflash_storage::asynch::Storage;
use dataflash_storage::{Error, Layout, Open};
use embedded_hal_async::delay::DelayNs;
use embedded_hal_async::spi::SpiDevice;

/// Adds a line to a file. The handle is the one part of the files that uses atomics.
pub async fn note_boot<S: SpiDevice>(spi: S, delay: impl DelayNs) -> Result<(), Error<S::Error>> {
    let mut storage: Storage<_, _> =
        Storage::new(DataFlash::new(Spi::new(spi, delay), At45db161), Layout::new());
    let mut files = storage.files();
    let mut handle = files.handle("boots.txt", Open::Append).await?;
    let mut file = files.resume(&mut handle);
    file.write(b"started\n").await?;
    file.commit().await
}
