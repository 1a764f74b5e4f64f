//! The driver for async firmware. Calls yield while the chip is busy.
//!
//! You may drop a future at any await point. The effect is that of a power cut during that call, and the next
//! call recovers by itself.
//!
//! ```
//! use dataflash_core::{Spi, asynch::DataFlash, geometry::At45db161};
//! use dataflash_sim::{Config, Model, Sim};
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // On a board, `spi` and `delay` come from your HAL.
//!     let sim = Sim::new(Config::new(Model::At45db161e));
//!     let (spi, delay) = (sim.spi(), sim.delay());
//!
//!     embassy_futures::block_on(async {
//!         let mut flash = DataFlash::new(Spi::new(spi, delay), At45db161);
//!         flash.erase(0, 4224).await?;
//!         flash.write(0, &[0x5A; 528]).await?;
//!         assert_eq!(flash.health().await?.retired_blocks, 0);
//!         Ok(())
//!     })
//! }
//! ```

mod flavor {
    pub(super) use embedded_hal_async::{delay::DelayNs, spi::SpiDevice};
    #[cfg(feature = "bridge")]
    pub(super) use embedded_io_async as io;
    pub(super) use embedded_storage_async::nor_flash::{NorFlash, ReadNorFlash};
    pub(super) use maybe_async::must_be_async as bisync;
}

#[path = "twice.rs"]
mod twice;

#[cfg(feature = "bridge")]
pub use twice::Bridge;
pub use twice::{Bus, Bytes, Chip, DataFlash, Partition, PartitionHost, PartitionWriter};
