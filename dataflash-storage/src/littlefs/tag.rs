//! A tag: the 32 bits before each piece of a commit.
//!
//! ```text
//!  31    30     20 19    10 9      0
//! ┌───────┬───────┬────────┬────────┐
//! │invalid│ kind  │   id   │ length │   stored big-endian, and XORed with the tag before it
//! └───────┴───────┴────────┴────────┘
//! ```
//!
//! The id is the place of an entry in its pair. It changes when an entry before it is created or deleted.

pub const FILE: u32 = 0x001;
pub const FOLDER: u32 = 0x002;
pub const SUPERBLOCK: u32 = 0x0FF;
pub const FOLDER_STRUCT: u32 = 0x200;
pub const INLINE_STRUCT: u32 = 0x201;
pub const LIST_STRUCT: u32 = 0x202;
/// The attribute's number is added to it.
pub const ATTRIBUTE: u32 = 0x300;
pub const CREATE: u32 = 0x401;
pub const DELETE: u32 = 0x4FF;
pub const CRC: u32 = 0x500;
pub const SOFT_TAIL: u32 = 0x600;
pub const HARD_TAIL: u32 = 0x601;
pub const GLOBAL_STATE: u32 = 0x7FF;

/// As an id, it means the pair itself. As a length, it means that the tag removes something.
pub const NONE: u32 = 0x3FF;
/// The longest data.
pub const MAX_LEN: u32 = NONE - 1;
pub const SIZE: u32 = 4;
/// This bit is set in whatever is not a tag.
pub const INVALID: u32 = 1 << 31;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tag(pub u32);

impl Tag {
    /// What a block's first tag is XORed with.
    pub const BEFORE_FIRST: Self = Self(u32::MAX);

    pub const fn new(kind: u32, id: u32, len: u32) -> Self {
        Self(kind << 20 | id << 10 | len)
    }

    /// The tag that is stored as these bytes, behind this one.
    pub const fn next(self, stored: [u8; 4]) -> Self {
        Self(u32::from_be_bytes(stored) ^ self.link().0)
    }

    /// The tag before this one, which is stored as these bytes.
    pub const fn previous(self, stored: [u8; 4]) -> Self {
        Self((u32::from_be_bytes(stored) ^ self.0) & !INVALID)
    }

    /// The bytes that this tag is stored as, behind `previous`.
    pub const fn stored(self, previous: Self) -> [u8; 4] {
        (self.0 ^ previous.link().0).to_be_bytes()
    }

    /// The lowest bit of a CRC's kind inverts the next tag's top bit, so that erased cells are never a tag.
    const fn link(self) -> Self {
        if self.ends_commit() { Self(self.0 ^ self.kind() << 31) } else { self }
    }

    pub const fn kind(self) -> u32 {
        self.0 >> 20 & 0x7FF
    }

    pub const fn id(self) -> u32 {
        self.0 >> 10 & NONE
    }

    pub const fn is_valid(self) -> bool {
        self.0 & INVALID == 0
    }

    pub const fn is_name(self) -> bool {
        self.kind() >> 8 == 0
    }

    pub const fn is_struct(self) -> bool {
        self.kind() >> 8 == FOLDER_STRUCT >> 8
    }

    pub const fn is_attribute(self) -> bool {
        self.kind() >> 8 == ATTRIBUTE >> 8
    }

    pub const fn ends_commit(self) -> bool {
        self.kind() & 0x780 == CRC
    }

    pub const fn removes(self) -> bool {
        self.0 & NONE == NONE
    }

    /// The bytes of data behind the tag.
    pub const fn data_len(self) -> u32 {
        if self.removes() { 0 } else { self.0 & NONE }
    }

    /// The bytes of the tag and its data.
    pub const fn size(self) -> u32 {
        SIZE + self.data_len()
    }
}
