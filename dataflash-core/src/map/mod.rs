//! Where a volume lies on the chip, and which of its blocks holds what.

pub mod entry;
pub mod extent;
pub mod table;
