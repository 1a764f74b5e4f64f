//! What does I/O in each subject, which is compiled twice: from `blocking.rs` and from `asynch.rs`.
//!
//! It is written as async code, and `#[bisync]` strips the `async` and `.await` for the blocking
//! build. All else in a subject is decisions with no I/O, which both builds share.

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

/// What the functions below the public calls return.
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

crate::opaque::opaque! {
    Storage [B, G: Geometry, const KEYS: usize, const CACHE: usize] [B, G, KEYS, CACHE];
    Kv [B, G: Geometry] ['_, B, G];
    Log [B, G: Geometry] ['_, B, G];
}
