//! The commit that creates a file, whole.
//!
//! littlefs has no call for that: it commits a new file empty, and its content later. Building the
//! file under another name would take a rename, which is two commits in two folders.

use super::pair::Pair;
use super::tag::{self, Tag};
use crate::encoding::checksum;
use crate::files::disk::{Disk, Outcome, Request};

/// The CRC's tag, and the CRC.
const ENDING: u32 = 8;

/// The bytes that such a commit takes beyond its name, struct and attribute.
pub const OVERHEAD: u32 = tag::SIZE + 2 * ENDING;

/// Appends an entry with these kinds of tags and their data. The pair must be open and have room.
pub fn create(disk: &mut Disk<'_>, page: &mut [u8], pair: &Pair, items: [(u32, &[u8]); 3]) -> Outcome {
    let Pair { blocks: [block, _], log, .. } = *pair;
    let mut commit = Commit { disk, page, block, offset: log.end, previous: log.last_tag, crc: 0 };
    commit.tag(Tag::new(tag::CREATE, log.id, 0))?;
    for (kind, data) in items {
        commit.tag(Tag::new(kind, log.id, data.len() as u32))?;
        commit.put(data)?;
    }
    // Padding is the data of the CRC's tag. Where one tag cannot hold it all, an empty commit follows.
    let end = (commit.offset + ENDING).next_multiple_of(commit.disk.page_size);
    while commit.offset < end {
        let left = end - commit.offset - tag::SIZE;
        let len = if left > tag::MAX_LEN { tag::MAX_LEN - 2 * ENDING } else { left };
        commit.tag(Tag::new(tag::CRC, tag::NONE, len))?;
        commit.put(&(!commit.crc).to_le_bytes())?;
        (4..len).try_for_each(|_| commit.put(&[0xFF]))?;
        commit.crc = 0;
    }
    Ok(())
}

struct Commit<'a, 'd> {
    disk: &'a mut Disk<'d>,
    page: &'a mut [u8],
    block: u32,
    offset: u32,
    previous: u32,
    crc: u32,
}

impl Commit<'_, '_> {
    fn tag(&mut self, tag: Tag) -> Outcome {
        let stored = tag.0 ^ core::mem::replace(&mut self.previous, tag.0);
        self.put(&stored.to_be_bytes())
    }

    fn put(&mut self, bytes: &[u8]) -> Outcome {
        let size = self.disk.page_size;
        self.crc = checksum::extend(self.crc, bytes);
        for &byte in bytes {
            self.page[(self.offset % size) as usize] = byte;
            self.offset += 1;
            if self.offset.is_multiple_of(size) {
                self.disk.request(self.block, self.offset - size, Request::Write(self.page))?;
            }
        }
        Ok(())
    }
}
