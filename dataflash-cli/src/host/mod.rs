//! The machine that the tool runs on: its files and its terminal.

pub mod file;
pub mod interrupt;
pub mod text;
