//! The public calls on files.
//!
//! Most calls have the same steps. A call checks its path, mounts the filesystem if that is needed, and
//! borrows a `Filesystem` or an `Editor`. It passes the work to that value, and converts any `Failure` to the
//! public [`Error`]. The rules of the format are all in the layers below.

mod file;
mod foreign;
mod handle;
mod mount;
mod whole;

pub use file::File;
pub use foreign::ForeignFiles;
pub use handle::OpenFile;

use dataflash_core::geometry::Geometry;
use serde::de::DeserializeOwned;

use super::data::{Editor, OpenMode, Target};
use super::disk::{Disk, Medium};
use super::driver::FlashMedium;
use super::flavor::{FileClosure, LentFile, lend};
use super::folder::{Filesystem, ListCursor, Lookup};
use super::{Bus, Chip, Result, Storage, Volume, bisync, flavor};
use crate::Error;
use crate::encoding::value;
use crate::files::attributes::{Attributes, DirEntry, Stat};
use crate::files::content::Content;
use crate::files::path::Path;
use crate::files::state::Memory;
use crate::littlefs::{metadata, tag};
use crate::volume::Reading;

/// The filesystem, which [`Storage::files`] returns.
///
/// A change to a file commits the content and the metadata together, or commits neither. A file is open
/// inside a closure, or for longer through a [`handle`](Self::handle). Paths are UTF-8, with `/` between
/// their names.
///
/// The [crate's front page](crate) has an example of the blocking calls. The [`asynch`](crate::asynch) module
/// has an example of the async calls.
pub struct Files<'a, B, G: Geometry> {
    volume: &'a mut Volume<B, G>,
    memory: &'a mut Memory<G>,
    buffer: &'a mut [G::Page],
}

impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// Returns the filesystem.
    pub fn files(&mut self) -> Files<'_, B, G> {
        Files { volume: &mut self.volume, memory: &mut self.files.memory, buffer: &mut self.files.buffer }
    }
}

#[bisync]
impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Reads a whole file into the start of `buffer`, and verifies it if it has a checksum.
    pub async fn read<'b>(&mut self, path: &str, buffer: &'b mut [u8]) -> Result<&'b [u8], B> {
        let (target, content) = (&mut Target::new(Path::new(path)?), &mut { Content::EMPTY });
        let mut file = self.open_file(target, OpenMode::Read, &Attributes::new(), content).await?;
        let needed = file.size() as usize;
        let buffer = buffer.get_mut(..needed).ok_or(Error::BufferTooSmall { needed })?;
        file.editor.read_all(buffer).await.map_err(|failure| file.error_for(failure))?;
        Ok(buffer)
    }

    /// Reads a file to verify its checksum. Returns false if the file has no checksum.
    pub async fn verify(&mut self, path: &str) -> Result<bool, B> {
        let (target, content) = (&mut Target::new(Path::new(path)?), &mut { Content::EMPTY });
        let mut file = self.open_file(target, OpenMode::Read, &Attributes::new(), content).await?;
        if file.editor.content.crc.is_none() {
            return Ok(false);
        }
        file.editor.verify().await.map(|_| true).map_err(|failure| file.error_for(failure))
    }

    /// Opens a file for reading, and passes it to the closure `read`. The checksum is verified only if the
    /// closure reads the whole file in order.
    pub async fn open<R>(
        &mut self,
        path: &str,
        read: impl FileClosure(&mut LentFile!(B, G)) -> Result<R, B>,
    ) -> Result<R, B> {
        self.with_file(path, OpenMode::Read, Attributes::new(), read).await
    }

    /// Creates or replaces a file. A power cut leaves the old file or the new file.
    pub async fn replace(&mut self, path: &str, content: &[u8]) -> Result<(), B> {
        self.write_at_end(path, OpenMode::Replace, content).await
    }

    /// Creates or replaces a file with the bytes that the closure `write` writes. If the closure fails,
    /// nothing changes. There must be room for the old and the new content at the same time.
    pub async fn replace_with<R>(
        &mut self,
        path: &str,
        attributes: Attributes<'_>,
        write: impl FileClosure(&mut LentFile!(B, G)) -> Result<R, B>,
    ) -> Result<R, B> {
        self.with_file(path, OpenMode::Replace, attributes, write).await
    }

    /// Adds to the end of a file, which is created if it is missing.
    pub async fn append(&mut self, path: &str, content: &[u8]) -> Result<(), B> {
        self.write_at_end(path, OpenMode::Edit, content).await
    }

    /// Opens a file, and lets the closure `edit` change it. A missing file is created. If the closure fails,
    /// nothing changes. The file keeps any metadata that `attributes` does not set.
    ///
    /// Any change other than an append reads the whole file up to three times, to compute the new checksum.
    /// It also rewrites everything after the first changed byte, and needs free space for that.
    pub async fn edit<R>(
        &mut self,
        path: &str,
        attributes: Attributes<'_>,
        edit: impl FileClosure(&mut LentFile!(B, G)) -> Result<R, B>,
    ) -> Result<R, B> {
        self.with_file(path, OpenMode::Edit, attributes, edit).await
    }

    /// Copies a file with its time and its [`app`](Attributes::app) value, and replaces any file at `to`. A
    /// power cut leaves the old file or the complete copy. A damaged source gives [`Error::Damaged`].
    ///
    /// Attributes from [`set_attribute`](Self::set_attribute) are not copied. If a file exists at `to`, it
    /// keeps the attributes that it had from that call.
    pub async fn copy(&mut self, from: &str, to: &str) -> Result<(), B> {
        let (from, to, content) = (Path::new(from)?, Path::new(to)?, &mut { Content::EMPTY });
        // A misread bit also fails the checksum, so the copy is tried again with confirmed readings.
        let mut reading = Reading::Once;
        loop {
            let mut file = self.file(content).await?;
            match file.editor.copy(from, to, reading).await.map_err(|failure| file.error_for(failure)) {
                Err(Error::Damaged) if reading == Reading::Once => reading = Reading::Confirmed,
                result => return result,
            }
        }
    }

    /// Returns the type, the length, the time and the checksum of a file or a folder.
    pub async fn stat(&mut self, path: &str) -> Result<Stat, B> {
        let target = &mut Target::new(Path::new(path)?);
        self.load_metadata(target).await
    }

    /// Returns the value that [`Attributes::app`] stored with a file.
    pub async fn app_metadata<T: DeserializeOwned>(&mut self, path: &str) -> Result<Option<T>, B> {
        let target = &mut Target::new(Path::new(path)?);
        self.load_metadata(target).await?;
        target.metadata.app().map(value::decode).transpose()
    }

    /// Calls `visit` for each entry of a folder.
    ///
    /// If a name is not UTF-8, the other entries are still visited, and the result is [`Error::BadPath`]. If
    /// damage has returned the folder to an earlier state, the entries of that state are visited, and the
    /// result is [`Error::Damaged`]. That error stops when the folder is next changed.
    pub async fn list(&mut self, path: &str, mut visit: impl FnMut(DirEntry<'_>)) -> Result<(), B> {
        let lookup = &mut { Lookup::EMPTY };
        let mut filesystem = self.find(Path::new(path)?, lookup).await?;
        filesystem.list(lookup, &mut visit).await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Creates a folder, and any missing folders above it. They appear all at once, or not at all.
    pub async fn create_dir_all(&mut self, path: &str) -> Result<(), B> {
        let (path, mut filesystem) = (Path::new(path)?, self.filesystem().await?);
        filesystem.create_folders(path).await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Removes a file or an empty folder. This works even on a full disk. The file's bytes stay on the chip
    /// until their blocks are used again, or until [`Storage::purge`] erases them.
    pub async fn remove(&mut self, path: &str) -> Result<(), B> {
        let (path, mut filesystem) = (Path::new(path)?, self.filesystem().await?);
        filesystem.remove(path).await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Removes a folder with everything in it. After a power cut, each folder in the tree is either gone or
    /// still has all its files. A path that does not exist is not an error, so you can repeat the call.
    pub async fn remove_dir_all(&mut self, path: &str) -> Result<(), B> {
        let (path, mut filesystem) = (Path::new(path)?, self.filesystem().await?);
        filesystem.remove_tree(path).await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Moves a file or a folder, and replaces any file at `to`. After a power cut, it is at exactly one of
    /// the two paths.
    pub async fn rename(&mut self, from: &str, to: &str) -> Result<(), B> {
        let (from, to, mut filesystem) = (Path::new(from)?, Path::new(to)?, self.filesystem().await?);
        filesystem.rename(from, to).await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Returns the number of bytes in the free blocks. This call walks through the whole filesystem.
    pub async fn free_space(&mut self) -> Result<u32, B> {
        let mut filesystem = self.filesystem().await?;
        filesystem.scan().await.map_err(|failure| filesystem.error_for(failure))?;
        Ok(filesystem.free_blocks() * filesystem.disk.block_size)
    }

    /// Erases enough free blocks for `bytes`, so that a later write of that size to one file does not wait
    /// for an erase. This takes about 50 ms for each block that is not erased yet. If there is less free
    /// space, the result is [`Error::Full`].
    ///
    /// The blocks are not reserved: the next writes to any file use them. After a reboot or an error from the
    /// chip, the library no longer knows that they are erased. The commit after the write may still have to
    /// erase a block of the file's folder.
    pub async fn erase_ahead(&mut self, bytes: u32) -> Result<(), B> {
        let mut filesystem = self.filesystem().await?;
        filesystem.erase_ahead(bytes).await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Returns whether the library has found, since the boot, a folder that has lost its last change.
    ///
    /// The cause is either a power cut during that change, or later damage to that change. The library cannot
    /// tell which. One decayed bit does not lose a change, because the library corrects the bit.
    pub async fn rolled_back(&mut self) -> Result<bool, B> {
        self.mount().await.map(|()| self.memory.state.has_ever_rolled_back)
    }

    /// Returns how many folders damage has returned to an earlier state, as found since the boot. A change
    /// that a power cut interrupted does not count. A large folder that is damaged in several places can
    /// count more than once. [`list`](Self::list) gives [`Error::Damaged`] for each of these folders.
    pub async fn damaged_folders(&mut self) -> Result<u32, B> {
        self.mount().await.map(|()| self.memory.state.damaged_folders)
    }

    /// Reads a littlefs attribute into the start of `buffer`.
    pub async fn attribute<'b>(
        &mut self,
        path: &str,
        id: u8,
        buffer: &'b mut [u8],
    ) -> Result<Option<&'b [u8]>, B> {
        let lookup = &mut { Lookup::EMPTY };
        let mut filesystem = self.find(Path::new(path)?, lookup).await?;
        let item = filesystem.attribute(lookup, id).await.map_err(|failure| filesystem.error_for(failure))?;
        let Some(item) = item else { return Ok(None) };
        let needed = item.tag.data_len() as usize;
        let bytes = buffer.get_mut(..needed).ok_or(Error::BufferTooSmall { needed })?;
        let read = filesystem.disk.read(lookup.pair.blocks[0], item.data, bytes, Reading::Confirmed).await;
        read.map(|()| Some(&*bytes)).map_err(|failure| filesystem.error_for(failure))
    }

    /// Sets a littlefs attribute of up to 1022 bytes. The `id` DFh gives [`Error::Invalid`], because that
    /// attribute holds the file's checksum.
    pub async fn set_attribute(&mut self, path: &str, id: u8, bytes: &[u8]) -> Result<(), B> {
        if id == metadata::ATTRIBUTE {
            return Err(Error::Invalid);
        }
        if bytes.len() > tag::MAX_LEN as usize {
            return Err(Error::TooLarge { max: tag::MAX_LEN as u16 });
        }
        let (path, mut filesystem) = (Path::new(path)?, self.filesystem().await?);
        filesystem.set_attribute(path, id, bytes).await.map_err(|failure| filesystem.error_for(failure))
    }

    async fn find(
        &mut self,
        path: Path<'_>,
        lookup: &mut Lookup,
    ) -> Result<Filesystem<'_, FlashMedium<'_, B, G>>, B> {
        let mut filesystem = self.filesystem().await?;
        filesystem.find(path, lookup).await.map_err(|failure| filesystem.error_for(failure))?;
        Ok(filesystem)
    }

    async fn load_metadata(&mut self, target: &mut Target<'_>) -> Result<Stat, B> {
        let mut filesystem = self.find(target.path, &mut target.lookup).await?;
        let structure = target.lookup.structure().ok_or(Error::NotFound)?;
        let loaded = filesystem.load_metadata(&target.lookup, &mut target.metadata).await;
        loaded.map_err(|failure| filesystem.error_for(failure))?;
        Ok(target.metadata.stat(structure.is_folder(), structure.file_len()))
    }

    async fn write_at_end(&mut self, path: &str, mode: OpenMode, bytes: &[u8]) -> Result<(), B> {
        let (target, content) = (&mut Target::new(Path::new(path)?), &mut { Content::EMPTY });
        let mut file = self.open_file(target, mode, &Attributes::new(), content).await?;
        file.editor.content.position = file.size();
        file.write(bytes).await?;
        file.close(target).await
    }

    async fn with_file<R>(
        &mut self,
        path: &str,
        mode: OpenMode,
        attributes: Attributes<'_>,
        work: impl FileClosure(&mut LentFile!(B, G)) -> Result<R, B>,
    ) -> Result<R, B> {
        let (target, content) = (&mut Target::new(Path::new(path)?), &mut { Content::EMPTY });
        let mut file = self.open_file(target, mode, &attributes, content).await?;
        let result = work(&mut lend(&mut file)).await?;
        file.close(target).await.map(|()| result)
    }

    async fn open_file<'f>(
        &'f mut self,
        target: &mut Target<'_>,
        mode: OpenMode,
        attributes: &Attributes<'_>,
        content: &'f mut Content,
    ) -> Result<File<'f, B, G>, B> {
        let mut file = self.file(content).await?;
        let opened = file.editor.open(target, mode).await.and_then(|()| target.metadata.update(attributes));
        opened.map_err(|failure| file.error_for(failure))?;
        Ok(file)
    }
}

dataflash_core::extension::opaque! {
    Files [B, G: Geometry] ['_, B, G];
}
