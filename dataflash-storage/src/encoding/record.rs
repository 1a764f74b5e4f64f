//! The records of the store and the log. `docs/internals/format.md` has the full format.

use super::checksum;

pub const BLOCK_HEADER_SIZE: u32 = 34;
pub const HEADER_SIZE: u32 = 4;
/// The bytes that a record needs besides its body: the header and the trailer.
pub const OVERHEAD: u32 = HEADER_SIZE + 4;
const MAX_BODY: u32 = 0xFFF;

const FIRST: u8 = 0x20;
const LAST: u8 = 0x10;

/// The `N` bytes at the offset `at`.
pub fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    core::array::from_fn(|i| bytes[at + i])
}

/// What a record means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RecordKind {
    /// Holds a key's value, or one record of the log.
    Data,
    /// Removes a key, or discards the log up to a number.
    Remove,
    /// Marks a key whose value was damaged, so that reading the key still gives an error after a compaction.
    Lost,
    /// Empties the store. In a log, it only carries the next number.
    Reset,
}

/// Whether the transaction is committed after a record, or continues with another record.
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
    /// The block's number. A ring numbers its blocks in the order in which it opens them.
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

/// A record's header, together with the place of the record.
///
/// ```text
///  0      2     4                  4 + len    8 + len
/// ┌──────┬─────┬──────────────────┬─────────┐
/// │ word │ tag │ body             │ trailer │
/// └──────┴─────┴──────────────────┴─────────┘
///
///  bit  15  14   13      12     11          0
///      ┌──────┬───────┬──────┬──────────────┐
/// word │ kind │ first │ last │ len          │
///      └──────┴───────┴──────┴──────────────┘
/// ```
///
/// The word is big-endian, and the other fields are little-endian. The trailer is the CRC of the body, XOR the tag
/// shifted left by 16 bits. Both the tag and the trailer are stored XOR the [salt](Self::salt).
#[derive(Clone, Copy, Debug)]
pub struct RecordHeader {
    pub place: Place,
    pub kind: RecordKind,
    /// The record is the first of its transaction.
    pub first: bool,
    /// The record is the last of its transaction, and so commits it.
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

    /// The four bytes that follow a body with this CRC.
    pub fn trailer(&self, body_crc: u32) -> [u8; 4] {
        (body_crc ^ self.salt() ^ u32::from(self.tag) << 16).to_le_bytes()
    }

    /// Whether the record is a *filler*, which only finishes a transaction. A filler removes the empty key, which
    /// no store can have.
    pub fn is_filler(&self) -> bool {
        self.kind == RecordKind::Remove && self.len == 1
    }

    pub const fn size(&self) -> u32 {
        self.len + OVERHEAD
    }

    pub const fn end(&self) -> u32 {
        self.place.offset + self.size()
    }

    /// The lowest sequence number from `base` on that has this record's tag.
    pub const fn sequence(&self, base: u64) -> u64 {
        base + self.tag.wrapping_sub(base as u16) as u64
    }

    fn word(&self) -> [u8; 2] {
        let flags = if self.first { FIRST } else { 0 } | if self.last { LAST } else { 0 };
        [(self.kind as u8) << 6 | flags | (self.len >> 8) as u8, self.len as u8]
    }

    /// A value that ties the record to its place. Because of it, the checks fail for a record from an earlier use
    /// of the block, and for a copy of a record inside a value.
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

/// The length of the longest body that a record can have.
pub fn max_body(block_size: u32) -> u32 {
    (block_room(block_size) - OVERHEAD).min(MAX_BODY)
}
