//! The keys of the store, as far as a ring must know them to check a record.

use super::checksum;

/// The longest key, in bytes.
pub const MAX_KEY_LEN: usize = 64;

/// A 48-bit hash of a key. The store identifies keys by this hash, so a mount never has to compare two keys on the
/// chip.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct KeyHash([u16; 3]);

impl KeyHash {
    pub const LOWEST: Self = Self([0; 3]);

    pub fn of(key: &[u8]) -> Self {
        let crc = checksum::of(key);
        let fnv =
            key.iter().fold(0x811C_9DC5u32, |hash, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        Self([crc as u16, (crc >> 16) as u16, (fnv >> 16) as u16])
    }

    /// The 16 bits of the hash that a record's header holds.
    pub const fn tag(self) -> u16 {
        self.0[0]
    }
}
