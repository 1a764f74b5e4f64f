//! What the search for the next record is given, and what it returns.

use crate::encoding::key::KeyHash;
use crate::encoding::record::RecordHeader;

/// The size of the first read of a record. It covers the header and a short key.
pub const PEEK_LEN: usize = 16;

/// How much of a record the search checks.
#[derive(Clone, Copy)]
pub enum Check {
    /// Check only the header and the key. That is enough to build the store's index.
    HeaderAndKey,
    /// Check the CRC of the whole record. In a log, the value is the lowest sequence number that the block can
    /// hold.
    WholeRecord(u64),
}

/// The result of looking for the next record.
#[derive(Clone, Copy)]
pub struct SearchResult {
    pub record: Option<RecordHeader>,
    /// In a store: the hash of the record's key.
    pub hash: KeyHash,
    /// The CRC of the record's body. It is only valid after [`Check::WholeRecord`].
    pub crc: u32,
    /// If the search had to skip damaged bytes, this is the offset at which they end.
    pub damage_end: Option<u32>,
    /// In a store: the tags that the first damaged record may have had. One comes from its header and one from its
    /// key, because either of those can be the damaged part.
    pub lost_tags: [Option<u16>; 2],
}

/// Whether a reader skips the rest of a page that starts with these bytes.
pub fn starts_like_padding(bytes: &[u8]) -> bool {
    bytes.iter().take(PEEK_LEN).all(|&byte| byte == 0xFF)
}
