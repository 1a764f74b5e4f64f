//! The part of the files that does I/O. Each layer uses only those below it:
//!
//! | Layer | Job |
//! |---|---|
//! | `api` | the public calls |
//! | `whole` | work on the whole filesystem: purging it, resizing it, and erasing ahead |
//! | `data` | reading and writing a file's content |
//! | `folder` | pairs, paths, free blocks and recovery |
//! | `disk`, `driver` | blocks, on a `DataFlash` or on the host tool's image |

pub mod api;
mod data;
pub mod disk;
pub mod driver;
pub mod folder;
mod whole;

use super::super::flavor::files as flavor;
use super::{Bus, Chip, DataFlash, Result, Storage, Volume, bisync};
