//! The store and the log for async firmware. littlefs is blocking only, so the file region is
//! left as it is.
//!
//! A future may be dropped at any await point. That counts as a power cut in that call, and the
//! next call recovers by itself.
//!
//! ```
//! use dataflash_core::{Spi, asynch::DataFlash, geometry::At45db161};
//! use dataflash_storage::{Layout, WhenFull, asynch::Storage};
//! # let sim = dataflash_sim::Sim::new(dataflash_sim::Config::new(dataflash_sim::Model::At45db161e));
//! # let (spi, delay) = (sim.spi(), sim.delay());
//! # embassy_futures::block_on(async {
//!
//! let flash = DataFlash::new(Spi::new(spi, delay), At45db161);
//! let mut storage: Storage<_, _> = Storage::new(flash, Layout::new().log_blocks(400, WhenFull::Overwrite));
//! storage.mount().await?;
//! assert_eq!(storage.log().append(&1013u16).await?, 0);
//! storage.flash().sleep().await?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! # }).unwrap();
//! ```

mod flavor {
    pub(super) use dataflash_core::asynch::{Bus, Chip, DataFlash, PartitionHost};
    pub(super) use maybe_async::must_be_async as bisync;

    pub(super) use super::twice::NoFiles as FileState;
}

#[path = "twice.rs"]
mod twice;

pub use twice::{Kv, Log, Storage};
