//! CRC-32, as in zip and PNG.

use crc::{CRC_32_ISO_HDLC, Crc};

static CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);

/// The CRC of some bytes and then `more`, from the CRC of those bytes. That of no bytes is 0.
pub fn extend(crc: u32, more: &[u8]) -> u32 {
    let mut digest = CRC.digest_with_initial((!crc).reverse_bits());
    digest.update(more);
    digest.finalize()
}

pub fn of(bytes: &[u8]) -> u32 {
    extend(0, bytes)
}
