//! The blocking build of `io`.

mod flavor {
    pub(super) use embedded_hal::{delay::DelayNs, spi::SpiDevice};
    pub(super) use embedded_storage::nor_flash::{NorFlash, ReadNorFlash};
    pub(super) use maybe_async::must_be_sync as bisync;
}

#[path = "io/mod.rs"]
mod io;

pub use io::{Bus, Bytes, Chip, DataFlash};
