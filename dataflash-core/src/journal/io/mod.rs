//! Reading and writing the journal.

mod other_data;
mod read;
mod write;

use super::chip::{Bus, CHUNK, Cells, Check, Chip, IfBlank, Outcome, Readings, TRIES};
use super::{Result, bisync};
use crate::geometry::Geometry;
use crate::journal::{State, layout};
use crate::map::table::Table;

/// Writing a record takes one page erase and one page program.
const RECORD_OPERATIONS: u32 = 2;

/// The journal, with the chip that it lies on and the map that it keeps.
pub struct Journal<'a, B, G: Geometry> {
    pub chip: &'a mut Chip<B, G>,
    pub table: &'a mut Table<G>,
    pub state: &'a mut State,
}

impl<B, G: Geometry> Journal<'_, B, G> {
    /// The number of pages in the journal.
    fn pages(&self) -> u16 {
        self.table.extent.journal_pages()
    }

    /// The chip page of the journal page with this index.
    fn page(&self, index: u16) -> u32 {
        self.table.extent.journal_page(index)
    }

    fn record_size(&self) -> usize {
        layout::size(&self.table.extent)
    }
}
