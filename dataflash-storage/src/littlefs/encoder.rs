//! Encoding a commit. The encoder produces the bytes and keeps the CRC, and its caller stores the bytes.
//!
//! ```text
//!  ┌────────────────┬─────┬──────┬─────┬──────┬─ ─ ─┬─────────┬─────┬─────────────┐
//!  │ revision count │ tag │ data │ tag │ data │     │ CRC tag │ CRC │ FFh padding │
//!  └────────────────┴─────┴──────┴─────┴──────┴─ ─ ─┴─────────┴─────┴─────────────┘
//!    4 bytes          4            4                  4         4
//! ```
//!
//! Only the first commit of a block has the revision count. The CRC covers all bytes of the commit that come
//! before it. The padding reaches to the end of a page.

use super::tag::{self, Tag};
use crate::encoding::checksum;

/// The length of the CRC tag together with the CRC.
pub const ENDING: u32 = 8;
/// The bytes of a block that entries must leave free: for the revision count, the tail, the share of the
/// global state and the CRC. A removal can add a tail and a share to any pair, and a removal must not fail.
pub const RESERVE: u32 = 4 + 12 + 16 + ENDING;
/// A pair is split when it would get more entries than this, because each lookup reads all entries of a pair.
pub const SPLIT_ENTRIES: u32 = 48;

pub struct Encoder {
    previous: Tag,
    crc: u32,
}

impl Encoder {
    /// Starts a commit that follows the tag `previous`. For the first commit of a block, pass the revision
    /// count to [`data`](Self::data) first.
    pub const fn new(previous: Tag) -> Self {
        Self { previous, crc: 0 }
    }

    /// Adds a tag to the commit, and returns the bytes to store for it.
    pub fn tag(&mut self, tag: Tag) -> [u8; 4] {
        let stored = tag.stored(core::mem::replace(&mut self.previous, tag));
        self.data(&stored);
        stored
    }

    /// Adds data to the commit's CRC. The caller stores the data unchanged.
    pub fn data(&mut self, bytes: &[u8]) {
        self.crc = checksum::extend(self.crc, bytes);
    }

    /// Ends the commit, and fills the `left` bytes up to the end of its page. Returns the CRC tag and the
    /// CRC, and the length of the padding that follows them.
    ///
    /// The padding counts as data of the CRC tag, and can be too long for one tag. Some bytes are then still
    /// left, and a second call fills them with an empty commit.
    pub fn end(&mut self, left: u32) -> ([u8; ENDING as usize], u32) {
        let len = if left - tag::SIZE > tag::MAX_LEN { tag::MAX_LEN - 2 * ENDING } else { left - tag::SIZE };
        let [a, b, c, d] = self.tag(Tag::new(tag::CRC, tag::NONE, len));
        let [e, f, g, h] = (!core::mem::take(&mut self.crc)).to_le_bytes();
        ([a, b, c, d, e, f, g, h], len - 4)
    }
}
