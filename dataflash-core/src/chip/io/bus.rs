//! The contract between the driver and the wires.

use core::fmt::Debug;

use embedded_hal::{digital::InputPin, spi::Operation};

use super::{DelayNs, SpiDevice, bisync};
use crate::{Lanes, Spi};

/// Linux's spidev takes 4096 bytes in a frame, and a header has up to eight.
const SPIDEV_DATA: usize = 4088;

/// A way to exchange frames with the chip. [`Spi`] implements it; implement it yourself for a
/// dual or quad controller.
///
/// Each call is one frame: chip select falls, `header` (opcode, address and dummy bytes, at most
/// eight) goes out on one lane, the data moves on `lanes`, and chip select rises.
#[allow(async_fn_in_trait)]
#[bisync(AFIT)]
pub trait Bus {
    /// What the controller reports when a frame fails.
    type Error: Debug;

    /// Sends `header` and then `data`. With both empty, it only has to leave chip select high.
    async fn write(&mut self, header: &[u8], lanes: Lanes, data: &[u8]) -> Result<(), Self::Error>;

    /// Sends `header` and then fills `data`.
    async fn read(&mut self, header: &[u8], lanes: Lanes, data: &mut [u8]) -> Result<(), Self::Error>;

    /// Waits for at least `us` microseconds.
    async fn delay_us(&mut self, us: u32);

    /// The most lanes that are wired. More than one is used only with
    /// [`Part::AT45DQ161`](crate::Part::AT45DQ161) named, as its ID is also the AT45DB161E's.
    /// With four, start-up sets that part's QE bit, which turns WP and RESET into data lines.
    fn lanes(&self) -> Lanes {
        Lanes::One
    }

    /// The SPI clock. It is checked against the part's limit, and `Chip::read` picks its command by it.
    fn clock_hz(&self) -> Option<u32> {
        None
    }

    /// The most data bytes in one frame, header not counted. It must be at least 128.
    fn max_transfer(&self) -> usize {
        usize::MAX
    }

    /// The least time between two status polls, for links on which a frame is costly.
    fn min_poll_us(&self) -> u32 {
        4
    }

    /// Whether a RDY/BUSY pin shows busy. If not, the driver asks the chip.
    fn shows_busy(&mut self) -> bool {
        false
    }
}

#[bisync(AFIT)]
impl<S: SpiDevice, D: DelayNs, R: InputPin> Bus for Spi<S, D, R> {
    type Error = S::Error;

    async fn write(&mut self, header: &[u8], _: Lanes, data: &[u8]) -> Result<(), S::Error> {
        // Some HALs reject an empty transfer.
        let used = usize::from(!header.is_empty()) + usize::from(!data.is_empty());
        let mut frame = [Operation::Write(header), Operation::Write(data)];
        self.spi.transaction(&mut frame[..used]).await
    }

    async fn read(&mut self, header: &[u8], _: Lanes, data: &mut [u8]) -> Result<(), S::Error> {
        self.spi.transaction(&mut [Operation::Write(header), Operation::Read(data)]).await
    }

    async fn delay_us(&mut self, us: u32) {
        self.delay.delay_us(us).await;
    }

    fn clock_hz(&self) -> Option<u32> {
        self.clock_hz
    }

    fn max_transfer(&self) -> usize {
        self.max_transfer.map_or(SPIDEV_DATA, usize::from)
    }

    fn shows_busy(&mut self) -> bool {
        self.ready.as_mut().is_some_and(|pin| pin.is_low().unwrap_or(false))
    }
}
