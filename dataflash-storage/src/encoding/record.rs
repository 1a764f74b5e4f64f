//! The records of the store and the log, as `docs/internals/format.md` gives them.

use super::checksum;

pub const BLOCK_HEADER_SIZE: u32 = 34;
pub const HEADER_SIZE: u32 = 4;
/// The header, and the CRC behind the body.
pub const OVERHEAD: u32 = HEADER_SIZE + 4;
const MAX_BODY: u32 = 0xFFF;

const FIRST: u8 = 0x20;
const LAST: u8 = 0x10;

pub fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    core::array::from_fn(|i| bytes[at + i])
}

/// What a record means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    /// A key's value, or an entry of the log.
    Data,
    /// Removes a key, or discards the log up to a number.
    Remove,
    /// Keeps a key whose value was damaged, so that reading it stays an error.
    Lost,
    /// Empties the store. In a log, it only carries the next number.
    Reset,
}

/// Whether a transaction ends with a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AfterRecord {
    Commit,
    Continue,
}

impl AfterRecord {
    pub const fn commit_if(last: bool) -> Self {
        if last { Self::Commit } else { Self::Continue }
    }
}

/// A position in a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Place {
    /// Counts the blocks ever opened.
    pub block: u32,
    pub offset: u32,
}

impl Place {
    pub const fn start_of(block: u32) -> Self {
        Self { block, offset: BLOCK_HEADER_SIZE }
    }

    pub const fn plus(self, bytes: u32) -> Self {
        Self { block: self.block, offset: self.offset + bytes }
    }
}

/// A record's header.
#[derive(Clone, Copy, Debug)]
pub struct RecordHeader {
    pub place: Place,
    pub kind: RecordKind,
    /// It begins a transaction.
    pub first: bool,
    /// It commits one.
    pub last: bool,
    /// The length of the body.
    pub len: u32,
    /// The low bits of the key's CRC, or of the sequence number.
    pub tag: u16,
}

impl RecordHeader {
    pub fn decode(place: Place, bytes: &[u8]) -> Self {
        let mut header = Self {
            place,
            kind: [RecordKind::Data, RecordKind::Remove, RecordKind::Lost, RecordKind::Reset]
                [usize::from(bytes[0] >> 6)],
            first: bytes[0] & FIRST != 0,
            last: bytes[0] & LAST != 0,
            len: u32::from(u16::from_be_bytes(field(bytes, 0))) & MAX_BODY,
            tag: 0,
        };
        header.tag = u16::from_le_bytes(field(bytes, 2)) ^ header.salt() as u16;
        header
    }

    pub fn encode(&self) -> [u8; HEADER_SIZE as usize] {
        let ([a, b], [c, d]) = (self.word(), (self.tag ^ self.salt() as u16).to_le_bytes());
        [a, b, c, d]
    }

    /// The four bytes behind a body with this CRC.
    pub fn trailer(&self, body_crc: u32) -> [u8; 4] {
        (body_crc ^ self.salt() ^ u32::from(self.tag) << 16).to_le_bytes()
    }

    /// Whether it removes the empty key, which no store has.
    pub fn is_filler(&self) -> bool {
        self.kind == RecordKind::Remove && self.len == 1
    }

    pub const fn size(&self) -> u32 {
        self.len + OVERHEAD
    }

    pub const fn end(&self) -> u32 {
        self.place.offset + self.size()
    }

    /// The sequence number nearest above `base` that has this tag.
    pub const fn sequence(&self, base: u64) -> u64 {
        base + self.tag.wrapping_sub(base as u16) as u64
    }

    fn word(&self) -> [u8; 2] {
        let flags = if self.first { FIRST } else { 0 } | if self.last { LAST } else { 0 };
        [(self.kind as u8) << 6 | flags | (self.len >> 8) as u8, self.len as u8]
    }

    /// Ties a record to its place, so that neither an old one nor a copy inside a value passes.
    fn salt(&self) -> u32 {
        let ([a, b, c, d], [e, f, ..], [g, h]) =
            (self.place.block.to_le_bytes(), self.place.offset.to_le_bytes(), self.word());
        checksum::of(&[a, b, c, d, e, f, g, h])
    }
}

/// The bytes that a block has for records.
pub const fn block_room(block_size: u32) -> u32 {
    block_size - BLOCK_HEADER_SIZE
}

/// The longest body.
pub fn max_body(block_size: u32) -> u32 {
    (block_room(block_size) - OVERHEAD).min(MAX_BODY)
}
