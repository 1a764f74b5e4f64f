//! An open file, and the upkeep of its checksum.

use super::content::Editor;
use super::disk::{Failure, Fault, Outcome};
use super::filesystem::Lookup;
use super::metadata::{self, Metadata};
use super::path::Path;
use crate::Error;
use crate::encoding::checksum;
use crate::volume::Reading;

/// Where an open file stands.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    pub position: u32,
    /// The CRC that the whole file should have, if that is known.
    crc: Option<u32>,
    /// The bytes that have been read from the start with no gap, and their CRC.
    read: (u32, u32),
    pub access: Access,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Write,
    /// A change failed, so the content must not be committed.
    Failed,
}

impl Progress {
    pub fn new(size: u32, crc: Option<u32>, access: Access) -> Self {
        Self { position: 0, crc: if size == 0 { Some(0) } else { crc }, read: (0, 0), access }
    }

    pub fn seek<E>(&mut self, position: u32) -> Result<(), Error<E>> {
        if position > i32::MAX as u32 {
            return Err(Error::Invalid);
        }
        self.position = position;
        Ok(())
    }
}

/// An open file. `E` is the bus's error.
pub struct File<'a, E> {
    pub(super) editor: Editor<'a>,
    pub(super) progress: &'a mut Progress,
    pub(super) fault: &'a Fault<E>,
}

impl<E> File<'_, E> {
    /// The bytes in the file.
    pub fn size(&self) -> u32 {
        self.editor.content.size()
    }

    /// The offset of the next read or write.
    pub fn position(&self) -> u32 {
        self.progress.position
    }

    /// Moves to an offset. A write beyond the end fills the gap with zeros.
    pub fn seek(&mut self, position: u32) -> Result<(), Error<E>> {
        self.progress.seek(position)
    }

    /// Fills `buffer`, or reads to the end of the file, and returns the bytes read.
    ///
    /// Once every byte has been read in order, the read that reaches the end gives
    /// [`Error::Damaged`] if the checksum fails. Other reads may come before and between. Bytes that
    /// are only read out of order are not verified.
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Error<E>> {
        self.read_as(buffer, Reading::Once).map_err(|failure| self.fault.explain(failure))
    }

    /// Writes all of `bytes`.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Error<E>> {
        if bytes.is_empty() {
            return Ok(());
        }
        let position = self.position();
        self.change(position, &mut |editor| editor.write(position, bytes))?;
        self.progress.crc = self.progress.crc.map(|crc| checksum::extend(crc, bytes));
        self.progress.position += bytes.len() as u32;
        Ok(())
    }

    /// Cuts the file short, or extends it with zeros.
    pub fn set_size(&mut self, size: u32) -> Result<(), Error<E>> {
        if size > i32::MAX as u32 {
            return Err(Error::Invalid);
        }
        self.change(size, &mut |editor| editor.set_size(size))
    }

    /// Reads the whole file. Returns false if it has no checksum.
    pub(super) fn verify(&mut self) -> Outcome<bool> {
        if self.progress.crc.is_none() {
            return Ok(false);
        }
        match self.read_all(Reading::Once) {
            Err(Failure::Damaged) => self.read_all(Reading::Confirmed),
            outcome => outcome,
        }
        .map(|_| true)
    }

    /// Reads the whole file into `buffer`, which has its size.
    pub(super) fn read_whole(&mut self, buffer: &mut [u8]) -> Outcome<usize> {
        // Without a checksum, only a second reading tells a wrong bit.
        if self.progress.crc.is_some() {
            match self.read_as(buffer, Reading::Once) {
                Err(Failure::Damaged) => self.progress.position = 0,
                outcome => return outcome,
            }
        }
        self.read_as(buffer, Reading::Confirmed)
    }

    /// The CRC to commit.
    pub(super) fn checksum(&mut self) -> Result<u32, Error<E>> {
        match self.progress.crc {
            _ if self.progress.access == Access::Failed => Err(Error::Aborted),
            Some(crc) => Ok(crc),
            None => {
                let crc = self.read_all(Reading::Confirmed).map_err(|failure| self.fault.explain(failure))?;
                Ok(*self.progress.crc.insert(crc))
            }
        }
    }

    /// Commits it to `path`, which was looked up as `place`.
    pub(super) fn store(
        &mut self,
        path: Path<'_>,
        place: &Lookup,
        metadata: &Metadata,
    ) -> Result<(), Error<E>> {
        let mut encoded = [0; metadata::MAX_SIZE];
        let encoded = metadata.encode(self.size(), self.checksum()?, &mut encoded)?;
        let stored = self
            .editor
            .finish()
            .and_then(|(mut filesystem, finished)| filesystem.store(path, place, finished, encoded));
        stored.map_err(|failure| self.fault.explain(failure))
    }

    pub(super) fn read_as(&mut self, buffer: &mut [u8], how: Reading) -> Outcome<usize> {
        let Progress { position, access, .. } = *self.progress;
        if access == Access::Failed {
            return Err(Failure::Invalid);
        }
        self.editor.complete()?;
        let len = self.editor.read(position, buffer, how)?;
        let progress = &mut *self.progress;
        let size = self.editor.content.size();
        if position == 0 && (progress.read.0 == size || progress.read.0 <= len as u32) {
            progress.read = (0, 0);
        }
        let (done, crc) = progress.read;
        if let Some(new) = done.checked_sub(position).and_then(|old| buffer[..len].get(old as usize..)) {
            progress.read = (done + new.len() as u32, checksum::extend(crc, new));
        }
        progress.position += len as u32;
        let at_end = progress.position >= size && progress.read.0 == size;
        if at_end && progress.crc.is_some_and(|crc| crc != progress.read.1) {
            return Err(Failure::Damaged);
        }
        Ok(len)
    }

    /// Makes a change, from the offset `at` on.
    fn change(&mut self, at: u32, work: &mut dyn FnMut(&mut Editor<'_>) -> Outcome) -> Result<(), Error<E>> {
        if self.progress.access != Access::Write {
            return Err(Error::Invalid);
        }
        // Unless it appends, the checksum will be worked out afresh, which must not bless old damage.
        let keeps_bytes = at == self.size();
        let mut outcome = if keeps_bytes { Ok(()) } else { self.verify().map(drop) };
        if !keeps_bytes {
            (self.progress.crc, self.progress.read) = (None, (0, 0));
        }
        self.progress.access = Access::Failed;
        outcome = outcome.and_then(|()| work(&mut self.editor));
        outcome.map_err(|failure| self.fault.explain(failure))?;
        self.progress.access = Access::Write;
        Ok(())
    }

    fn read_all(&mut self, how: Reading) -> Outcome<u32> {
        let position = core::mem::take(&mut self.progress.position);
        self.progress.read = (0, 0);
        let outcome = loop {
            match self.read_as(&mut [0; 128], how) {
                Ok(1..) => {}
                end => break end,
            }
        };
        self.progress.position = position;
        outcome.map(|_| self.progress.read.1)
    }
}
