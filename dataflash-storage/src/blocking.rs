//! The blocking build of `twice.rs`.

mod flavor {
    pub(super) use dataflash_core::{Bus, Chip, DataFlash, PartitionHost};
    pub(super) use maybe_async::must_be_sync as bisync;

    #[cfg(feature = "files")]
    pub(super) mod files {
        use dataflash_core::Bus;
        use dataflash_core::geometry::Geometry;

        use crate::blocking::TypedFile;

        pub use FnOnce as FileClosure;

        /// The type of the file that a `FileClosure` is given.
        macro_rules! LentFile {
            ($bus:ident, $geometry:ident) => { crate::File<'_, $bus::Error> };
        }
        pub(crate) use LentFile;

        pub const MOUNT_FORMATS_FILES: bool = true;

        pub fn lend<'a, B: Bus, G: Geometry>(file: &'a mut TypedFile<'_, B, G>) -> crate::File<'a, B::Error> {
            crate::File::new(file)
        }
    }
}

#[path = "twice.rs"]
mod twice;

#[cfg(feature = "files")]
pub use twice::files::{
    api::{File as TypedFile, Files, ForeignFiles, OpenFile},
    disk::{Disk, Medium},
    folder::Filesystem,
};
pub use twice::{Kv, Log, Storage};
