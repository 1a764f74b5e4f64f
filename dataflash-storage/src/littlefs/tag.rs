//! Tags. A tag is the 32-bit header of one item in a commit, and the item's data follows it.
//!
//! ```text
//!  bit  31    30     20 19    10 9      0
//!    ┌───────┬─────────┬────────┬────────┐
//!    │invalid│  kind   │   id   │ length │
//!    └───────┴─────────┴────────┴────────┘
//! ```
//!
//! A tag is XORed with the previous tag, and then stored in big-endian order.
//!
//! The id is the index of an entry in its pair. An entry's id changes when an earlier entry is created or
//! deleted. Each entry has a *name* tag and a *struct* tag. The struct says where the entry's content is.

pub const FILE: u32 = 0x001;
pub const FOLDER: u32 = 0x002;
pub const SUPERBLOCK: u32 = 0x0FF;
pub const FOLDER_STRUCT: u32 = 0x200;
pub const INLINE_STRUCT: u32 = 0x201;
pub const LIST_STRUCT: u32 = 0x202;
/// The kind of an attribute's tag is this value plus the attribute's number.
pub const ATTRIBUTE: u32 = 0x300;
pub const CREATE: u32 = 0x401;
pub const DELETE: u32 = 0x4FF;
pub const CRC: u32 = 0x500;
pub const SOFT_TAIL: u32 = 0x600;
pub const HARD_TAIL: u32 = 0x601;
pub const GLOBAL_STATE: u32 = 0x7FF;

/// A tag with this id belongs to the pair, and not to an entry. A tag with this length removes the earlier
/// tag of its kind.
pub const NONE: u32 = 0x3FF;
/// The largest length of a tag's data.
pub const MAX_LEN: u32 = NONE - 1;
pub const SIZE: u32 = 4;
/// This bit is clear in every valid tag.
pub const INVALID: u32 = 1 << 31;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tag(pub u32);

impl Tag {
    /// The first tag of a block is XORed with this value.
    pub const BEFORE_FIRST: Self = Self(u32::MAX);

    pub const fn new(kind: u32, id: u32, len: u32) -> Self {
        Self(kind << 20 | id << 10 | len)
    }

    /// Decodes the tag that follows `self`, from that tag's `stored` bytes.
    pub const fn next(self, stored: [u8; 4]) -> Self {
        Self(u32::from_be_bytes(stored) ^ self.link().0)
    }

    /// Decodes the tag that precedes `self`, from the `stored` bytes of `self`.
    pub const fn previous(self, stored: [u8; 4]) -> Self {
        Self((u32::from_be_bytes(stored) ^ self.0) & !INVALID)
    }

    /// Encodes `self` for storing after the tag `previous`.
    pub const fn stored(self, previous: Self) -> [u8; 4] {
        (self.0 ^ previous.link().0).to_be_bytes()
    }

    /// The value that the next tag is XORed with. In a CRC tag, the lowest bit of the kind inverts the top
    /// bit of this value. A writer uses that bit to make the erased cells after a commit decode as an invalid
    /// tag.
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

    /// The length of the data that follows the tag.
    pub const fn data_len(self) -> u32 {
        if self.removes() { 0 } else { self.0 & NONE }
    }

    /// The length of the tag together with its data.
    pub const fn size(self) -> u32 {
        SIZE + self.data_len()
    }
}
