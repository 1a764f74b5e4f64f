//! The bare chip: its parts, its commands, its registers and the bus to it.

pub mod command;
pub mod geometry;
pub mod identity;
pub mod part;
pub mod registers;
pub mod spi;
