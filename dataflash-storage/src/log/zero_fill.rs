//! Records of zeros that take the place of discarded ones.
//!
//! A record's checksum depends on its offset, so the live records of a block must stay where they are. A purge
//! therefore fills the bytes before them with valid records whose bodies are all zeros.

use core::ops::Range;

use crate::encoding::checksum;
use crate::encoding::record::{OVERHEAD, Place, RecordHeader, RecordKind};

/// A longer record could start with FFh, which at the end of a page reads as padding.
const LONGEST_RECORD: u32 = 2048;

/// A range of a block that is to be filled with records of zeros.
pub struct ZeroFill {
    pub block: u32,
    pub offsets: Range<u32>,
    /// The sequence number that follows the replaced records.
    pub next: u64,
}

impl ZeroFill {
    /// Writes the part of the fill that lies in `page`. The page starts at `offset` in the block.
    pub fn patch(&self, offset: u32, page: &mut [u8]) {
        let (start, len) = (self.offsets.start, self.offsets.len() as u32);
        let count = len.div_ceil(LONGEST_RECORD);
        for (at, byte) in (offset..).zip(&mut *page) {
            *byte = if self.offsets.contains(&at) { 0 } else { *byte };
        }
        for number in 0..count {
            let [from, to] = [number, number + 1].map(|edge| start + len * edge / count);
            let (place, len) = (Place { block: self.block, offset: from }, to - from - OVERHEAD);
            let header = RecordHeader {
                place,
                kind: RecordKind::Reset,
                first: true,
                last: true,
                len,
                tag: self.next as u16,
            };
            put(page, offset, from, &header.encode());
            if (offset..offset + page.len() as u32 + 4).contains(&to) {
                let crc = (0..len).fold(0, |crc, _| checksum::extend(crc, &[0]));
                put(page, offset, to - 4, &header.trailer(crc));
            }
        }
    }
}

/// Writes the part of `bytes` that lies in `page`. Within the block, the bytes start at the offset `at`, and the
/// page starts at `start`.
pub fn put(page: &mut [u8], start: u32, at: u32, bytes: &[u8]) {
    for (at, &byte) in (at..).zip(bytes) {
        if let Some(place) = page.get_mut(at.wrapping_sub(start) as usize) {
            *place = byte;
        }
    }
}
