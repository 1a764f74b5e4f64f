//! The header that starts each block of a ring, and names the sizes of all regions.

#![allow(missing_docs)] // It is public only for `host_tool`.

use super::layout::Sizes;
use crate::Region;
use crate::encoding::checksum;
use crate::encoding::record::{BLOCK_HEADER_SIZE, field};

pub const VERSION: u8 = 1;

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
    /// In a log: the records below this number are discarded. In a store: the blocks below it have committed.
    pub mark: u64,
    /// One bit of it is wrong on the chip.
    pub mended: bool,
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
            mended: false,
        };
        // No chip lives to count this far, and refusing it rules out overflow.
        let sane = header.block < 1 << 31 && header.base < 1 << 63;
        (sane && checksum::of(&bytes[..30]).to_le_bytes() == bytes[30..]).then_some(header)
    }

    /// The header that is one bit away from `bytes`. A store may have no other, and its records cannot be
    /// checked without the block's number.
    pub fn mend(bytes: &mut [u8; BLOCK_HEADER_SIZE as usize]) -> Option<Self> {
        for bit in 0..8 * bytes.len() {
            bytes[bit / 8] ^= 1 << (bit % 8);
            if let Some(header) = Self::decode(bytes) {
                return Some(Self { mended: true, ..header });
            }
            bytes[bit / 8] ^= 1 << (bit % 8);
        }
        None
    }
}
