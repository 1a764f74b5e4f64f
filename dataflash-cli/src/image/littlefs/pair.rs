//! The entries of one block's log, held in memory.
//!
//! Firmware's own code finds the valid commits. This module adds what only a check needs: it holds all tags
//! at once, and tests whether littlefs could have written them.

use std::collections::BTreeMap;

use dataflash_storage::littlefs::metadata;
use dataflash_storage::littlefs::pair::{GlobalState, Tail, is_later};
use dataflash_storage::littlefs::replay::{self, Replay};
use dataflash_storage::littlefs::superblock::{MAGIC, Superblock};
use dataflash_storage::littlefs::tag::{self, Tag};

/// Version 2.1 puts the CRC of the erased bytes behind a commit in a tag of this kind.
const FORWARD_CRC: u32 = 0x5FF;

/// The first `N` little-endian words.
pub fn words<const N: usize>(bytes: &[u8]) -> Option<[u32; N]> {
    let (words, _) = bytes.as_chunks::<4>();
    Some(words.first_chunk::<N>()?.map(u32::from_le_bytes))
}

/// A file, a folder or the superblock. The name and the struct come with their tag's kind.
#[derive(Clone, Default)]
pub struct Slot<'a> {
    pub name: (u32, &'a [u8]),
    pub structure: (u32, &'a [u8]),
    pub attributes: BTreeMap<u8, &'a [u8]>,
    /// Whether the struct was committed after the metadata, which happens when another tool writes the file.
    pub outdates_metadata: bool,
}

/// What the valid commits of one block add up to.
pub struct Log<'a> {
    pub slots: Vec<Slot<'a>>,
    pub tail: Tail,
    pub share: GlobalState,
    /// Whether the block passes its CRCs but holds something that littlefs would not have written.
    pub malformed: bool,
    /// The number of entries as littlefs counts them, which is by their name tags alone.
    count: usize,
}

impl<'a> Log<'a> {
    /// Returns `None` if the block has no valid commit. In a truncated image, `block` may be shorter than
    /// `block_size`.
    pub fn parse(block: &'a [u8], block_size: usize) -> Option<Self> {
        let mut replay = Replay::new(revision(block), block_size as u32, &[]);
        replay.feed(block.get(4..)?);
        let replay::Log { end, tail, share, .. } = replay.log();
        let share =
            if share == 0 { GlobalState::ZERO } else { GlobalState(words(&block[share as usize..])?) };
        let mut log = Self { slots: Vec::new(), tail, share, malformed: false, count: 0 };
        let (mut at, mut tag) = (4, Tag::BEFORE_FIRST);
        while at < end as usize {
            tag = tag.next(*block[at..].first_chunk()?);
            let data = at + 4..at + tag.size() as usize;
            at = data.end;
            log.malformed |= if tag.ends_commit() {
                tag.id() != tag::NONE
            } else {
                log.apply(tag, &block[data]).is_none()
            };
        }
        log.malformed |= log.count != log.slots.len();
        (end > 0).then_some(log)
    }

    fn apply(&mut self, tag: Tag, bytes: &'a [u8]) -> Option<()> {
        let (kind, id) = (tag.kind(), tag.id() as usize);
        match (kind, bytes.len()) {
            (tag::HARD_TAIL, 8)
                if words(bytes).is_some_and(|blocks| Tail::decode(kind, blocks) == Tail::End) =>
            {
                return None;
            }
            (FORWARD_CRC | tag::SOFT_TAIL | tag::HARD_TAIL, 8) | (tag::GLOBAL_STATE, 12)
                if tag.id() == tag::NONE => {}
            _ if tag.id() == tag::NONE => return None,
            _ if tag.is_attribute() && tag.removes() => drop(self.slot(id).attributes.remove(&(kind as u8))),
            _ if tag.removes() => return None,
            _ if tag.is_attribute() => {
                self.slot(id).attributes.insert(kind as u8, bytes);
                self.slot(id).outdates_metadata &= kind != metadata::KIND;
            }
            (tag::CREATE, 0) if id <= self.count && self.slots.len() < tag::NONE as usize => {
                self.slots.insert(id, Slot::default());
                self.count += 1;
            }
            (tag::DELETE, 0) if id < self.count => {
                self.slots.remove(id);
                self.count -= 1;
            }
            (tag::FILE | tag::FOLDER | tag::SUPERBLOCK, _) => {
                self.slot(id).name = (kind, bytes);
                self.count = self.count.max(id + 1);
            }
            (tag::FOLDER_STRUCT | tag::LIST_STRUCT, 8) | (tag::INLINE_STRUCT, _) => {
                self.slot(id).structure = (kind, bytes);
                self.slot(id).outdates_metadata = true;
            }
            _ => return None,
        }
        Some(())
    }

    /// Compaction keeps tags in their old order, so ids come in any order.
    fn slot(&mut self, id: usize) -> &mut Slot<'a> {
        if id >= self.slots.len() {
            self.slots.resize(id + 1, Slot::default());
        }
        &mut self.slots[id]
    }

    pub fn superblock(&self) -> Option<Superblock> {
        match self.slots.first()? {
            Slot { name: (tag::SUPERBLOCK, name), structure: (tag::INLINE_STRUCT, bytes), .. }
                if *name == MAGIC =>
            {
                bytes.first_chunk().copied().map(Superblock)
            }
            _ => None,
        }
    }
}

/// Whether the second block has the later revision.
pub fn second_is_newer(first: &[u8], second: &[u8]) -> bool {
    is_later(revision(second), revision(first))
}

fn revision(block: &[u8]) -> u32 {
    words(block).map_or(u32::MAX, |[revision]| revision)
}
