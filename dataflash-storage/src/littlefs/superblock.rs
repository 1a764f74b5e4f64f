//! The superblock, which is the first entry of the root. It holds the filesystem's geometry and limits.
//!
//! The entry's name is the magic, and its inline struct holds six 32-bit fields in little-endian order. After
//! a format, each block of the first pair starts like this:
//!
//! ```text
//!  0          4     8          16    20        24      28      32     36     40          44
//!  ┌──────────┬─────┬──────────┬─────┬─────────┬───────┬───────┬──────┬──────┬───────────┐
//!  │ revision │ tag │ littlefs │ tag │ version │ block │ block │ name │ file │ attribute │
//!  │ count    │     │          │     │         │ size  │ count │ max  │ max  │ max       │
//!  └──────────┴─────┴──────────┴─────┴─────────┴───────┴───────┴──────┴──────┴───────────┘
//! ```

use super::tag::{self, Tag};
use crate::encoding::record::field;

pub const MAGIC: [u8; 8] = *b"littlefs";
/// The length of the revision count, the first tag and the magic.
pub const PREFIX_SIZE: usize = 16;
/// The length of a tag and the first three fields.
pub const ENTRY_SIZE: usize = 16;
/// The disk versions that can be mounted. A format writes 2.0, because littlefs2 knows only that version.
/// Other tools write 2.1 by default.
pub const VERSIONS: [u32; 2] = [0x0002_0000, 0x0002_0001];
/// The largest lengths that littlefs allows for a name, a file and an attribute.
pub const MAX_LIMITS: [u32; 3] = [255, i32::MAX as u32, tag::MAX_LEN];

const NAME_TAG: Tag = Tag::new(tag::SUPERBLOCK, 0, MAGIC.len() as u32);
const FIELDS_TAG: Tag = Tag::new(tag::INLINE_STRUCT, 0, 24);

/// The six fields, as they are stored.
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

    /// The largest lengths of a name, a file and an attribute. A stored zero means the value in
    /// [`MAX_LIMITS`].
    pub fn limits(&self) -> [u32; 3] {
        [0, 1, 2].map(|at| if self.word(3 + at) == 0 { MAX_LIMITS[at] } else { self.word(3 + at) })
    }

    fn word(&self, index: usize) -> u32 {
        u32::from_le_bytes(field(&self.0, 4 * index))
    }
}

/// Whether a block starts with the superblock's magic. One decayed bit in the magic is accepted.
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

/// A search for the fields in a block's first commit. Firmware without the `files` feature can use it to
/// check the layout. After littlefs has rewritten the fields, they can be anywhere in that commit.
pub struct Search {
    pub offset: u32,
    previous: Tag,
}

pub enum Step {
    /// The search has found the block size and the number of blocks, at this offset.
    Found(Extent, u32),
    Next,
    End,
}

impl Search {
    pub const START: Self = Self { offset: PREFIX_SIZE as u32, previous: NAME_TAG };

    /// Takes the bytes at `offset`.
    pub fn step(&mut self, bytes: &[u8; ENTRY_SIZE]) -> Step {
        let (mut tag, data) = (self.previous.next(field(bytes, 0)), self.offset + tag::SIZE);
        // The fields are normally at this offset, so one decayed bit in their tag is accepted here.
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
