//! The attribute that we give each file: its time, length and CRC, and a value of the application's.

use serde::{Deserialize, Serialize};

use super::tag;
use crate::encoding::value::{Encode, Raw};

/// The attribute's number, and the kind of its tag.
pub const ATTRIBUTE: u8 = 0xDF;
pub const KIND: u32 = tag::ATTRIBUTE + ATTRIBUTE as u32;
pub const MAX_APP: usize = 128;
/// A version, an optional u64, a u32 and four bytes at their longest, and the application's value.
pub const MAX_SIZE: usize = 1 + 11 + 5 + 4 + MAX_APP;
const VERSION: u8 = 1;

/// The attribute's first bytes, in postcard. The application's value follows.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Fields {
    version: u8,
    pub time: Option<u64>,
    len: u32,
    crc: [u8; 4],
}

/// Why an attribute cannot be read.
#[derive(Clone, Copy)]
pub enum Unreadable {
    NewerVersion(u8),
    Damaged,
}

impl Fields {
    pub fn new(time: Option<u64>, len: u32, crc: u32) -> Self {
        Self { version: VERSION, time, len, crc: crc.to_le_bytes() }
    }

    /// Also returns the application's value.
    pub fn decode(bytes: &[u8]) -> Result<(Self, &[u8]), Unreadable> {
        match bytes {
            &[version, ..] if version > VERSION => Err(Unreadable::NewerVersion(version)),
            _ => postcard::take_from_bytes(bytes).map_err(|_| Unreadable::Damaged),
        }
    }

    /// `app` has at most [`MAX_APP`] bytes.
    pub fn encode<'a>(self, app: &[u8], buffer: &'a mut [u8; MAX_SIZE]) -> &'a [u8] {
        let len = (self, Raw(app)).window(0, buffer).unwrap_or(0);
        &buffer[..len.min(MAX_SIZE)]
    }

    /// The CRC of a file of `len` bytes. littlefs protects a file's length, so another length means that
    /// another tool has rewritten the file.
    pub fn checksum(self, len: u32) -> Option<u32> {
        (self.len == len).then_some(u32::from_le_bytes(self.crc))
    }
}
