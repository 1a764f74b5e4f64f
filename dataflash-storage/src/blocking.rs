//! The blocking build of `io`, which alone can have files.

mod flavor {
    pub(super) use dataflash_core::{Bus, DataFlash};
    pub(super) use maybe_async::must_be_sync as bisync;

    #[cfg(not(feature = "littlefs"))]
    pub(super) use super::io::NoFiles as FileState;
    #[cfg(feature = "littlefs")]
    pub(super) use crate::files::FileState;
}

#[path = "io/mod.rs"]
pub(crate) mod io;

pub use io::{Kv, Log, Storage};
