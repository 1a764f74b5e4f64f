//! Work on the whole filesystem that needs more of a `DataFlash` than blocks to read, write and erase.

mod ahead;
mod purge;
mod shrink;

use super::disk::{Medium, Upkeep};
use super::driver::Driver;
use super::folder::{Cursor, Entries, Entry, Filesystem};
use super::{Bus, bisync};
