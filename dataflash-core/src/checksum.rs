//! CRC-32, as in zip and PNG.

/// Continues a CRC-32, as used in zip and PNG, over `more` bytes.
///
/// `crc` is the CRC of the bytes so far. Pass 0 to start. A storage layer can use this function, so that the
/// firmware holds only one CRC routine.
pub fn extend_crc(crc: u32, more: &[u8]) -> u32 {
    // Firmware is short of flash, and the host tool and the tests are short of time.
    if cfg!(target_os = "none") { with_small_table(crc, more) } else { with_large_table(crc, more) }
}

/// Works on four bits at a time, with a table of 64 bytes. The `crc` crate offers only one bit at a time, or
/// a table of at least a kilobyte.
fn with_small_table(crc: u32, more: &[u8]) -> u32 {
    const REFLECTED_POLYNOMIAL: u32 = crc::CRC_32_ISO_HDLC.poly.reverse_bits();
    static TABLE: [u32; 16] = {
        let (mut table, mut step) = ([0; 16], 0);
        while step < 16 * 4 {
            let value = if step % 4 == 0 { step as u32 / 4 } else { table[step / 4] };
            table[step / 4] = value >> 1 ^ ((value & 1) * REFLECTED_POLYNOMIAL);
            step += 1;
        }
        table
    };
    let shift = |state: u32| state >> 4 ^ TABLE[state as usize & 0xF];
    !more.iter().fold(!crc, |state, &byte| shift(shift(state ^ u32::from(byte))))
}

fn with_large_table(crc: u32, more: &[u8]) -> u32 {
    static CRC: crc::Crc<u32, crc::Table<16>> = crc::Crc::<u32, crc::Table<16>>::new(&crc::CRC_32_ISO_HDLC);
    let mut digest = CRC.digest_with_initial((!crc).reverse_bits());
    digest.update(more);
    digest.finalize()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_tables_give_the_crc_of_zip() {
        assert_eq!(with_small_table(with_small_table(0, b"1234"), b"56789"), 0xCBF4_3926);
        let bytes: [u8; 256] = core::array::from_fn(|byte| byte as u8);
        assert_eq!(with_small_table(7, &bytes), with_large_table(7, &bytes));
    }
}
