//! Folders: the pairs that hold them, the paths through them, and the blocks that are free of them.
//!
//! Every change is one commit to one pair, which a power cut leaves whole or absent. Two changes need a second
//! commit: a rename between pairs, and putting a folder on the list of pairs or taking it off. Their first
//! commit also sets the global state, so that `recovery` can make the second after a cut.

mod changes;
mod commit;
mod entries;
mod fetch;
mod list;
mod lookup;
mod mount;
mod proof;
mod recovery;
mod space;
mod strays;
mod writer;

pub use entries::{Entries, Entry};
pub use list::Cursor;
pub use lookup::Lookup;

use super::bisync;
use super::disk::{Disk, Medium, Upkeep};
use crate::files::state::{BlockSet, State};

/// The filesystem, for the length of one call.
pub struct Filesystem<'a, M> {
    pub disk: Disk<'a, M>,
    pub state: &'a mut State,
    /// The map of blocks. It may call a free block used, but never a used one free.
    pub used: BlockSet<'a>,
    /// The pairs that a walk has met.
    pub visited: BlockSet<'a>,
}
