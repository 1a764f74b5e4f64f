//! The header that starts each block of a ring, and names the sizes of all regions.

#![allow(missing_docs)] // It is public only for `host_tool`.

use super::layout::Sizes;
use crate::Region;
use crate::encoding::checksum;
use crate::encoding::record::{BLOCK_HEADER_SIZE, field};

pub const VERSION: u8 = 1;

/// The first bytes of each block of a ring.
///
/// ```text
///  0            3         4       10      14     22     30    34
/// ┌────────────┬─────────┬───────┬───────┬──────┬──────┬─────┐
/// │ DFK or DFL │ version │ sizes │ block │ base │ mark │ CRC │
/// └────────────┴─────────┴───────┴───────┴──────┴──────┴─────┘
/// ```
///
/// The store uses `DFK`, and the log uses `DFL`. All numbers are little-endian.
#[derive(Clone, Copy, Debug)]
pub struct BlockHeader {
    pub region: Region,
    pub version: u8,
    pub sizes: Sizes,
    /// The block's number, which counts the blocks that the ring has opened. Modulo the ring's size, it gives the
    /// block's position.
    pub block: u32,
    /// In a log: the sequence number that was next when the block was opened.
    pub base: u64,
    /// In a log: the records below this number are discarded. In a store: each block with a lower number is known
    /// to hold a finished transaction.
    pub mark: u64,
    /// One bit of the header is wrong on the chip, and was corrected in RAM.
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
        // A chip wears out long before these limits. Refusing higher numbers means that later arithmetic cannot
        // overflow.
        let sane = header.block < 1 << 31 && header.base < 1 << 63;
        (sane && checksum::of(&bytes[..30]).to_le_bytes() == bytes[30..]).then_some(header)
    }

    /// Finds the valid header that differs from `bytes` in one bit. This may be the store's only header, and its
    /// records cannot be checked without the block's number.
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
