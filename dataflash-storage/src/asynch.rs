//! The storage for async firmware. It has the same calls as the blocking [`Storage`](crate::Storage), but a closure
//! that is given a file is an async closure here.
//!
//! [`Storage::mount`] differs in one way: it does not format a blank file region, and does not fail if that region is
//! unreadable. The first call on the files does those things instead.
//!
//! You may drop a future at any await point. That has the same effect as a power cut during the call, and the next
//! call recovers by itself.
//!
//! ```
//! use dataflash_core::{Spi, asynch::DataFlash, geometry::At45db161};
//! use dataflash_sim::{Config, Model, Sim};
//! use dataflash_storage::{Attributes, Layout, WhenFull, asynch::Storage};
//!
//! async fn run() -> Result<(), Box<dyn std::error::Error>> {
//!     // On a board, use the async `SpiDevice` and `DelayNs` of your HAL instead.
//!     let chip = Sim::new(Config::new(Model::At45db161e));
//!     let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
//!     let mut storage: Storage<_, _> = Storage::new(flash, Layout::new().log_blocks(400, WhenFull::Overwrite));
//!     storage.mount().await?;
//!
//!     assert_eq!(storage.log().append(&1013u16).await?, 0);
//!     storage.files().replace_with("motd", Attributes::new(), async |file| file.write(b"hello").await).await?;
//!     assert_eq!(storage.files().read("motd", &mut [0; 8]).await?, b"hello");
//!     storage.flash().sleep().await?;
//!     Ok(())
//! }
//!
//! embassy_futures::block_on(run()).unwrap();
//! ```

mod flavor {
    pub(super) use dataflash_core::asynch::{Bus, Chip, DataFlash, PartitionHost};
    pub(super) use maybe_async::must_be_async as bisync;

    #[cfg(feature = "files")]
    pub(super) mod files {
        pub use AsyncFnOnce as FileClosure;

        /// The type of the file that a `FileClosure` is given.
        macro_rules! LentFile {
            ($bus:ident, $geometry:ident) => { crate::asynch::File<'_, $bus, $geometry> };
        }
        pub(crate) use LentFile;

        /// Async firmware that never uses files must be able to mount, whatever the file region holds.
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
