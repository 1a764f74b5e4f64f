//! What to simulate.

use crate::{Model, memory::Layout};

/// Which of the datasheet's busy times the chip takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Timing {
    /// The typical times.
    #[default]
    Typical,
    /// The longest times that the datasheet allows.
    Maximum,
}

/// The part to simulate and its conditions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[must_use]
pub struct Config {
    pub(crate) model: Model,
    pub(crate) binary_pages: bool,
    pub(crate) spi_hz: u32,
    pub(crate) timing: Timing,
    pub(crate) seed: u64,
    pub(crate) rewrite_limit: u32,
    pub(crate) endurance: u32,
    pub(crate) max_frame: u32,
    pub(crate) has_lockdown: bool,
}

impl Config {
    /// A part as it leaves the factory, with standard pages, typical timings and its datasheet's limits. The
    /// SPI clock is 8 MHz.
    pub const fn new(model: Model) -> Self {
        Self {
            model,
            binary_pages: false,
            spi_hz: 8_000_000,
            timing: Timing::Typical,
            seed: 0,
            rewrite_limit: model.part().rewrite_limit,
            endurance: 100_000,
            max_frame: u32::MAX,
            has_lockdown: true,
        }
    }

    /// Starts with power-of-two pages, such as 512 bytes in place of 528.
    pub const fn binary_pages(mut self, binary: bool) -> Self {
        self.binary_pages = binary;
        self
    }

    /// Sets the SPI clock.
    ///
    /// # Panics
    /// If `hz` is zero.
    pub const fn spi_hz(mut self, hz: u32) -> Self {
        assert!(hz > 0, "the SPI clock must be above 0 Hz");
        self.spi_hz = hz;
        self
    }

    /// Chooses typical or maximum busy times.
    pub const fn timing(mut self, timing: Timing) -> Self {
        self.timing = timing;
        self
    }

    /// Seeds everything random: tears, faults, buffer noise and the unique ID.
    pub const fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// Sets the rewrite limit, which is the highest [age](crate::Sim::age) that a page may reach without a
    /// [`Breach`](crate::Breach).
    pub const fn rewrite_limit(mut self, operations: u32) -> Self {
        self.rewrite_limit = operations;
        self
    }

    /// Sets how many erases a page survives. Beyond that, its erases and programs fail.
    pub const fn endurance(mut self, erases: u32) -> Self {
        self.endurance = erases;
        self
    }

    /// Refuses a frame of more than `bytes`, header included, as Linux's spidev does above 4096.
    pub const fn max_frame(mut self, bytes: u32) -> Self {
        self.max_frame = bytes;
        self
    }

    /// Makes the chip ignore a read of the lockdown register, as an AT25PE part does.
    pub const fn without_lockdown(mut self) -> Self {
        self.has_lockdown = false;
        self
    }

    /// The bytes that [`Sim::with_memory`](crate::Sim::with_memory) needs: about 2.7 MB for a
    /// 16-Mbit part.
    pub const fn memory_size(&self) -> usize {
        Layout::new(self.model.part()).size
    }
}
