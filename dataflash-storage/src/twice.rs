//! What does I/O in each subject, which is compiled twice: from `blocking.rs` and from `asynch.rs`.
//!
//! It is written as async code, and `#[bisync]` strips the `async` and `.await` for the blocking
//! build. All else in a subject is decisions with no I/O, which both builds share. The files are
//! blocking only, so they are not here.

#[path = "kv/io/mod.rs"]
mod kv;
#[path = "log/io.rs"]
mod log;
#[path = "ring/mod.rs"]
mod ring;
#[path = "storage.rs"]
mod storage;
#[path = "volume/io/mod.rs"]
mod volume;

use dataflash_core::geometry::Geometry;

use super::flavor::{Bus, Chip, DataFlash, FileState, PartitionHost, bisync};

pub use kv::Kv;
pub use log::Log;
pub use storage::Storage;
pub(crate) use volume::Volume;

type Result<T, B> = core::result::Result<T, crate::Error<<B as Bus>::Error>>;

/// Takes the place of littlefs's state in a build that has no files.
#[allow(dead_code)] // in the blocking build with littlefs
pub(crate) struct NoFiles<G, const CACHE: usize>(core::marker::PhantomData<G>);

#[allow(dead_code)]
impl<G: Geometry, const CACHE: usize> NoFiles<G, CACHE> {
    pub const NEW: Self = Self(core::marker::PhantomData);

    pub fn forget(&mut self) {}

    pub fn mount<B: Bus>(&mut self, _: &mut Volume<B, G>) -> Result<(), B> {
        Ok(())
    }

    pub fn maintain<B: Bus>(&mut self, _: &mut Volume<B, G>) -> Result<bool, B> {
        Ok(false)
    }
}

crate::opaque::opaque! {
    Storage [B, G: Geometry, const KEYS: usize, const CACHE: usize] [B, G, KEYS, CACHE];
    Kv [B, G: Geometry] ['_, B, G];
    Log [B, G: Geometry] ['_, B, G];
}
