//! The bytes of littlefs, as its SPEC.md gives them. Nothing here does I/O.
//!
//! littlefs keeps a folder in one or more *pairs* of blocks. One block of a pair holds a log of *commits*,
//! and each commit is a run of *tags* with a CRC behind it. When the log is full, the tags that still count
//! are *compacted* into the other block. Each pair also names the next one as its *tail*, so all pairs form
//! one list. A large file is a *skip list* of blocks, and a small one lies *inline* in its tag.
//!
//! Firmware and the host tool both decode and encode with these types.

pub mod superblock;
pub mod tag;

#[cfg(feature = "files")]
pub mod damage;
#[cfg(feature = "files")]
pub mod encoder;
#[cfg(feature = "files")]
pub mod live_tags;
#[cfg(feature = "files")]
pub mod metadata;
#[cfg(feature = "files")]
pub mod pair;
#[cfg(feature = "files")]
pub mod replay;
#[cfg(feature = "files")]
pub mod skip_list;
