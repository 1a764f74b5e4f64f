//! The file code that does I/O. It is compiled twice: once as blocking code, and once as async code.
//!
//! A public call borrows the flash and the filesystem's RAM as a `Filesystem`, which lives only as long as
//! the call. Each layer in the table adds its methods to that type, or wraps it. A layer uses only the layers
//! in later rows.
//!
//! | Layer | Job |
//! |---|---|
//! | `api` | the public calls |
//! | `whole` | work on the whole filesystem: purging it, resizing it, and erasing ahead |
//! | `data` | reading and writing a file's content |
//! | `folder` | pairs, paths, free blocks and recovery |
//! | `disk` | blocks on a *medium*, which is anything that can hold a filesystem |
//!
//! `driver` makes a `DataFlash` such a medium, and builds the `Filesystem` for `api` and `whole`.

pub mod api;
mod data;
pub mod disk;
pub mod driver;
pub mod folder;
mod whole;

use super::super::flavor::files as flavor;
use super::{Bus, Chip, DataFlash, Result, Storage, Volume, bisync};
