//! The tags of littlefs's metadata, as its SPEC.md gives them.

pub const FILE: u32 = 0x001;
pub const SUPERBLOCK: u32 = 0x0FF;
pub const FOLDER_STRUCT: u32 = 0x200;
pub const INLINE_STRUCT: u32 = 0x201;
pub const LIST_STRUCT: u32 = 0x202;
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
/// Set in whatever is not a tag.
pub const INVALID: u32 = 1 << 31;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tag(pub u32);

impl Tag {
    /// What a block's first tag is XORed with. The revision count stands as its data.
    pub const BEFORE_FIRST: Self = Self(u32::MAX);

    pub const fn new(kind: u32, id: u32, len: u32) -> Self {
        Self(kind << 20 | id << 10 | len)
    }

    pub const fn kind(self) -> u32 {
        self.0 >> 20 & 0x7FF
    }

    /// The kind, less the bits that tell its variants apart.
    pub const fn family(self) -> u32 {
        self.kind() & 0x700
    }

    pub const fn id(self) -> u32 {
        self.0 >> 10 & NONE
    }

    pub const fn is_valid(self) -> bool {
        self.0 & INVALID == 0
    }

    pub const fn is_name(self) -> bool {
        self.family() == 0
    }

    pub const fn ends_commit(self) -> bool {
        self.kind() & 0x780 == CRC
    }

    pub const fn removes(self) -> bool {
        self.0 & NONE == NONE
    }

    pub const fn len(self) -> u32 {
        if self.removes() { 0 } else { self.0 & NONE }
    }

    /// The tag and its data.
    pub const fn size(self) -> u32 {
        SIZE + self.len()
    }
}

/// A tag, and where in its block its data lies.
#[derive(Clone, Copy)]
pub struct Item {
    pub tag: Tag,
    pub data: u32,
}
