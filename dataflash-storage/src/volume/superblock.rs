//! The few fields of littlefs's superblock that tell its geometry, read without the C code.

/// The revision count, the first tag and the name.
pub const PREFIX_SIZE: usize = 16;
/// A tag and the fields that may follow it.
pub const ENTRY_SIZE: usize = 20;

const FIRST_TAG: u32 = 4;

const FIELDS_OF_ENTRY_0: u32 = 0x201 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub version: u32,
    pub block_size: u32,
    pub block_count: u32,
    pub name_max: u32,
}

pub fn has_magic(prefix: &[u8; PREFIX_SIZE]) -> bool {
    prefix[8..] == *b"littlefs"
}

/// A walk over the tags of a block's first commit. Once the superblock has been rewritten, its
/// fields can lie anywhere in it.
pub struct Walk {
    pub offset: u32,
    previous: u32,
}

pub enum Step {
    Found(Superblock),
    Next,
    End,
}

impl Walk {
    pub const START: Self = Self { offset: FIRST_TAG, previous: u32::MAX };

    /// Takes the bytes at `offset`.
    pub fn step(&mut self, bytes: &[u8; ENTRY_SIZE]) -> Step {
        let field = |at: usize| u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
        let tag = field(0).swap_bytes() ^ self.previous;
        let (invalid, ends_commit, len) = (tag >> 31 == 1, tag >> 28 == 5, tag & 0x3FF);
        if invalid || ends_commit {
            return Step::End;
        }
        if tag >> 10 == FIELDS_OF_ENTRY_0 {
            return Step::Found(Superblock {
                version: field(4),
                block_size: field(8),
                block_count: field(12),
                name_max: field(16),
            });
        }
        self.previous = tag;
        self.offset += 4 + if len == 0x3FF { 0 } else { len };
        Step::Next
    }
}
