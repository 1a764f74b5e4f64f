//! Encoding and decoding of the littlefs format, which littlefs's `SPEC.md` defines. Nothing here does I/O.
//!
//! littlefs stores a folder in one or more *pairs* of blocks. One block of a pair is *active*, and holds a
//! log of *commits*. A commit is a sequence of *tags* with their data, and ends with a CRC. A newer tag
//! *supersedes* an older tag of the same kind for the same entry. Tags that are not superseded are *live*.
//! When the active block is full, a *compaction* writes the live tags to the other block, which then becomes
//! active.
//!
//! Each pair has a *tail*, which points to the next pair, so all pairs form one linked list. A small file is
//! stored *inline*, as the data of a tag. A large file is stored in a *skip list* of blocks.
//!
//! Firmware and the host tool both use these types.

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
