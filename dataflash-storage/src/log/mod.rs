//! The record log.

pub mod cover;
pub mod cursor;
