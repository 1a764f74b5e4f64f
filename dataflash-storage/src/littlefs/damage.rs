//! Finding out what is wrong with a commit that fails its CRC.
//!
//! littlefs takes such a commit for the end of its log. The folder then points at blocks that may since
//! have been given to other files, so one decayed bit could cost far more than one folder.
//!
//! The commit's tags cannot be trusted. But each commit starts a page and is followed by padding, so each
//! place where padding begins is tried as its end.

use super::encoder::ENDING;
use crate::encoding::checksum;

const PAGES: usize = 8;
/// The search for a wrong bit takes time, and a hostile block could offer thousands of ends.
const MAX_TRIES: u32 = 200;

/// A search through the pages of a block, from a bad commit on.
pub struct Search {
    start: u32,
    /// The CRC of the bytes since the bad commit began, and since each later page did.
    crcs: heapless::Vec<u32, PAGES>,
    last_four: u32,
    tries: u32,
    /// The offset and the mask of one bit whose inversion gives the bad commit a right CRC.
    pub wrong_bit: Option<(u32, u8)>,
    /// A whole commit lies behind the bad one. A power cut can only tear the last commit.
    pub hides_later_commits: bool,
}

impl Search {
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
            // Four FFh and then any number of zeros have a right CRC, and are no commit.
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
