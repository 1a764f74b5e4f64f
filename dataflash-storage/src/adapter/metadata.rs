//! Reading and writing this library's file metadata through littlefs2's `Filesystem`.

use littlefs2::io::{Error, Result};
use littlefs2::object_safe::DynFilesystem;
use littlefs2::path::Path;
use serde::de::DeserializeOwned;

use crate::encoding::{checksum, value};
use crate::files::attributes::{Attributes, Metadata, Stat};
use crate::files::failure::Failure;
use crate::littlefs::metadata::{ATTRIBUTE, MAX_SIZE};

/// Adds a time, an application value and a checksum to the files of littlefs2's `Filesystem` and `dyn
/// DynFilesystem`. [`Files`](crate::Files) and the host tool read and write the same metadata.
///
/// If a file has this metadata, change the file only through this trait or through `Files`. littlefs2's own
/// `write` leaves the old checksum in place. If the file's length stays the same,
/// [`read_verified`](Self::read_verified) then reports damage.
pub trait Littlefs2Metadata: DynFilesystem {
    /// Creates or replaces a file, and stores its checksum and `attributes`.
    ///
    /// This takes three commits. After a power cut, the file has the old content or the new content. It has
    /// the metadata of that content, or no metadata. As with any write through littlefs2, a power cut can
    /// leave a new file empty.
    ///
    /// If the content does not fit, nothing changes. If the content fits but the folder has no room for the
    /// metadata, the file keeps the new content without metadata. If the application value cannot be encoded
    /// in 128 bytes, the call returns `INVALID` and writes nothing.
    fn write_with_metadata(&self, path: &Path, content: &[u8], attributes: Attributes<'_>) -> Result<()> {
        let (mut metadata, mut encoded) = (Metadata::EMPTY, [0; MAX_SIZE]);
        metadata.update(&attributes).map_err(|_| Error::INVALID)?;
        let mut old = [0; MAX_SIZE];
        let (existed, old) = match self.metadata(path) {
            Ok(found) if found.is_dir() => return Err(Error::PATH_IS_DIR),
            Ok(_) => (true, self.attribute(path, ATTRIBUTE, &mut old)?),
            Err(Error::NO_SUCH_ENTRY) => (false, None),
            Err(error) => return Err(error),
        };
        if old.is_some() {
            self.remove_attribute(path, ATTRIBUTE)?;
        }
        let written = self.write(path, content);
        // After these errors, littlefs has kept the old content or has left a new file empty. Undo the rest.
        if let Err(Error::NO_SPACE | Error::FILE_TOO_BIG) = written {
            match old {
                Some(old) => self.set_attribute(path, ATTRIBUTE, old.data())?,
                None if !existed && self.exists(path) => self.remove(path)?,
                None => {}
            }
        }
        written?;
        self.set_attribute(
            path,
            ATTRIBUTE,
            metadata.encode(content.len() as u32, checksum::of(content), &mut encoded),
        )
    }

    /// Reads a whole file into the start of `buffer`. Returns `CORRUPTION` if the file has a checksum that
    /// does not match, and `NO_MEMORY` if the buffer is too small.
    fn read_verified<'b>(&self, path: &Path, buffer: &'b mut [u8]) -> Result<&'b [u8]> {
        let stat = self.stat(path)?;
        let buffer = buffer.get_mut(..stat.len as usize).ok_or(Error::NO_MEMORY)?;
        self.open_file_and_then_unit(path, &mut |file| file.read_exact(buffer))?;
        if stat.checksum.is_some_and(|crc| crc != checksum::of(buffer)) {
            Err(Error::CORRUPTION)
        } else {
            Ok(buffer)
        }
    }

    /// Returns the type, the length, the time and the checksum of a file or a folder.
    fn stat(&self, path: &Path) -> Result<Stat> {
        load(self, path, &mut { Metadata::EMPTY })
    }

    /// Returns the value that [`Attributes::app`] stored with a file. If the value cannot be decoded as a
    /// `T`, the result is `INVALID`.
    fn app_metadata<T: DeserializeOwned>(&self, path: &Path) -> Result<Option<T>> {
        let mut metadata = Metadata::EMPTY;
        load(self, path, &mut metadata)?;
        metadata.app().map(value::decode::<T, ()>).transpose().map_err(|_| Error::INVALID)
    }
}

impl<F: DynFilesystem + ?Sized> Littlefs2Metadata for F {}

fn load(filesystem: &(impl DynFilesystem + ?Sized), path: &Path, metadata: &mut Metadata) -> Result<Stat> {
    let (found, mut buffer) = (filesystem.metadata(path)?, [0; MAX_SIZE + 1]);
    let len = if found.is_dir() { 0 } else { found.len() as u32 };
    if let Some(attribute) = filesystem.attribute(path, ATTRIBUTE, &mut buffer)? {
        match metadata.decode(attribute.data(), len) {
            Err(Failure::NewerFormat(_)) => return Err(Error::INVALID),
            outcome => outcome.map_err(|_| Error::CORRUPTION)?,
        }
    }
    Ok(metadata.stat(found.is_dir(), len))
}
