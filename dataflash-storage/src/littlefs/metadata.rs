//! The littlefs attribute in which this library stores a file's metadata.
//!
//! littlefs has no checksum on file content, and no file times. This attribute adds both. It is encoded in
//! postcard, so the time and the length are varints.
//!
//! ```text
//!  ┌─────────┬─────────────┬────────┬───────────────┬─────────────────────┐
//!  │ version │ time        │ length │ CRC-32        │ application's value │
//!  │ 01h     │ Option<u64> │ u32    │ little-endian │                     │
//!  └─────────┴─────────────┴────────┴───────────────┴─────────────────────┘
//!    1 byte    1 to 11       1 to 5   4               0 to 128
//! ```

use serde::{Deserialize, Serialize};

use super::tag;
use crate::encoding::value::{Encode, Raw};

/// The attribute's number.
pub const ATTRIBUTE: u8 = 0xDF;
/// The kind of the attribute's tag.
pub const KIND: u32 = tag::ATTRIBUTE + ATTRIBUTE as u32;
/// The largest length of the application's value.
pub const MAX_APP: usize = 128;
/// The length of the attribute when every field has its largest length.
pub const MAX_SIZE: usize = 1 + 11 + 5 + 4 + MAX_APP;
const VERSION: u8 = 1;

/// The fields that come before the application's value.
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

    /// Decodes the fields, and returns them with the application's value.
    pub fn decode(bytes: &[u8]) -> Result<(Self, &[u8]), Unreadable> {
        match bytes {
            &[version, ..] if version > VERSION => Err(Unreadable::NewerVersion(version)),
            _ => postcard::take_from_bytes(bytes).map_err(|_| Unreadable::Damaged),
        }
    }

    /// Encodes the whole attribute into `buffer`. `app` must have at most [`MAX_APP`] bytes.
    pub fn encode<'a>(self, app: &[u8], buffer: &'a mut [u8; MAX_SIZE]) -> &'a [u8] {
        let len = (self, Raw(app)).window(0, buffer).unwrap_or(0);
        &buffer[..len.min(MAX_SIZE)]
    }

    /// The stored CRC, if it applies to a file of `len` bytes. A commit's CRC protects the file's length. So
    /// if the lengths differ, the cause is not damage: another tool has rewritten the file.
    pub fn checksum(self, len: u32) -> Option<u32> {
        (self.len == len).then_some(u32::from_le_bytes(self.crc))
    }
}
