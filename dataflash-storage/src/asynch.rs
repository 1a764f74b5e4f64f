//! The storage for async firmware, with the same calls as the blocking one. A closure that is given a file is
//! an async closure here.
//!
//! [`Storage::mount`] differs in one way: it does not format a blank file region, or fail on one that cannot be
//! read. The first call on files does that.
//!
//! A future may be dropped at any await point. That counts as a power cut in that call, and the
//! next call recovers by itself.
//!
//! ```
//! use dataflash_core::{Spi, asynch::DataFlash, geometry::At45db161};
//! use dataflash_storage::{Attributes, Layout, WhenFull, asynch::Storage};
//! # let sim = dataflash_sim::Sim::new(dataflash_sim::Config::new(dataflash_sim::Model::At45db161e));
//! # let (spi, delay) = (sim.spi(), sim.delay());
//! # embassy_futures::block_on(async {
//!
//! let flash = DataFlash::new(Spi::new(spi, delay), At45db161);
//! let mut storage: Storage<_, _> = Storage::new(flash, Layout::new().log_blocks(400, WhenFull::Overwrite));
//! storage.mount().await?;
//! assert_eq!(storage.log().append(&1013u16).await?, 0);
//! storage.files().replace_with("motd", Attributes::new(), async |file| file.write(b"hello").await).await?;
//! assert_eq!(storage.files().read("motd", &mut [0; 8]).await?, b"hello");
//! storage.flash().sleep().await?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! # }).unwrap();
//! ```

mod flavor {
    pub(super) use dataflash_core::asynch::{Bus, Chip, DataFlash, PartitionHost};
    pub(super) use maybe_async::must_be_async as bisync;

    #[cfg(feature = "files")]
    pub(super) mod files {
        pub use AsyncFnOnce as FileClosure;

        /// What such a closure is given.
        macro_rules! LentFile {
            ($bus:ident, $geometry:ident) => { crate::asynch::File<'_, $bus, $geometry> };
        }
        pub(crate) use LentFile;

        /// Async firmware that never uses files must not fail over them.
        pub const MOUNT_FORMATS_FILES: bool = false;

        pub fn lend<F>(file: &mut F) -> &mut F {
            file
        }
    }
}

#[path = "twice.rs"]
mod twice;

#[cfg(feature = "files")]
pub use twice::files::api::{File, Files, ForeignFiles, OpenFile};
pub use twice::{Kv, Log, Storage};
