//! A chip on a Linux SPI controller.

use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use spidev::{SpiModeFlags, Spidev, SpidevOptions, SpidevTransfer};

use super::port::Port;

const DEFAULT_HZ: u32 = 8_000_000;
/// The kernel takes 4096 bytes in a message by default, and rounds each transfer up for DMA.
const MAX_TRANSFER: usize = 2048;

pub struct Device(Spidev);

impl Device {
    pub fn open(path: &Path, spi_hz: Option<u32>) -> Result<Self> {
        let mut device = Spidev::open(path).context("cannot open the SPI device")?;
        let options = SpidevOptions::new()
            .mode(SpiModeFlags::SPI_MODE_0)
            .bits_per_word(8)
            .max_speed_hz(spi_hz.unwrap_or(DEFAULT_HZ))
            .build();
        device.configure(&options).context("cannot set it up as an SPI device")?;
        Ok(Self(device))
    }
}

impl Port for Device {
    fn frame(&mut self, header: &[u8], output: &[u8], input: &mut [u8]) -> io::Result<()> {
        // The kernel raises chip select after each message, and some controllers refuse an empty transfer.
        let writes = [header, output].into_iter().filter(|bytes| !bytes.is_empty());
        let mut transfers: Vec<_> = writes.map(SpidevTransfer::write).collect();
        if !input.is_empty() {
            transfers.push(SpidevTransfer::read(input));
        }
        if transfers.is_empty() { Ok(()) } else { self.0.transfer_multiple(&mut transfers) }
    }

    fn delay(&mut self, time: Duration) {
        std::thread::sleep(time);
    }

    fn max_transfer(&self) -> usize {
        MAX_TRANSFER
    }
}
