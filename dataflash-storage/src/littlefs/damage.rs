//! Finding out what is wrong with a *bad commit*, which is a commit that fails its CRC.
//!
//! littlefs treats a bad commit as the end of the log, so the folder returns to an earlier state. That state
//! can point to blocks that now belong to other files. One decayed bit could therefore damage much more than
//! one folder, and it is worth the time to find that bit.
//!
//! The tags of a bad commit cannot be trusted, so its length is unknown. But each commit starts at the start
//! of a page, and ends in padding. The search therefore tries each offset where padding begins as the
//! commit's end.

use super::encoder::ENDING;
use crate::encoding::checksum;

const PAGES: usize = 8;
/// Each try takes time, and a block with arbitrary content can have thousands of possible ends.
const MAX_TRIES: u32 = 200;

/// The state and the result of a search through a block, from a bad commit to the end of the block.
pub struct DamageSearch {
    start: u32,
    /// The first CRC covers the bytes from the start of the bad commit. Each further CRC covers the bytes
    /// from the start of a later page.
    crcs: heapless::Vec<u32, PAGES>,
    last_four: u32,
    tries: u32,
    /// The offset and the mask of a bit, if inverting that bit makes the bad commit pass its CRC.
    pub wrong_bit: Option<(u32, u8)>,
    /// A valid commit follows the bad commit. That proves damage, because a power cut can tear only the last
    /// commit.
    pub hides_later_commits: bool,
}

impl DamageSearch {
    /// `start` is the offset of the bad commit.
    pub const fn new(start: u32) -> Self {
        let crcs = heapless::Vec::new();
        Self { start, crcs, last_four: u32::MAX, tries: 0, wrong_bit: None, hides_later_commits: false }
    }

    /// Takes the bytes from `offset` to the end of its page.
    pub fn feed(&mut self, offset: u32, mut bytes: &[u8]) {
        let (mut end, _) = (offset, self.crcs.push(0));
        while let [byte, rest @ ..] = bytes {
            self.crcs.iter_mut().for_each(|crc| *crc = checksum::extend(*crc, &[*byte]));
            (end, bytes, self.last_four) = (end + 1, rest, self.last_four << 8 | u32::from(*byte));
            let is_padded = rest.iter().take(4).all(|&byte| byte == 0xFF);
            // Four FFh bytes followed by any number of zeros pass the CRC, but they are not a commit.
            if !is_padded || matches!(self.last_four, 0 | u32::MAX) || end - self.start < ENDING {
                continue;
            }
            self.hides_later_commits |= self.crcs[1..].contains(&checksum::WHOLE_COMMIT);
            if self.wrong_bit.is_none() && self.tries < MAX_TRIES {
                let found = checksum::wrong_bit(!self.crcs[0], end - self.start);
                self.wrong_bit = found.map(|(offset, mask)| (self.start + offset, mask));
                self.tries += 1;
            }
        }
    }
}
