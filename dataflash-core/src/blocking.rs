//! The blocking build of `twice.rs`.

mod flavor {
    pub(super) use embedded_hal::{delay::DelayNs, spi::SpiDevice};
    pub(super) use embedded_storage::nor_flash::{NorFlash, ReadNorFlash};
    pub(super) use maybe_async::must_be_sync as bisync;
}

#[path = "twice.rs"]
mod twice;

pub use twice::{Bus, Bytes, Chip, DataFlash, Partition, PartitionHost, PartitionWriter};
