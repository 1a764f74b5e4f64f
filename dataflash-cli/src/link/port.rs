//! The trait that each kind of connection implements, and its implementation for the simulator.

use std::io;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use dataflash_sim::Sim;

/// No programmer has dual or quad SPI.
pub const ONE_LANE: u8 = 1;

pub trait Port {
    /// One frame: `header` and `output` go out, and then `input` is filled.
    fn frame(&mut self, header: &[u8], output: &[u8], input: &mut [u8]) -> io::Result<()>;

    fn delay(&mut self, time: Duration);

    fn max_transfer(&self) -> usize;

    fn now(&self) -> Duration {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        START.elapsed()
    }
}

impl Port for Sim<'static> {
    fn frame(&mut self, header: &[u8], output: &[u8], input: &mut [u8]) -> io::Result<()> {
        if input.is_empty() {
            self.spi().write_wide(header, ONE_LANE, output)
        } else {
            self.spi().read_wide(header, ONE_LANE, input)
        }
        .map_err(io::Error::other)
    }

    /// Simulated time costs nothing, so each delay lasts at least a second. That outlasts most operations,
    /// and saves status polls.
    fn delay(&mut self, time: Duration) {
        self.advance(time.max(Duration::from_secs(1)));
    }

    fn max_transfer(&self) -> usize {
        usize::MAX
    }

    fn now(&self) -> Duration {
        Sim::now(self)
    }
}
