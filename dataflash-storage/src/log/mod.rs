//! The record log.

pub mod cursor;
