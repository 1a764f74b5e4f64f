//! A file that stays open between calls.

use dataflash_core::geometry::Geometry;

use super::content::Content;
use super::path::OwnedPath;
use super::pins::Ticket;
use crate::littlefs::pair::{Blocks, is_same};

/// What a [`Handle`] is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Open {
    /// Reading the file as it is now, even if it is replaced or removed meanwhile.
    Read,
    /// Writing a new file, which takes the place of any old one at the first commit.
    Replace,
    /// Adding to the end of a file, which the first commit creates if it is missing.
    Append,
}

/// A file that stays open between calls, from [`Files::handle`](crate::Files::handle).
/// [`Files::resume`](crate::Files::resume) puts it to use.
///
/// It borrows nothing, and has its own page of buffer. Dropping it, like a power cut, loses what was
/// not committed and nothing else. A leaked one keeps its blocks until
/// [`Files::close_handles`](crate::Files::close_handles) or the next boot.
pub struct Handle<G: Geometry> {
    pub(crate) state: HandleState,
    pub(crate) buffer: G::Page,
}

pub struct HandleState {
    pub ticket: Ticket,
    pub open: Open,
    pub expected: Expected,
    pub content: Content,
    pub path: OwnedPath,
}

impl Drop for HandleState {
    fn drop(&mut self) {
        self.ticket.give_back();
    }
}

/// What a handle's commit may find at its path. A file is named by the first pair of its folder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expected {
    Anything,
    Nothing,
    File(Blocks),
    /// The commit that was to create the file gave an error, and may have happened all the same.
    FileOrNothing(Blocks),
}

impl Expected {
    /// `found` is the folder of the file that is at the path now. `has_changed` says whether another call has
    /// changed that path.
    pub fn allows(self, found: Option<Blocks>, has_changed: bool) -> bool {
        match (self, found) {
            (Self::Anything, _) | (Self::Nothing, None) => true,
            (Self::FileOrNothing(_), None) => !has_changed,
            (Self::File(folder) | Self::FileOrNothing(folder), Some(found)) => {
                is_same(folder, found) && !has_changed
            }
            _ => false,
        }
    }
}

crate::opaque::opaque! {
    Handle [G: Geometry] [G];
}
