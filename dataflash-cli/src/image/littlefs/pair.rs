//! One metadata pair: two blocks, of which the newer valid one holds a log of commits.

use std::collections::BTreeMap;

use crate::image::entry::METADATA;

pub const FILE: u16 = 0x001;
pub const FOLDER: u16 = 0x002;
pub const SUPERBLOCK: u16 = 0x0FF;
pub const FOLDER_STRUCT: u16 = 0x200;
pub const INLINE_STRUCT: u16 = 0x201;
pub const SKIP_LIST_STRUCT: u16 = 0x202;
pub const FIRST_ATTRIBUTE: u16 = 0x300;
const LAST_ATTRIBUTE: u16 = 0x3FF;
const CREATE: u16 = 0x401;
pub const DELETE: u16 = 0x4FF;
pub const FIRST_COMMIT_CRC: u16 = 0x500;
const LAST_COMMIT_CRC: u16 = 0x57F;
const FORWARD_CRC: u16 = 0x5FF;
pub const SOFT_TAIL: u16 = 0x600;
pub const HARD_TAIL: u16 = 0x601;
const GLOBAL_STATE: u16 = 0x7FF;
/// As an id, it means the pair itself. As a length, it means that the tag removes something.
pub const NONE: usize = 0x3FF;

pub type Blocks = [u32; 2];

#[derive(Clone, Copy)]
pub struct Tag(pub u32);

impl Tag {
    pub fn kind(self) -> u16 {
        (self.0 >> 20 & 0x7FF) as u16
    }

    pub fn id(self) -> usize {
        (self.0 >> 10) as usize & NONE
    }

    fn removes(self) -> bool {
        self.0 as usize & NONE == NONE
    }

    fn len(self) -> usize {
        if self.removes() { 0 } else { self.0 as usize & NONE }
    }

    fn ends_commit(self) -> bool {
        (FIRST_COMMIT_CRC..=LAST_COMMIT_CRC).contains(&self.kind())
    }
}

/// The first `N` little-endian words.
pub fn words<const N: usize>(bytes: &[u8]) -> Option<[u32; N]> {
    let (words, _) = bytes.as_chunks::<4>();
    Some(words.first_chunk::<N>()?.map(u32::from_le_bytes))
}

/// A file, a folder or the superblock. The name and the struct come with their tag's kind.
#[derive(Clone, Default)]
pub struct Slot<'a> {
    pub name: (u16, &'a [u8]),
    pub structure: (u16, &'a [u8]),
    pub attributes: BTreeMap<u8, &'a [u8]>,
    /// The struct was committed after the metadata, as by another tool.
    pub outdates_metadata: bool,
}

/// What the valid commits of one block add up to.
#[derive(Clone, Default)]
pub struct Log<'a> {
    pub slots: Vec<Slot<'a>>,
    pub tail: Option<Blocks>,
    /// The tail continues this folder.
    pub split: bool,
    pub global_state: [u32; 3],
    /// It passes its CRCs, but littlefs would not have written it.
    pub malformed: bool,
    /// The offset behind the last commit.
    pub end: usize,
    /// littlefs counts entries by their names alone.
    count: usize,
}

impl<'a> Log<'a> {
    /// `block` is shorter than `block_size` where an image was cut. `None` without a valid commit.
    pub fn parse(block: &'a [u8], block_size: usize) -> Option<Self> {
        let (mut log, mut pending) = (Self::default(), Vec::new());
        let (mut at, mut previous) = (4, u32::MAX);
        while let Some([stored]) = block.get(at..).and_then(words) {
            let tag = Tag(stored.swap_bytes() ^ previous);
            let (data, next) = (at + 4, at + 4 + tag.len());
            if tag.0 >> 31 == 1 || next > block_size {
                break;
            }
            (at, previous) = (next, tag.0);
            if !tag.ends_commit() {
                let Some(bytes) = block.get(data..next) else { break };
                pending.push((tag, bytes));
            } else if words(&block[data..]) == Some([!crc32fast::hash(&block[log.end..data])]) {
                previous ^= u32::from(tag.kind() & 1) << 31;
                log.malformed |= tag.len() < 4 || tag.id() != NONE;
                for (tag, bytes) in pending.drain(..) {
                    log.malformed |= log.apply(tag, bytes).is_none();
                }
                log.end = next;
            } else {
                break;
            }
        }
        log.malformed |= log.count != log.slots.len();
        (log.end > 0).then_some(log)
    }

    fn apply(&mut self, tag: Tag, bytes: &'a [u8]) -> Option<()> {
        let (kind, id) = (tag.kind(), tag.id());
        match (kind, id, bytes.len()) {
            (FORWARD_CRC, NONE, 8) => {}
            (SOFT_TAIL | HARD_TAIL, NONE, 8) => {
                self.tail = words(bytes).filter(|blocks| !blocks.contains(&u32::MAX));
                self.split = kind == HARD_TAIL;
            }
            (GLOBAL_STATE, NONE, 12) => self.global_state = words(bytes)?,
            (_, NONE, _) => return None,
            (FIRST_ATTRIBUTE..=LAST_ATTRIBUTE, ..) if tag.removes() => {
                self.slot(id).attributes.remove(&(kind as u8));
            }
            _ if tag.removes() => return None,
            (FIRST_ATTRIBUTE..=LAST_ATTRIBUTE, ..) => {
                self.slot(id).attributes.insert(kind as u8, bytes);
                self.slot(id).outdates_metadata &= kind as u8 != METADATA;
            }
            (CREATE, _, 0) if id <= self.count && self.slots.len() < NONE => {
                self.slots.insert(id, Slot::default());
                self.count += 1;
            }
            (DELETE, _, 0) if id < self.count => {
                self.slots.remove(id);
                self.count -= 1;
            }
            (FILE | FOLDER | SUPERBLOCK, ..) => {
                self.slot(id).name = (kind, bytes);
                self.count = self.count.max(id + 1);
            }
            (FOLDER_STRUCT | SKIP_LIST_STRUCT, _, 8) | (INLINE_STRUCT, ..) => {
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

    /// The version, block size, block count and limits on names, files and attributes.
    pub fn superblock(&self) -> Option<[u32; 6]> {
        match self.slots.first()? {
            Slot { name: (SUPERBLOCK, b"littlefs"), structure: (INLINE_STRUCT, bytes), .. } => words(bytes),
            _ => None,
        }
    }
}

/// Whether the second block has the later revision.
pub fn second_is_newer(first: &[u8], second: &[u8]) -> bool {
    is_later(revision(second), revision(first))
}

pub fn is_later(revision: u32, other: u32) -> bool {
    revision.wrapping_sub(other) as i32 > 0
}

pub fn revision(block: &[u8]) -> u32 {
    words(block).map_or(u32::MAX, |[revision]| revision)
}

/// Whether `bytes` start with a whole commit. Its tags cannot be decoded without the commit
/// before it, so this looks for any place where the CRC holds.
pub fn starts_with_commit(bytes: &[u8]) -> bool {
    let mut hasher = crc32fast::Hasher::new();
    bytes.windows(5).enumerate().any(|(at, window)| {
        hasher.update(&window[..1]);
        let crc = !hasher.clone().finalize();
        // Four FFh and then zeros give a CRC of zero.
        at >= 7 && crc != 0 && words(&window[1..]) == Some([crc])
    })
}
