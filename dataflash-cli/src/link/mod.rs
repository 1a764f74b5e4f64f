//! Access to a chip, whether through serprog, through spidev or in the simulator.
//!
//! Each kind of connection is a [`Port`]. [`Link`] wraps any port in one `Bus` type, so that the driver is
//! compiled only once. A [`mirror::Mirror`] caches what has been read from a live chip.

pub mod array;
mod device;
pub mod mirror;
mod port;
pub mod serprog;
pub mod spec;
#[cfg(target_os = "linux")]
mod spidev;
pub mod target;
mod views;

use std::cell::RefCell;
use std::fs::File;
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

/// The commands that read the protection, lockdown, configuration and security registers.
const REGISTER_READS: [u8; 4] = [0x32, 0x35, 0x3F, 0x77];
const MAX_REGISTER_READINGS: usize = 9;
const FAST_POLL_US: u32 = 200;
const SLOW_POLL_US: u32 = 1000;

/// The time between status polls for the operation that `opcode` starts.
///
/// Each poll costs round trips, but the chip stands idle for the rest of the last interval. A large write has a
/// program and a compare for each page, so these short operations are polled more often.
fn poll_interval_us(opcode: u8) -> Option<u32> {
    match opcode {
        // Transfers and compares take 200 µs, and programs 1.5 to 3 ms.
        0x53 | 0x55 | 0x60 | 0x61 | 0x02 | 0x88 | 0x89 => Some(FAST_POLL_US),
        0x3D | 0x50 | 0x7C | 0x81 | 0x83 | 0x86 | 0xC7 => Some(SLOW_POLL_US),
        _ => None,
    }
}

/// Where a live chip is.
#[derive(Clone, Debug)]
pub enum Address {
    Tcp(String),
    Serial { port: PathBuf, baud: u32 },
    Spidev(PathBuf),
}

/// A connection to a chip, which the driver uses as its `Bus`. Clones lead to the same chip.
#[derive(Clone)]
pub struct Link {
    port: Rc<RefCell<dyn Port>>,
    /// The time between status polls, for the operation that this clone started last.
    poll_us: u32,
    /// Keeps other runs of the tool off the port's device. It is dropped after the port.
    _claim: Option<Rc<File>>,
}

impl Link {
    pub fn connect(address: &Address, spi_hz: Option<u32>) -> Result<Self> {
        let claim = match address {
            Address::Tcp(_) => None,
            Address::Serial { port: path, .. } | Address::Spidev(path) => device::claim(path)?,
        };
        let link = match address {
            Address::Tcp(address) => Self::new(Serprog::over_tcp(address, spi_hz)?),
            Address::Serial { port, baud } => Self::new(Serprog::over_serial(port, *baud, spi_hz)?),
            #[cfg(target_os = "linux")]
            Address::Spidev(path) => Self::new(spidev::Device::open(path, spi_hz)?),
            #[cfg(not(target_os = "linux"))]
            Address::Spidev(path) => anyhow::bail!("{} needs Linux", path.display()),
        };
        Ok(Self { _claim: claim.map(Rc::new), ..link })
    }

    pub fn in_memory(sim: Sim<'static>) -> Self {
        Self::new(sim)
    }

    /// A link to the mirror's live chip, through which the driver can write.
    pub fn through(mirror: &Mirror) -> Self {
        Self::new(views::Through::new(mirror.clone()))
    }

    pub fn chip(&self) -> Chip<Self, Any> {
        Chip::new(self.clone(), Any)
    }

    /// The time since an arbitrary start. For a simulated chip, it is simulated time.
    pub fn now(&self) -> Duration {
        self.port.borrow().now()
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
        Self { port: Rc::new(RefCell::new(port)), poll_us: SLOW_POLL_US, _claim: None }
    }

    /// A register has no checksum, so it is read until two readings in a row agree.
    fn read_register(&self, header: &[u8], data: &mut [u8]) -> io::Result<()> {
        let mut last = None;
        for _ in 0..MAX_REGISTER_READINGS {
            self.port.borrow_mut().frame(header, &[], data)?;
            if last.replace(data.to_vec()).is_some_and(|last| last == data) {
                return Ok(());
            }
        }
        Err(io::Error::other(
            "a register of the chip keeps reading differently; check the wiring, or lower --spi-hz",
        ))
    }
}

/// An error of the link. The driver prints bus errors with `Debug`, so this type's `Debug` gives a readable
/// message.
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
        if let Some(us) = header.first().copied().and_then(poll_interval_us) {
            self.poll_us = us;
        }
        self.port.borrow_mut().frame(header, data, &mut []).map_err(LinkError)
    }

    fn read(&mut self, header: &[u8], _: Lanes, data: &mut [u8]) -> Result<(), LinkError> {
        match header.first() {
            Some(opcode) if REGISTER_READS.contains(opcode) => self.read_register(header, data),
            _ => self.port.borrow_mut().frame(header, &[], data),
        }
        .map_err(LinkError)
    }

    fn delay_us(&mut self, us: u32) {
        self.port.borrow_mut().delay(Duration::from_micros(us.into()));
    }

    fn max_transfer(&self) -> usize {
        self.port.borrow().max_transfer()
    }

    fn min_poll_us(&self) -> u32 {
        self.poll_us
    }
}
