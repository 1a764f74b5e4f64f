//! A file that stays open between calls.

use dataflash_core::geometry::Geometry;

use super::content::Content;
use super::path::OwnedPath;
use super::pins::Ticket;
use crate::littlefs::pair::{Blocks, is_same};

/// The purpose for which a [`Handle`] is opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Open {
    /// Read the file. The handle keeps the present content, even if the file is later replaced or removed.
    Read,
    /// Write a new file. The first commit replaces any old file at the same path.
    Replace,
    /// Add to the end of a file. If the file does not exist, the first commit creates it.
    Append,
}

/// A file that stays open between calls. [`Files::handle`](crate::Files::handle) opens it. To read or write
/// it, pass it to [`Files::resume`](crate::Files::resume).
///
/// A handle borrows nothing, and has its own buffer of one page. If you drop a handle or the power fails,
/// only the writes since the last commit are lost. A leaked handle keeps its blocks until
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
        self.ticket.release();
    }
}

/// What a handle expects to find at its path when it commits. Anything else is a conflict. The `Blocks` in a
/// variant are the first pair of the file's folder.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Expected {
    Anything,
    Nothing,
    File(Blocks),
    /// The commit that should have created the file returned an error, so the file may or may not exist.
    FileOrNothing(Blocks),
}

impl Expected {
    /// Whether the commit may go ahead. If a file is at the path now, `found` is the file's folder.
    /// `has_changed` says whether another call has changed that path.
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

dataflash_core::extension::opaque! {
    Handle [G: Geometry] [G];
}
