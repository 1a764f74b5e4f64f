//! The chip layer, whose public type is `Chip`. It sends the datasheet's commands to fixed addresses, and
//! knows nothing about the map or the rewrite rule.
//!
//! The chip has an array of flash pages, and one or two SRAM **buffers** of one page each. A write loads a
//! buffer and then starts a program, which the chip runs by itself while the driver polls its status. Each
//! SPI transaction is a **frame**. The layer also gives the layers above it **evidence** that an erase or a
//! program happened, because the status alone does not show that.
//!
//! The files in this folder hold the datasheet's facts as data. `io` holds the code that uses the bus. A
//! section number without a part name refers to the AT45DB161E datasheet.

pub mod command;
pub mod geometry;
pub mod identity;
pub mod part;
pub mod registers;
pub mod spi;
