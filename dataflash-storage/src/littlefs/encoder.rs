//! Encoding a commit.
//!
//! ```text
//! ┌────────────┬─────┬──────┬─────┬──────┬─ ─ ─┬─────────┬─────┬─────────────┐
//! │ (revision) │ tag │ data │ tag │ data │     │ CRC tag │ CRC │ FFh padding │
//! └────────────┴─────┴──────┴─────┴──────┴─ ─ ─┴─────────┴─────┴─────────────┘
//!   only in a block's first commit                         up to the end of a page
//! ```

use super::tag::{self, Tag};
use crate::encoding::checksum;

/// The CRC's tag, and the CRC.
pub const ENDING: u32 = 8;
/// What no entry may take of a block: its revision count, tail, share of the global state and CRC. A
/// removal can add the middle two to any pair, and must not fail.
pub const RESERVE: u32 = 4 + 12 + 16 + ENDING;
/// A pair is split when it would get more entries, as each lookup reads all of them.
pub const SPLIT_ENTRIES: u32 = 48;

pub struct Encoder {
    previous: Tag,
    crc: u32,
}

impl Encoder {
    /// Starts a commit behind this tag. A block's first commit takes the revision count as its first data.
    pub const fn new(previous: Tag) -> Self {
        Self { previous, crc: 0 }
    }

    /// The bytes to store for the next tag.
    pub fn tag(&mut self, tag: Tag) -> [u8; 4] {
        let stored = tag.stored(core::mem::replace(&mut self.previous, tag));
        self.data(&stored);
        stored
    }

    /// Takes note of data, which is stored as it is.
    pub fn data(&mut self, bytes: &[u8]) {
        self.crc = checksum::extend(self.crc, bytes);
    }

    /// Ends the commit with `left` bytes to go. Returns the bytes to store, and the padding that follows them.
    ///
    /// The padding is part of the CRC tag's data. If one tag cannot hold it all, some bytes are still left,
    /// and a second call fills them with an empty commit.
    pub fn end(&mut self, left: u32) -> ([u8; ENDING as usize], u32) {
        let len = if left - tag::SIZE > tag::MAX_LEN { tag::MAX_LEN - 2 * ENDING } else { left - tag::SIZE };
        let [a, b, c, d] = self.tag(Tag::new(tag::CRC, tag::NONE, len));
        let [e, f, g, h] = (!core::mem::take(&mut self.crc)).to_le_bytes();
        ([a, b, c, d, e, f, g, h], len - 4)
    }
}
