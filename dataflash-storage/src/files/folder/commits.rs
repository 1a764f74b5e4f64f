//! Replaying the commits of one metadata block, forwards.

use core::cmp::Ordering;

use super::tag::{self, Tag};
use crate::encoding::checksum;
use crate::files::disk::{Disk, Outcome, Reader};

/// The two blocks of a metadata pair.
pub type Blocks = [u32; 2];

/// What the valid commits of a block add up to.
#[derive(Clone, Copy, Default)]
pub struct Commits {
    /// The offset behind the last one, or zero if there is none.
    pub end: u32,
    /// The offset of its CRC's last byte. Padding follows, perhaps into the next page.
    pub last_crc: u32,
    /// What the next tag is XORed with.
    pub last_tag: u32,
    pub commits: u32,
    pub entries: u32,
    /// The tags that belong to entries, and their bytes. After a compaction, all of them are live.
    pub tags: u32,
    pub bytes: u32,
    pub tail: Option<Blocks>,
    /// The tail continues this folder.
    pub split: bool,
    pub has_superblock: bool,
    /// The offset of its share of the global state.
    pub global_state: Option<u32>,
    /// The id of the name that was looked for, or of the first that sorts behind it.
    pub id: u32,
    pub has_name: bool,
}

/// Replays `block`, looking for `name`. Also returns how far the commit that did not count reached.
pub fn replay(disk: &mut Disk<'_>, block: u32, name: &[u8]) -> Outcome<(Commits, u32)> {
    let revision = disk.word(block, 0)?;
    replay_as(disk, block, revision, name)
}

/// The same, as if the block had this revision count.
pub fn replay_as(disk: &mut Disk<'_>, block: u32, revision: u32, name: &[u8]) -> Outcome<(Commits, u32)> {
    let crc = checksum::of(&revision.to_le_bytes());
    let mut stream = Stream { reader: Reader::new(block), offset: 4, crc };
    let mut pending = Commits { id: tag::NONE, ..Commits::default() };
    let (mut committed, mut previous) = (pending, Tag::BEFORE_FIRST);
    while stream.offset + tag::SIZE <= disk.block_size {
        let tag = Tag(stream.word(disk)?.swap_bytes() ^ previous.0);
        let (data, end) = (stream.offset, stream.offset + tag.len());
        if !tag.is_valid() || end > disk.block_size {
            break;
        }
        previous = tag;
        if tag.ends_commit() {
            let crc = !stream.crc;
            if tag.len() < 4 || stream.word(disk)? != crc {
                break;
            }
            // The lowest bit of the kind says how the next tag's valid bit is stored.
            previous.0 ^= tag.kind() << 31;
            (pending.end, pending.last_crc, pending.last_tag) = (end, data + 3, previous.0);
            pending.commits += 1;
            committed = pending;
            (stream.offset, stream.crc) = (end, 0);
        } else if matches!(tag.kind(), tag::SOFT_TAIL | tag::HARD_TAIL) && tag.len() == 8 {
            let tail = [stream.word(disk)?, stream.word(disk)?];
            pending.tail = (!tail.contains(&u32::MAX)).then_some(tail);
            pending.split = tag.kind() == tag::HARD_TAIL;
        } else {
            let mut order = Ordering::Equal;
            for at in 0..tag.len() as usize {
                let byte = stream.byte(disk)?;
                order = order.then(name.get(at).map_or(Ordering::Equal, |wanted| byte.cmp(wanted)));
            }
            // littlefs sorts a name behind those that start with it.
            pending.apply(tag, data, order.then(name.len().cmp(&(tag.len() as usize))));
        }
    }
    committed.id = committed.id.min(committed.entries);
    Ok((committed, stream.offset))
}

impl Commits {
    /// `order` compares the tag's data with the name that is looked for.
    fn apply(&mut self, tag: Tag, data: u32, order: Ordering) {
        let id = tag.id();
        match tag.kind() {
            tag::GLOBAL_STATE => self.global_state = Some(data),
            _ if id == tag::NONE => return,
            tag::CREATE => {
                self.entries += 1;
                self.id += u32::from(id <= self.id && self.id < tag::NONE);
            }
            tag::DELETE => {
                self.entries = self.entries.saturating_sub(1);
                self.has_name &= id != self.id;
                self.id -= u32::from(id < self.id && self.id < tag::NONE);
            }
            _ if tag.is_name() => {
                self.entries = self.entries.max(id + 1);
                if tag.kind() == tag::SUPERBLOCK {
                    self.has_superblock = true;
                } else if order.is_eq() || order.is_gt() && id <= self.id {
                    (self.id, self.has_name) = (id, order.is_eq());
                }
            }
            _ => {}
        }
        if tag.kind() < tag::CREATE {
            self.tags += 1;
            self.bytes += tag.size();
        }
    }
}

/// The bytes of a commit, and their CRC so far.
struct Stream {
    reader: Reader,
    offset: u32,
    crc: u32,
}

impl Stream {
    fn byte(&mut self, disk: &mut Disk<'_>) -> Outcome<u8> {
        let byte = self.reader.byte(disk, self.offset)?;
        self.offset += 1;
        self.crc = checksum::extend(self.crc, &[byte]);
        Ok(byte)
    }

    fn word(&mut self, disk: &mut Disk<'_>) -> Outcome<u32> {
        (0..4).try_fold(0, |word, at| Ok(word | u32::from(self.byte(disk)?) << (8 * at)))
    }
}
