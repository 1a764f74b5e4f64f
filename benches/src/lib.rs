//! Measurements in chip time: bus bytes at the SPI clock plus the datasheet's typical busy times,
//! read from the simulator's clock. They do not depend on the host. Times are in seconds.

pub mod bare;
pub mod boots;
pub mod bulk;
pub mod files;
pub mod latency;
pub mod rare_calls;
pub mod records;

use dataflash_core::geometry::At45db161;
use dataflash_core::{Config, DataFlash};
use dataflash_sim::{Model, Sim};
use dataflash_tests::{SimBus, bus, part};

/// The bytes in a page of the 16-Mbit parts.
pub const PAGE: usize = 528;
/// The bytes in a block.
pub const BLOCK: usize = 8 * PAGE;
/// Typical times of the 161D and the 161E.
const PROGRAM: f64 = 0.003;
const BLOCK_ERASE: f64 = 0.045;

/// A 16-Mbit part at a clock.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    /// The 161D or the 161E.
    pub model: Model,
    /// The SPI clock.
    pub mhz: u32,
}

impl Setup {
    /// A blank chip.
    pub fn sim(self) -> Sim<'static> {
        Sim::new(dataflash_sim::Config::new(self.model).spi_hz(self.mhz * 1_000_000))
    }

    /// Whether the part has byte writes.
    pub fn is_e(self) -> bool {
        part(self.model).has_byte_writes()
    }

    /// The driver's settings: the part is named, and nothing else is changed.
    pub fn config(self) -> Config {
        Config::new().part(part(self.model))
    }

    /// A bus that states its clock.
    pub fn bus<'a>(self, sim: &'a Sim<'_>) -> SimBus<'a> {
        bus(sim).with_clock_hz(self.mhz * 1_000_000)
    }

    /// The driver, not yet mounted.
    pub fn flash<'a>(self, sim: &'a Sim<'_>) -> DataFlash<SimBus<'a>, At45db161> {
        DataFlash::with_config(self.bus(sim), At45db161, self.config())
    }

    /// The time that bytes take on the bus.
    pub fn bus_time(self, bytes: usize) -> f64 {
        bytes as f64 * 8e-6 / f64::from(self.mhz)
    }

    /// The least time to erase by blocks and program so many bytes, with each page loaded while
    /// the one before it programs.
    pub fn write_limit(self, bytes: usize) -> f64 {
        bytes as f64 / BLOCK as f64 * (BLOCK_ERASE + 8.0 * PROGRAM.max(self.bus_time(PAGE)))
    }

    /// The least time to store so many bytes durably on their own.
    pub fn commit_limit(self, bytes: usize) -> f64 {
        let (program, used) = if self.is_e() { (8e-6 * bytes as f64, bytes) } else { (PROGRAM, PAGE) };
        self.bus_time(bytes) + program + BLOCK_ERASE * used as f64 / BLOCK as f64
    }
}

/// The chip time that `work` takes.
pub fn timed(sim: &Sim<'_>, work: impl FnOnce()) -> f64 {
    let start = sim.now();
    work();
    (sim.now() - start).as_secs_f64()
}
