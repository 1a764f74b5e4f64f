//! Reading and writing the journal.

mod first_use;
mod read;
mod write;

use super::chip::{Blank, Bus, CHUNK, Cells, Check, Chip, Outcome, Readings, TRIES};
use super::{Result, bisync};
use crate::geometry::Geometry;
use crate::journal::State;
use crate::map::table::Table;

/// An erase and a program.
const RECORD_OPERATIONS: u32 = 2;

/// The journal, with the chip that it lies on and the map that it keeps.
pub struct Journal<'a, B, G: Geometry> {
    pub chip: &'a mut Chip<B, G>,
    pub table: &'a mut Table<G>,
    pub state: &'a mut State,
}
