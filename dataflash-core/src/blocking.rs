//! The blocking build of `twice.rs`.

mod flavor {
    pub(super) use embedded_hal::{delay::DelayNs, spi::SpiDevice};
    #[cfg(feature = "bridge")]
    pub(super) use embedded_io as io;
    pub(super) use embedded_storage::nor_flash::{NorFlash, ReadNorFlash};
    pub(super) use maybe_async::must_be_sync as bisync;
}

#[path = "twice.rs"]
mod twice;

#[cfg(feature = "bridge")]
pub use twice::Bridge;
pub use twice::{Bus, Bytes, Chip, DataFlash, Partition, PartitionHost, PartitionWriter};
