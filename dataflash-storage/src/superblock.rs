//! The few fields of littlefs's superblock that tell its geometry. They lie at fixed offsets, so
//! they can be read without the C code.

pub const SIZE: usize = 44;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub version: u32,
    pub block_size: u32,
    pub block_count: u32,
    pub name_max: u32,
}

impl Superblock {
    pub fn decode(bytes: &[u8; SIZE]) -> Option<Self> {
        let field = |at: usize| u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]]);
        (bytes[8..16] == *b"littlefs").then(|| Self {
            version: field(20),
            block_size: field(24),
            block_count: field(28),
            name_max: field(32),
        })
    }
}
