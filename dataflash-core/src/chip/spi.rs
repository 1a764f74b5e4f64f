//! The bus types that the blocking and async builds share.

use core::convert::Infallible;
use core::num::NonZeroUsize;

use embedded_hal::digital::{ErrorType, InputPin};

/// How many data lines carry the data phase of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub enum Lanes {
    /// Plain SPI.
    One = 1,
    /// Dual I/O.
    Two = 2,
    /// Quad I/O.
    Four = 4,
}

/// An embedded-hal `SpiDevice` (mode 0 or 3) and a delay, as a [`Bus`](crate::Bus).
///
/// The bus is blocking if the device and the delay are blocking, and async if they are async.
#[derive(Debug)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Spi<S, D, R = NoPin> {
    pub(crate) spi: S,
    pub(crate) delay: D,
    pub(crate) ready: Option<R>,
    pub(crate) clock_hz: Option<u32>,
    pub(crate) max_transfer: Option<NonZeroUsize>,
}

impl<S, D> Spi<S, D> {
    /// Wraps a device and a delay.
    pub const fn new(spi: S, delay: D) -> Self {
        Self { spi, delay, ready: None, clock_hz: None, max_transfer: None }
    }

    /// Watches the RDY/BUSY pin, so that the bus stays quiet while the chip is busy.
    pub fn with_ready_pin<R: InputPin>(self, pin: R) -> Spi<S, D, R> {
        let Self { spi, delay, clock_hz, max_transfer, .. } = self;
        Spi { spi, delay, ready: Some(pin), clock_hz, max_transfer }
    }
}

impl<S, D, R> Spi<S, D, R> {
    /// States the SPI clock, so that one that is too fast for the part is refused.
    pub const fn with_clock_hz(mut self, hz: u32) -> Self {
        self.clock_hz = Some(hz);
        self
    }

    /// Caps the data bytes in one frame. See [`Bus::max_transfer`](crate::Bus::max_transfer). The
    /// default is 4088, which suits Linux's spidev.
    pub const fn with_max_transfer(mut self, bytes: usize) -> Self {
        self.max_transfer = NonZeroUsize::new(if bytes == 0 { 1 } else { bytes });
        self
    }

    /// Gives back the device, the delay and the RDY/BUSY pin.
    pub fn release(self) -> (S, D, Option<R>) {
        (self.spi, self.delay, self.ready)
    }
}

/// Stands for a RDY/BUSY pin that is not wired.
#[derive(Clone, Copy, Debug)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub enum NoPin {}

impl ErrorType for NoPin {
    type Error = Infallible;
}

impl InputPin for NoPin {
    fn is_high(&mut self) -> Result<bool, Infallible> {
        match *self {}
    }

    fn is_low(&mut self) -> Result<bool, Infallible> {
        match *self {}
    }
}
