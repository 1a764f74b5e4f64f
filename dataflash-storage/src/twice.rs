//! The list of all `io` folders. They are compiled twice: once from `blocking.rs`, and once from `asynch.rs`.
//!
//! The code in those folders is async, and `#[bisync]` removes `async` and `.await` for the blocking build.
//! Decisions and state that need no I/O lie beside each `io` folder, and both builds share them.

#[cfg(feature = "files")]
#[path = "files/io/mod.rs"]
pub mod files;
#[path = "kv/io/mod.rs"]
mod kv;
#[path = "log/io/mod.rs"]
mod log;
#[path = "ring/io/mod.rs"]
mod ring;
#[path = "storage/io/mod.rs"]
mod storage;
#[path = "volume/io/mod.rs"]
mod volume;

use dataflash_core::geometry::Geometry;

use super::flavor::{Bus, Chip, DataFlash, PartitionHost, bisync};
#[cfg(feature = "files")]
use crate::files::state::FileState;

pub use kv::Kv;
pub use log::Log;
pub use storage::Storage;
use volume::Volume;

/// The result of an internal function. The public calls convert it to a [`Result`].
type SmallResult<T, B> = core::result::Result<T, crate::small_error::SmallError<<B as Bus>::Error>>;
type Result<T, B> = core::result::Result<T, crate::Error<<B as Bus>::Error>>;

/// Takes the place of the files' state in a build that has none. The file region is then left as it is.
#[cfg(not(feature = "files"))]
pub(crate) struct FileState<G, const CACHE: usize>(core::marker::PhantomData<G>);

#[cfg(not(feature = "files"))]
impl<G, const CACHE: usize> FileState<G, CACHE> {
    const NEW: Self = Self(core::marker::PhantomData);

    fn forget(&mut self) {}
}

dataflash_core::extension::opaque! {
    Storage [B, G: Geometry, const KEYS: usize, const CACHE: usize] [B, G, KEYS, CACHE];
    Kv [B, G: Geometry] ['_, B, G];
    Log [B, G: Geometry] ['_, B, G];
}
