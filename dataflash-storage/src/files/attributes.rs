//! The metadata of a file: its time, its checksum and the application's value.
//!
//! [`Attributes`] holds the fields that the caller wants to set, and [`Metadata`] holds all fields of an open
//! file. On the chip, all fields are in one littlefs attribute.

use serde::Serialize;

use super::failure::{Failure, Outcome};
use crate::encoding::value::Encode;
use crate::littlefs::metadata::{Fields, MAX_APP, MAX_SIZE};

/// The metadata to store with a file. The library always adds the file's length and CRC-32.
#[derive(Clone, Copy, Default)]
pub struct Attributes<'a> {
    time: Option<u64>,
    app: Option<&'a dyn Encode>,
}

impl<'a> Attributes<'a> {
    /// Creates attributes with no time and no application value.
    pub const fn new() -> Self {
        Self { time: None, app: None }
    }

    pub(crate) const fn is_empty(&self) -> bool {
        self.time.is_none() && self.app.is_none()
    }

    /// Sets the file's time. The host tool reads and writes it as seconds since 1970, in UTC.
    pub const fn time(mut self, time: u64) -> Self {
        self.time = Some(time);
        self
    }

    /// Sets a value of your own. It can take up to 128 bytes when it is encoded with postcard.
    pub fn app(mut self, value: &'a impl Serialize) -> Self {
        self.app = Some(value);
        self
    }
}

/// Information about a file or a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Stat {
    /// True for a folder, and false for a file.
    pub is_dir: bool,
    /// The length of a file in bytes, or zero for a folder.
    pub len: u32,
    /// The time that was stored with the file.
    pub time: Option<u64>,
    /// The CRC-32 of the file, or `None` if another tool wrote the file last.
    pub checksum: Option<u32>,
}

/// An entry of a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct DirEntry<'a> {
    /// The entry's name, without the path of its folder.
    pub name: &'a str,
    /// True for a folder, and false for a file.
    pub is_dir: bool,
    /// The length of a file in bytes, or zero for a folder.
    pub len: u32,
}

/// A file's metadata in RAM. It is loaded when the file is opened, and stored again with the next commit.
pub struct Metadata {
    pub checksum: Option<u32>,
    time: Option<u64>,
    app_len: usize,
    app: [u8; MAX_APP],
}

impl Metadata {
    pub const EMPTY: Self = Self { checksum: None, time: None, app_len: 0, app: [0; MAX_APP] };

    /// Loads the metadata from the stored attribute of a file that has `len` bytes.
    pub fn decode(&mut self, attribute: &[u8], len: u32) -> Outcome {
        let (fields, app) = Fields::decode(attribute)?;
        self.app.get_mut(..app.len()).ok_or(Failure::Damaged)?.copy_from_slice(app);
        (self.checksum, self.time, self.app_len) = (fields.checksum(len), fields.time, app.len());
        Ok(())
    }

    /// Replaces the fields that `attributes` sets, and keeps the other fields.
    pub fn update(&mut self, attributes: &Attributes<'_>) -> Outcome {
        self.time = attributes.time.or(self.time);
        if let Some(value) = attributes.app {
            self.app_len = value.window(0, &mut self.app).ok_or(Failure::Encode)?;
        }
        if self.app_len > MAX_APP { Err(Failure::AppValueTooLarge) } else { Ok(()) }
    }

    pub fn encode<'a>(&self, len: u32, crc: u32, buffer: &'a mut [u8; MAX_SIZE]) -> &'a [u8] {
        Fields::new(self.time, len, crc).encode(self.app().unwrap_or_default(), buffer)
    }

    /// The application's value, in postcard.
    pub fn app(&self) -> Option<&[u8]> {
        self.app.get(..self.app_len).filter(|bytes| !bytes.is_empty())
    }

    pub fn stat(&self, is_dir: bool, len: u32) -> Stat {
        Stat { is_dir, len, time: self.time, checksum: self.checksum }
    }
}

dataflash_core::extension::opaque! {
    Attributes [] ['_];
}
