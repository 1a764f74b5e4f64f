//! What the search for the next record is given, and what it returns.

use crate::encoding::key::KeyHash;
use crate::encoding::record::RecordHeader;

/// One read takes a header and a short key.
pub const PEEK_LEN: usize = 16;

/// How closely to look at a record.
#[derive(Clone, Copy)]
pub enum Check {
    /// Its header and its key, which is all that an index needs.
    HeaderAndKey,
    /// All of it. In a log, no record of the block has a number below this one.
    WholeRecord(u64),
}

/// The result of looking for the next record.
#[derive(Clone, Copy)]
pub struct SearchResult {
    pub record: Option<RecordHeader>,
    /// In a store, the hash of its key.
    pub hash: KeyHash,
    /// The CRC of its body, if all of it was checked.
    pub crc: u32,
    /// Something unreadable came first, and ended at this offset.
    pub damage_end: Option<u32>,
    /// The tags that the first unreadable record had, by its header and by its key.
    pub lost_tags: [Option<u16>; 2],
}

/// Whether a reader skips the rest of a page that starts with these bytes.
pub fn starts_like_padding(bytes: &[u8]) -> bool {
    bytes.iter().take(PEEK_LEN).all(|&byte| byte == 0xFF)
}
