//! CRC-32, as in zip and PNG.

pub use dataflash_core::extend_crc as extend;

/// Reflected.
const POLYNOMIAL: u32 = 0xEDB8_8320;

/// The CRC of a littlefs commit, with the CRC that it ends in.
pub const WHOLE_COMMIT: u32 = u32::MAX;

pub fn of(bytes: &[u8]) -> u32 {
    extend(0, bytes)
}

/// The offset and mask of the one wrong bit that leaves this remainder behind `len` bytes.
pub fn wrong_bit(remainder: u32, len: u32) -> Option<(u32, u8)> {
    // It is the remainder that a lone 1 has after as many shifts as bits follow it.
    let mut lone_bit = 1;
    let distance = (0..8 * len).find(|_| {
        lone_bit = lone_bit >> 1 ^ if lone_bit & 1 == 1 { POLYNOMIAL } else { 0 };
        lone_bit == remainder
    })?;
    Some((len - 1 - distance / 8, 0x80 >> (distance % 8)))
}
