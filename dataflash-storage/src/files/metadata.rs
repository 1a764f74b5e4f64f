//! The attribute that each file carries.

use serde::{Deserialize, Serialize};

use super::filesystem::Lookup;
use super::mount::Loan;
use crate::Error;
use crate::encoding::value::Encode;

pub const ATTRIBUTE: u8 = 0xDF;
const VERSION: u8 = 1;
const MAX_APP: usize = 128;
/// A version, an optional u64, a u32 and four bytes, at their longest.
pub const MAX_SIZE: usize = 1 + 11 + 5 + 4 + MAX_APP;

/// The metadata to store with a file. Its length and CRC-32 are always added.
#[derive(Clone, Copy, Default)]
pub struct Attributes<'a> {
    time: Option<u64>,
    app: Option<&'a dyn Encode>,
}

impl<'a> Attributes<'a> {
    /// No time and no value.
    pub const fn new() -> Self {
        Self { time: None, app: None }
    }

    pub(super) const fn is_empty(&self) -> bool {
        self.time.is_none() && self.app.is_none()
    }

    /// A time. The host tool reads and writes it as seconds since 1970, in UTC.
    pub const fn time(mut self, time: u64) -> Self {
        self.time = Some(time);
        self
    }

    /// A value of your own, of up to 128 bytes in postcard.
    pub fn app(mut self, value: &'a impl Serialize) -> Self {
        self.app = Some(value);
        self
    }
}

/// What is known of a file or a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Stat {
    /// Whether it is a folder.
    pub is_dir: bool,
    /// The bytes in a file.
    pub len: u32,
    /// The time that was stored with it.
    pub time: Option<u64>,
    /// The CRC-32 of a file, unless another tool wrote it last.
    pub checksum: Option<u32>,
}

/// The attribute's first bytes. The application's value follows.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Fields {
    version: u8,
    time: Option<u64>,
    len: u32,
    crc: [u8; 4],
}

pub struct Metadata {
    /// The length and the CRC.
    content: Option<(u32, u32)>,
    time: Option<u64>,
    app: [u8; MAX_APP],
    app_len: usize,
}

impl Metadata {
    pub const EMPTY: Self = Self { content: None, time: None, app: [0; MAX_APP], app_len: 0 };

    /// Fills empty metadata from a place that was looked up with [`ATTRIBUTE`].
    #[inline(never)]
    pub(super) fn load<E>(&mut self, loan: &mut Loan<'_, E>, place: &Lookup) -> Result<(), Error<E>> {
        let mut buffer = [0; MAX_SIZE];
        let Some(item) = place.entry.and_then(|entry| entry.attribute) else { return Ok(()) };
        let len = item.tag.len() as usize;
        let read =
            loan.filesystem.disk.read(place.pair.blocks[0], item.data, &mut buffer[..len.min(MAX_SIZE)]);
        read.map_err(|failure| loan.fault.explain(failure))?;
        if buffer[0] > VERSION {
            return Err(Error::NewerFormat { version: buffer[0] });
        }
        let bytes = buffer.get(..len).ok_or(Error::Damaged)?;
        let (fields, app) = postcard::take_from_bytes::<Fields>(bytes).map_err(|_| Error::Damaged)?;
        self.app.get_mut(..app.len()).ok_or(Error::Damaged)?.copy_from_slice(app);
        self.app_len = app.len();
        self.time = fields.time;
        // We commit it behind the content, so another tool has written any that is newer.
        let is_current = place.entry.is_some_and(|entry| !entry.changed_since);
        self.content = is_current.then_some((fields.len, u32::from_le_bytes(fields.crc)));
        Ok(())
    }

    pub fn update<E>(&mut self, attributes: Attributes<'_>) -> Result<(), Error<E>> {
        self.time = attributes.time.or(self.time);
        if let Some(value) = attributes.app {
            self.app_len = value.window(0, &mut self.app).ok_or(Error::Encode)?;
        }
        if self.app_len > MAX_APP { Err(Error::TooLarge { max: MAX_APP as u16 }) } else { Ok(()) }
    }

    pub fn encode<'b, E>(
        &self,
        len: u32,
        crc: u32,
        buffer: &'b mut [u8; MAX_SIZE],
    ) -> Result<&'b [u8], Error<E>> {
        let fields = Fields { version: VERSION, time: self.time, len, crc: crc.to_le_bytes() };
        let used = (fields, crate::Raw(self.app())).window(0, buffer);
        used.and_then(|used| buffer.get(..used)).ok_or(Error::Encode)
    }

    pub fn app(&self) -> &[u8] {
        &self.app[..self.app_len]
    }

    /// littlefs protects a file's length, so another one means that another tool rewrote it.
    pub fn checksum(&self, len: u32) -> Option<u32> {
        self.content.filter(|&(stored, _)| stored == len).map(|(_, crc)| crc)
    }

    pub fn stat(&self, is_dir: bool, len: u32) -> Stat {
        Stat { is_dir, len, time: self.time, checksum: self.checksum(len) }
    }
}
