//! The types through which a driver uses the simulator. They implement the `embedded-hal` traits.

use crate::{
    BusError,
    chip::{Chip, NANOSECOND, State, Time},
    memory::Memory,
};
use core::{cell::RefCell, convert::Infallible, fmt};
use embassy_futures::yield_now;
use embedded_hal::{
    delay::DelayNs,
    digital::{self, InputPin, OutputPin},
    spi::{self, Operation, SpiDevice},
};

/// A borrow of a simulator. The trait object hides the lifetime of its memory.
#[derive(Clone, Copy)]
pub(crate) struct Link<'a> {
    pub state: &'a RefCell<State>,
    pub memory: &'a RefCell<dyn AsMut<[u8]> + 'a>,
}

impl Link<'_> {
    /// Advances the chip to the present time, and runs `action` on it.
    pub fn with<T>(self, action: impl FnOnce(&mut Chip<'_>) -> T) -> T {
        let (mut state, mut bytes) = (self.state.borrow_mut(), self.memory.borrow_mut());
        let memory = Memory { bytes: bytes.as_mut(), layout: state.layout };
        let mut chip = Chip { state: &mut state, memory };
        chip.cut_if_due();
        chip.settle();
        action(&mut chip)
    }
}

impl fmt::Debug for Link<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.state.borrow().part.name)
    }
}

/// The chip as an SPI device, blocking and async.
///
/// A transaction without bytes is a pulse on chip select. A read sends zeros, and receives FFh where the chip
/// does not drive the line. An async transaction yields once before its frame and once after it, so a test
/// can drop the future at either point.
#[derive(Clone, Copy, Debug)]
pub struct Spi<'a>(pub(crate) Link<'a>);

impl Spi<'_> {
    /// Sends `header` on one lane, then reads `data` on 1, 2 or 4 lanes, in one frame.
    pub fn read_wide(&mut self, header: &[u8], lanes: u8, data: &mut [u8]) -> Result<(), BusError> {
        self.frame(&mut [Operation::Write(header), Operation::Read(data)], lanes)
    }

    /// Sends `header` on one lane, then `data` on 1, 2 or 4 lanes, in one frame.
    pub fn write_wide(&mut self, header: &[u8], lanes: u8, data: &[u8]) -> Result<(), BusError> {
        self.frame(&mut [Operation::Write(header), Operation::Write(data)], lanes)
    }

    fn frame(&self, operations: &mut [Operation<'_, u8>], lanes: u8) -> Result<(), BusError> {
        self.0.with(|chip| chip.transaction(operations, lanes))
    }
}

impl spi::ErrorType for Spi<'_> {
    type Error = BusError;
}

impl SpiDevice for Spi<'_> {
    #[inline]
    fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), BusError> {
        if let [Operation::Write([0xD7]), Operation::Read(status)] = operations
            && self.0.state.borrow_mut().quick_status(status)
        {
            return Ok(());
        }
        self.frame(operations, 1)
    }
}

impl embedded_hal_async::spi::SpiDevice for Spi<'_> {
    async fn transaction(&mut self, operations: &mut [Operation<'_, u8>]) -> Result<(), BusError> {
        yield_now().await;
        let outcome = SpiDevice::transaction(self, operations);
        yield_now().await;
        outcome
    }
}

/// A delay that moves the virtual clock. An async delay yields once before the time passes.
#[derive(Clone, Copy, Debug)]
pub struct Delay<'a>(pub(crate) Link<'a>);

impl Delay<'_> {
    #[inline]
    fn pass(self, count: u32, unit_ns: Time) {
        self.0.state.borrow_mut().now += Time::from(count) * unit_ns * NANOSECOND;
    }

    async fn yield_and_pass(self, count: u32, unit_ns: Time) {
        yield_now().await;
        self.pass(count, unit_ns);
    }
}

impl DelayNs for Delay<'_> {
    #[inline]
    fn delay_ns(&mut self, ns: u32) {
        self.pass(ns, 1);
    }

    #[inline]
    fn delay_us(&mut self, us: u32) {
        self.pass(us, 1_000);
    }

    #[inline]
    fn delay_ms(&mut self, ms: u32) {
        self.pass(ms, 1_000_000);
    }
}

impl embedded_hal_async::delay::DelayNs for Delay<'_> {
    async fn delay_ns(&mut self, ns: u32) {
        self.yield_and_pass(ns, 1).await;
    }

    async fn delay_us(&mut self, us: u32) {
        self.yield_and_pass(us, 1_000).await;
    }

    async fn delay_ms(&mut self, ms: u32) {
        self.yield_and_pass(ms, 1_000_000).await;
    }
}

/// The active-low write-protect pin. It starts high.
#[derive(Clone, Copy, Debug)]
pub struct WpPin<'a>(pub(crate) Link<'a>);

impl digital::ErrorType for WpPin<'_> {
    type Error = Infallible;
}

impl OutputPin for WpPin<'_> {
    fn set_low(&mut self) -> Result<(), Infallible> {
        self.0.state.borrow_mut().wp_low = true;
        Ok(())
    }

    fn set_high(&mut self) -> Result<(), Infallible> {
        self.0.state.borrow_mut().wp_low = false;
        Ok(())
    }
}

/// The active-low reset pin. It starts high. A reset, by this pin or by the software command, leaves the
/// cells of a running or suspended operation as [`Tear::Partial`](crate::Tear::Partial) describes.
#[derive(Clone, Copy, Debug)]
pub struct ResetPin<'a>(pub(crate) Link<'a>);

impl digital::ErrorType for ResetPin<'_> {
    type Error = Infallible;
}

impl OutputPin for ResetPin<'_> {
    fn set_low(&mut self) -> Result<(), Infallible> {
        self.0.with(|chip| chip.drive_reset(true));
        Ok(())
    }

    fn set_high(&mut self) -> Result<(), Infallible> {
        self.0.with(|chip| chip.drive_reset(false));
        Ok(())
    }
}

/// The RDY/BUSY pin: low while the chip is busy. Reading it takes no time, so poll with a delay.
#[derive(Clone, Copy, Debug)]
pub struct ReadyPin<'a>(pub(crate) Link<'a>);

impl digital::ErrorType for ReadyPin<'_> {
    type Error = Infallible;
}

impl InputPin for ReadyPin<'_> {
    fn is_high(&mut self) -> Result<bool, Infallible> {
        Ok(self.0.with(|chip| chip.state.running.is_none()))
    }

    fn is_low(&mut self) -> Result<bool, Infallible> {
        self.is_high().map(|high| !high)
    }
}
