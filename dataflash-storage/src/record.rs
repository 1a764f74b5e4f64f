//! The bytes that the store and the log share, as `docs/format.md` gives them.

use crate::layout::Sizes;
use crate::{Region, checksum};

pub const VERSION: u8 = 1;
pub const BLOCK_HEADER_SIZE: u32 = 34;
pub const HEADER_SIZE: u32 = 4;
/// The header, and the CRC behind the body.
pub const OVERHEAD: u32 = HEADER_SIZE + 4;
const MAX_BODY: u32 = 0xFFF;

const FIRST: u8 = 0x20;
const LAST: u8 = 0x10;

/// The start of each block of a ring.
#[derive(Clone, Copy, Debug)]
pub struct BlockHeader {
    pub region: Region,
    pub version: u8,
    pub sizes: Sizes,
    /// Counts the blocks ever opened. Modulo the ring's size, it is the block's position.
    pub block: u32,
    /// In a log: the sequence number that was next when the block was opened.
    pub base: u64,
    /// In a log: the records below this number are discarded.
    pub mark: u64,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    core::array::from_fn(|i| bytes[at + i])
}

impl BlockHeader {
    pub fn encode(&self) -> [u8; BLOCK_HEADER_SIZE as usize] {
        let mut bytes = [0; BLOCK_HEADER_SIZE as usize];
        let letter = if self.region == Region::Kv { b'K' } else { b'L' };
        bytes[..4].copy_from_slice(&[b'D', b'F', letter, self.version]);
        bytes[4..10].copy_from_slice(self.sizes.0.map(u16::to_le_bytes).as_flattened());
        bytes[10..14].copy_from_slice(&self.block.to_le_bytes());
        bytes[14..22].copy_from_slice(&self.base.to_le_bytes());
        bytes[22..30].copy_from_slice(&self.mark.to_le_bytes());
        let crc = checksum::of(&bytes[..30]);
        bytes[30..].copy_from_slice(&crc.to_le_bytes());
        bytes
    }

    pub fn decode(bytes: &[u8; BLOCK_HEADER_SIZE as usize]) -> Option<Self> {
        let region = match bytes[..3] {
            [b'D', b'F', b'K'] => Region::Kv,
            [b'D', b'F', b'L'] => Region::Log,
            _ => return None,
        };
        let header = Self {
            region,
            version: bytes[3],
            sizes: Sizes([4, 6, 8].map(|at| u16::from_le_bytes(field(bytes, at)))),
            block: u32::from_le_bytes(field(bytes, 10)),
            base: u64::from_le_bytes(field(bytes, 14)),
            mark: u64::from_le_bytes(field(bytes, 22)),
        };
        // No chip lives to count this far, and refusing it rules out overflow.
        let sane = header.block < 1 << 31 && header.base < 1 << 63;
        (sane && checksum::of(&bytes[..30]).to_le_bytes() == bytes[30..]).then_some(header)
    }
}

/// What a record means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A key's value, or an entry of the log.
    Data,
    /// Removes a key, or discards the log up to a number.
    Remove,
    /// Keeps a key whose value was damaged, so that reading it stays an error.
    Lost,
    /// Empties the store. In a log, it only opens the first block.
    Reset,
}

/// A position in a ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Place {
    /// As in [`BlockHeader::block`].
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
pub struct Header {
    pub place: Place,
    pub kind: Kind,
    /// It begins a transaction.
    pub first: bool,
    /// It commits one.
    pub last: bool,
    /// The length of the body.
    pub len: u32,
    /// The low bits of the key's CRC, or of the sequence number.
    pub tag: u16,
}

impl Header {
    pub fn decode(place: Place, bytes: &[u8]) -> Self {
        let mut header = Self {
            place,
            kind: [Kind::Data, Kind::Remove, Kind::Lost, Kind::Reset][usize::from(bytes[0] >> 6)],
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
