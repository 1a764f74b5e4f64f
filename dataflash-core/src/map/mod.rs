//! The map, which says which physical block holds each logical block.
//!
//! A volume is a run of whole sectors, and `extent` divides it into data blocks, spares and the journal. The
//! map is a table with one row, called a **slot**, for each block outside the journal. Slot *n* is logical
//! block *n*, and the slots after the last logical block are the spares. The entry in a slot names a physical
//! block, and holds the wear and the stamp of that block. A move swaps two entries.
//!
//! The map lives in RAM and does no I/O. The journal saves it.

pub mod entry;
pub mod extent;
pub mod table;
