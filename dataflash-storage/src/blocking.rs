//! The blocking build of `twice.rs`, which alone can have files.

mod flavor {
    pub(super) use dataflash_core::{Bus, Chip, DataFlash, PartitionHost};
    pub(super) use maybe_async::must_be_sync as bisync;

    #[cfg(not(feature = "littlefs"))]
    pub(super) use super::twice::NoFiles as FileState;
    #[cfg(feature = "littlefs")]
    pub(super) use crate::files::FileState;
}

#[path = "twice.rs"]
mod twice;

#[cfg(feature = "littlefs")]
pub(crate) use twice::Volume;
pub use twice::{Kv, Log, Storage};
