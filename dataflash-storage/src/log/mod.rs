//! The record log.

pub mod cursor;
pub mod zero_fill;
