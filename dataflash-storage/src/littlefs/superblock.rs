//! The superblock: the first entry of the root, which gives the filesystem's geometry and limits.

use super::tag::{self, Tag};
use crate::encoding::record::field;

pub const MAGIC: [u8; 8] = *b"littlefs";
/// The revision count, the first tag and the magic.
pub const PREFIX_SIZE: usize = 16;
/// A tag, and the version and the geometry that may follow it.
pub const ENTRY_SIZE: usize = 16;
/// littlefs2 knows only the first, so that is what is formatted. Other tools default to the second.
pub const VERSIONS: [u32; 2] = [0x0002_0000, 0x0002_0001];
/// littlefs's own bounds on the bytes of a name, a file and an attribute.
pub const MAX_LIMITS: [u32; 3] = [255, i32::MAX as u32, tag::MAX_LEN];

const NAME_TAG: Tag = Tag::new(tag::SUPERBLOCK, 0, MAGIC.len() as u32);
const FIELDS_TAG: Tag = Tag::new(tag::INLINE_STRUCT, 0, 24);

/// The fields, as they are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Superblock(pub [u8; 24]);

impl Superblock {
    pub fn new(block_size: u32, block_count: u32) -> Self {
        let [name, file, attribute] = MAX_LIMITS;
        let words = [VERSIONS[0], block_size, block_count, name, file, attribute].map(u32::to_le_bytes);
        Self(field(words.as_flattened(), 0))
    }

    pub fn version(&self) -> u32 {
        self.word(0)
    }

    pub fn block_size(&self) -> u32 {
        self.word(1)
    }

    pub fn block_count(&self) -> u32 {
        self.word(2)
    }

    pub fn set_block_count(&mut self, count: u32) {
        self.0[8..12].copy_from_slice(&count.to_le_bytes());
    }

    /// The most bytes in a name, a file and an attribute. A stored zero stands for littlefs's own bound.
    pub fn limits(&self) -> [u32; 3] {
        [0, 1, 2].map(|at| if self.word(3 + at) == 0 { MAX_LIMITS[at] } else { self.word(3 + at) })
    }

    fn word(&self, index: usize) -> u32 {
        u32::from_le_bytes(field(&self.0, 4 * index))
    }
}

/// Whether a block starts as the root's does. One bit of the magic may have decayed.
pub fn has_magic(prefix: &[u8; PREFIX_SIZE]) -> bool {
    let wrong = u64::from_le_bytes(field(prefix, 8)) ^ u64::from_le_bytes(MAGIC);
    wrong & wrong.wrapping_sub(1) == 0
}

/// The block size and the number of blocks, as they are stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Extent(pub u64);

impl Extent {
    pub fn block_size(self) -> u32 {
        self.0 as u32
    }

    pub fn block_count(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

/// A search for the fields in a block's first commit, for firmware that checks the layout and has no files.
/// Once littlefs has rewritten the fields, they can lie anywhere in that commit.
pub struct Search {
    pub offset: u32,
    previous: Tag,
}

pub enum Step {
    /// Those two fields, and their offset.
    Found(Extent, u32),
    Next,
    End,
}

impl Search {
    pub const START: Self = Self { offset: PREFIX_SIZE as u32, previous: NAME_TAG };

    /// Takes the bytes at `offset`.
    pub fn step(&mut self, bytes: &[u8; ENTRY_SIZE]) -> Step {
        let (mut tag, data) = (self.previous.next(field(bytes, 0)), self.offset + tag::SIZE);
        // Where the fields lie unless they were rewritten, one bit of their tag may have decayed.
        if self.offset == Self::START.offset && (tag.0 ^ FIELDS_TAG.0).is_power_of_two() {
            tag = FIELDS_TAG;
        }
        if !tag.is_valid() || tag.ends_commit() {
            return Step::End;
        }
        (self.previous, self.offset) = (tag, data + tag.data_len());
        if (tag.kind(), tag.id()) == (tag::INLINE_STRUCT, 0) {
            Step::Found(Extent(u64::from_le_bytes(field(bytes, 8))), data + 4)
        } else {
            Step::Next
        }
    }
}
