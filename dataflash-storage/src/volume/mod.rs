//! The volume divides the driver's logical blocks into three regions: the files, the store and the log, in that
//! order.
//!
//! The firmware gives the sizes of the regions as a [`layout`]. No block is set aside to store them. Instead, the
//! [`header`] of every ring block repeats all three sizes, and littlefs's superblock has the size of the files. The
//! volume compares those with the layout before a region opens. A format or a resize changes many blocks, so it
//! runs as a [`job`] that survives a power cut.

pub mod header;
pub mod job;
pub mod layout;

/// How carefully to read. One reading is enough for bytes that then pass a checksum. Bytes that fail their checksum
/// are read until two readings agree, and so are bytes without a checksum that a write depends on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    /// One reading.
    Once,
    /// Two readings that agree.
    Confirmed,
}

impl Reading {
    /// The order in which a reader tries the two ways.
    pub const IN_TURN: [Self; 2] = [Self::Once, Self::Confirmed];
}
