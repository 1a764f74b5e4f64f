//! Folders: reading and changing their pairs, following paths, and finding free blocks.
//!
//! A folder is stored in one or more linked pairs, with its entries sorted by name. All pairs of all folders
//! also form one linked list, the *list of pairs*.
//!
//! Most changes are one commit to one pair, which a power cut leaves complete or absent. Two kinds of change
//! can need a second commit: a rename between two pairs, and adding a folder to the list or removing a folder
//! from it. The first commit then notes the change in the global state. If the power fails, *recovery* finds
//! the note and makes the second commit.
//!
//! | Modules | Job |
//! |---|---|
//! | `operations` | storing a file, creating folders, removing and renaming |
//! | `recovery`, `unlisted` | finishing or repairing what a power cut or damage has left |
//! | `mount`, `proof` | reading the filesystem's state, and checking a note of a rename |
//! | `commit`, `writer` | planning a commit, and writing it |
//! | `space` | finding and allocating free blocks |
//! | `lookup`, `pair_list` | following a path, and following the list of pairs |
//! | `fetch`, `entries` | reading a pair, and reading its entries |

mod commit;
mod entries;
mod fetch;
mod lookup;
mod mount;
mod operations;
mod pair_list;
mod proof;
mod recovery;
mod space;
mod unlisted;
mod writer;

pub use entries::{EntryReader, PairEntry};
pub use lookup::Lookup;
pub use pair_list::ListCursor;

use super::bisync;
use super::disk::{Disk, Medium, Upkeep};
use crate::files::state::{BlockSet, State};

/// The filesystem, borrowed for one call.
pub struct Filesystem<'a, M> {
    pub disk: Disk<'a, M>,
    pub state: &'a mut State,
    /// The bitmap of used blocks. It may mark a free block as used, but it never marks a used block as free.
    pub used: BlockSet<'a>,
    /// The blocks of the pairs that the present walk has visited.
    pub visited: BlockSet<'a>,
}
