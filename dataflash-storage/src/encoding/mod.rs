//! The bytes that the subjects share: checksums, values and records.

pub mod checksum;
pub mod key;
pub mod record;
pub mod value;
