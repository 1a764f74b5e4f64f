//! The few fields of littlefs's superblock that tell its geometry, read without the C code.

use crate::encoding::record::field;

/// The revision count, the first tag and the name.
pub const PREFIX_SIZE: usize = 16;
/// A tag and the fields that may follow it.
pub const ENTRY_SIZE: usize = 20;
/// The last tag of a commit, and its CRC.
pub const END_SIZE: u32 = 8;

/// The first tag, which is always that of the name.
const NAME_OF_ENTRY_0: u32 = 0x0FF << 20 | 8;
const FIELDS_OF_ENTRY_0: u32 = 0x201 << 20 | 24;

/// The first fields, as they are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock(pub [u8; 16]);

impl Superblock {
    pub fn block_size(&self) -> u32 {
        u32::from_le_bytes(field(&self.0, 4))
    }

    pub fn block_count(&self) -> u32 {
        u32::from_le_bytes(field(&self.0, 8))
    }
}

/// One bit of it may have decayed.
pub fn has_magic(prefix: &[u8; PREFIX_SIZE]) -> bool {
    let wrong = u64::from_le_bytes(field(prefix, 8)) ^ u64::from_le_bytes(*b"littlefs");
    wrong & wrong.wrapping_sub(1) == 0
}

/// A walk over the tags of a block's first commit. Once the superblock has been rewritten, its
/// fields can lie anywhere in it.
pub struct Walk {
    pub offset: u32,
    previous: u32,
}

pub enum Step {
    /// And the offset of its fields.
    Found(Superblock, u32),
    Next,
    End,
}

impl Walk {
    pub const START: Self = Self { offset: PREFIX_SIZE as u32, previous: NAME_OF_ENTRY_0 };

    /// Takes the bytes at `offset`.
    pub fn step(&mut self, bytes: &[u8; ENTRY_SIZE]) -> Step {
        let (mut tag, data) = (u32::from_be_bytes(field(bytes, 0)) ^ self.previous, self.offset + 4);
        // Where the fields lie unless they were rewritten, one bit of their tag may have decayed.
        if self.offset == Self::START.offset && (tag ^ FIELDS_OF_ENTRY_0).is_power_of_two() {
            tag = FIELDS_OF_ENTRY_0;
        }
        let (invalid, ends_commit, len) = (tag >> 31 == 1, tag >> 28 == 5, tag & 0x3FF);
        if invalid || ends_commit {
            return Step::End;
        }
        (self.previous, self.offset) = (tag, data + if len == 0x3FF { 0 } else { len });
        if tag >> 10 == FIELDS_OF_ENTRY_0 >> 10 {
            Step::Found(Superblock(field(bytes, 4)), data)
        } else {
            Step::Next
        }
    }
}
