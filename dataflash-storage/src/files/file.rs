//! An open file, and the upkeep of its checksum.

use super::lfs::RawFile;
use super::metadata::Metadata;
use crate::{Error, checksum};

/// An open file. `E` is the bus's error.
pub struct File<'a, E> {
    raw: RawFile<'a, E>,
    writable: bool,
    position: u32,
    size: u32,
    /// The CRC that the whole file should have, if that is known.
    crc: Option<u32>,
    /// The bytes that have been read in order from the start, and their CRC.
    read: (u32, u32),
    /// A change failed, so what littlefs holds must not be committed.
    failed: bool,
}

impl<'a, E> File<'a, E> {
    pub(super) fn new(mut raw: RawFile<'a, E>, metadata: &Metadata, writable: bool) -> Self {
        let size = raw.size();
        let crc = if size == 0 { Some(0) } else { metadata.checksum(size) };
        Self { raw, writable, position: 0, size, crc, read: (0, 0), failed: false }
    }

    /// The bytes in the file.
    pub fn size(&self) -> u32 {
        self.size
    }

    /// The offset of the next read or write.
    pub fn position(&self) -> u32 {
        self.position
    }

    /// Moves to an offset. A write beyond the end fills the gap with zeros.
    pub fn seek(&mut self, position: u32) -> Result<(), Error<E>> {
        if position != self.position {
            self.raw.seek(position)?;
            self.position = position;
        }
        Ok(())
    }

    /// Fills `buffer`, or reads to the end of the file, and returns the bytes read.
    ///
    /// If a file is read in order from its start, the read that reaches its end gives
    /// [`Error::Damaged`] when the checksum fails. Reads that skip about are not verified.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Error<E>> {
        let len = self.raw.read(buffer)?;
        if self.position == self.read.0 {
            self.read = (self.position + len as u32, checksum::extend(self.read.1, &buffer[..len]));
        }
        self.position += len as u32;
        if self.read.0 == self.size && self.crc.is_some_and(|crc| crc != self.read.1) {
            return Err(Error::Damaged);
        }
        Ok(len)
    }

    /// Writes all of `bytes`.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Error<E>> {
        if bytes.is_empty() {
            return Ok(());
        }
        self.begin_change(self.position == self.size)?;
        self.raw.write(bytes)?;
        self.crc = self.crc.map(|crc| checksum::extend(crc, bytes));
        self.position += bytes.len() as u32;
        self.size = self.size.max(self.position);
        self.failed = false;
        Ok(())
    }

    /// Cuts the file short, or extends it with zeros.
    pub fn set_size(&mut self, size: u32) -> Result<(), Error<E>> {
        self.begin_change(size == self.size)?;
        self.raw.truncate(size)?;
        self.raw.seek(self.position)?;
        (self.size, self.failed) = (size, false);
        Ok(())
    }

    /// Reads the whole file. Returns false if it has no checksum.
    pub(super) fn verify(&mut self) -> Result<bool, Error<E>> {
        if self.crc.is_some() {
            self.read_all()?;
        }
        Ok(self.crc.is_some())
    }

    /// The size and the CRC to commit.
    pub(super) fn finish(mut self) -> Result<(RawFile<'a, E>, u32, u32), Error<E>> {
        if self.failed {
            return Err(Error::Aborted);
        }
        let crc = match self.crc {
            Some(crc) => crc,
            None => self.read_all()?,
        };
        Ok((self.raw, self.size, crc))
    }

    fn begin_change(&mut self, appends: bool) -> Result<(), Error<E>> {
        if !self.writable || self.failed {
            return Err(Error::Invalid);
        }
        self.failed = true;
        if !appends {
            // The checksum will be worked out afresh, which must not bless old damage.
            self.verify()?;
            (self.crc, self.read) = (None, (0, 0));
        }
        Ok(())
    }

    fn read_all(&mut self) -> Result<u32, Error<E>> {
        let position = self.position;
        self.seek(0)?;
        self.read = (0, 0);
        while self.read(&mut [0; 64])? > 0 {}
        self.seek(position)?;
        Ok(self.read.1)
    }
}
