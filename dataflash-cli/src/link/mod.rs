//! The ways to a chip, behind one `Bus` type so that the driver is compiled once.

pub mod array;
pub mod mirror;
mod port;
pub mod serprog;
pub mod spec;
#[cfg(target_os = "linux")]
mod spidev;
pub mod target;
mod views;

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;
use std::{fmt, io};

use anyhow::Result;
use dataflash_core::geometry::Any;
use dataflash_core::{Bus, Chip, Lanes};
use dataflash_sim::Sim;

use self::mirror::Mirror;
use self::port::Port;
use self::serprog::client::Serprog;

const MIN_POLL_US: u32 = 1000;

/// Where a live chip is.
#[derive(Clone, Debug)]
pub enum Address {
    Tcp(String),
    Serial { port: PathBuf, baud: u32 },
    Spidev(PathBuf),
}

/// Clones lead to the same chip.
#[derive(Clone)]
pub struct Link(Rc<RefCell<dyn Port>>);

impl Link {
    pub fn connect(address: &Address, spi_hz: Option<u32>) -> Result<Self> {
        Ok(match address {
            Address::Tcp(address) => Self::new(Serprog::over_tcp(address, spi_hz)?),
            Address::Serial { port, baud } => Self::new(Serprog::over_serial(port, *baud, spi_hz)?),
            #[cfg(target_os = "linux")]
            Address::Spidev(path) => Self::new(spidev::Device::open(path, spi_hz)?),
            #[cfg(not(target_os = "linux"))]
            Address::Spidev(path) => anyhow::bail!("{} needs Linux", path.display()),
        })
    }

    pub fn in_memory(sim: Sim<'static>) -> Self {
        Self::new(sim)
    }

    /// The mirror's chip, for the driver to write to.
    pub fn through(mirror: &Mirror) -> Self {
        Self::new(views::Through::new(mirror.clone()))
    }

    pub fn chip(&self) -> Chip<Self, Any> {
        Chip::new(self.clone(), Any)
    }

    /// The time since some moment, which for a simulated chip is simulated.
    pub fn now(&self) -> Duration {
        self.0.borrow().now()
    }

    /// The chip's raw array, read once.
    pub fn read_array(&self) -> Result<Vec<u8>> {
        let mut chip = self.chip();
        chip.identify()?;
        let mut raw = vec![0; chip.capacity()];
        chip.read(0, &mut raw)?;
        Ok(raw)
    }

    fn new(port: impl Port + 'static) -> Self {
        Self(Rc::new(RefCell::new(port)))
    }
}

/// The driver prints a bus error with `Debug`, so that is made readable.
pub struct LinkError(io::Error);

impl LinkError {
    pub fn other(message: String) -> Self {
        Self(io::Error::other(message))
    }
}

impl fmt::Debug for LinkError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl Bus for Link {
    type Error = LinkError;

    fn write(&mut self, header: &[u8], _: Lanes, data: &[u8]) -> Result<(), LinkError> {
        self.0.borrow_mut().frame(header, data, &mut []).map_err(LinkError)
    }

    fn read(&mut self, header: &[u8], _: Lanes, data: &mut [u8]) -> Result<(), LinkError> {
        self.0.borrow_mut().frame(header, &[], data).map_err(LinkError)
    }

    fn delay_us(&mut self, us: u32) {
        self.0.borrow_mut().delay(Duration::from_micros(us.into()));
    }

    fn max_transfer(&self) -> usize {
        self.0.borrow().max_transfer()
    }

    fn min_poll_us(&self) -> u32 {
        MIN_POLL_US
    }
}
