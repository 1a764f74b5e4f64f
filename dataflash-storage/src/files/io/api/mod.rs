//! The public calls on files.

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

use super::data::{Editor, Mode, Target};
use super::disk::{Disk, Medium};
use super::driver::Driver;
use super::flavor::{FileClosure, LentFile, lend};
use super::folder::{Cursor, Filesystem, Lookup};
use super::{Bus, Chip, Result, Storage, Volume, bisync, flavor};
use crate::Error;
use crate::encoding::value;
use crate::files::attributes::{Attributes, DirEntry, Stat};
use crate::files::content::Content;
use crate::files::path::Path;
use crate::files::state::Memory;
use crate::littlefs::{metadata, tag};
use crate::volume::Reading;

/// The filesystem, from [`Storage::files`].
///
/// Every change to a file commits its content and its metadata together, or not at all. A file is open inside a
/// closure, or for longer through a [`handle`](Self::handle). Paths are UTF-8, with `/` between their parts.
///
/// The crate's front page has an example of the blocking calls, and the [`asynch`](crate::asynch) module has one
/// of the async calls.
pub struct Files<'a, B, G: Geometry> {
    volume: &'a mut Volume<B, G>,
    memory: &'a mut Memory<G>,
    buffer: &'a mut [G::Page],
}

impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// The filesystem.
    pub fn files(&mut self) -> Files<'_, B, G> {
        Files { volume: &mut self.volume, memory: &mut self.files.memory, buffer: &mut self.files.buffer }
    }
}

#[bisync]
impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Reads a whole file into the start of `buffer`, and verifies it if it has a checksum.
    pub async fn read<'b>(&mut self, path: &str, buffer: &'b mut [u8]) -> Result<&'b [u8], B> {
        let (target, content) = (&mut Target::new(Path::new(path)?), &mut { Content::EMPTY });
        let mut file = self.open_file(target, Mode::Read, &Attributes::new(), content).await?;
        let needed = file.size() as usize;
        let buffer = buffer.get_mut(..needed).ok_or(Error::BufferTooSmall { needed })?;
        file.editor.read_all(buffer).await.map_err(|failure| file.explain(failure))?;
        Ok(buffer)
    }

    /// Reads a file to check it. Returns false if it has no checksum to check.
    pub async fn verify(&mut self, path: &str) -> Result<bool, B> {
        let (target, content) = (&mut Target::new(Path::new(path)?), &mut { Content::EMPTY });
        let mut file = self.open_file(target, Mode::Read, &Attributes::new(), content).await?;
        if file.editor.content.crc.is_none() {
            return Ok(false);
        }
        file.editor.verify().await.map(|_| true).map_err(|failure| file.explain(failure))
    }

    /// Opens a file for reading, and gives it to `read`. Bytes are verified once all have been read in order.
    pub async fn open<R>(
        &mut self,
        path: &str,
        read: impl FileClosure(&mut LentFile!(B, G)) -> Result<R, B>,
    ) -> Result<R, B> {
        self.with_file(path, Mode::Read, Attributes::new(), read).await
    }

    /// Creates or replaces a file. A power cut leaves the old one or the new one.
    pub async fn replace(&mut self, path: &str, content: &[u8]) -> Result<(), B> {
        self.write_at_end(path, Mode::Replace, content).await
    }

    /// Creates or replaces a file with what `write` writes. If it fails, nothing changes. There
    /// must be room for the old and the new content at once.
    pub async fn replace_with<R>(
        &mut self,
        path: &str,
        attributes: Attributes<'_>,
        write: impl FileClosure(&mut LentFile!(B, G)) -> Result<R, B>,
    ) -> Result<R, B> {
        self.with_file(path, Mode::Replace, attributes, write).await
    }

    /// Adds to the end of a file, which is created if it is missing.
    pub async fn append(&mut self, path: &str, content: &[u8]) -> Result<(), B> {
        self.write_at_end(path, Mode::Edit, content).await
    }

    /// Changes a file in place, or creates it. If `edit` fails, nothing changes. What `attributes`
    /// does not give is kept. Any change but an append reads the whole file up to three times, to renew its
    /// checksum. It also writes anew all that follows the first changed byte, and needs room for that.
    pub async fn edit<R>(
        &mut self,
        path: &str,
        attributes: Attributes<'_>,
        edit: impl FileClosure(&mut LentFile!(B, G)) -> Result<R, B>,
    ) -> Result<R, B> {
        self.with_file(path, Mode::Edit, attributes, edit).await
    }

    /// Copies a file with its time and [`app`](Attributes::app) value, replacing any at `to`. A
    /// power cut leaves the old one or the whole copy, and a damaged source gives [`Error::Damaged`].
    /// Attributes from [`set_attribute`](Self::set_attribute) stay with their paths.
    pub async fn copy(&mut self, from: &str, to: &str) -> Result<(), B> {
        let (from, to, content) = (Path::new(from)?, Path::new(to)?, &mut { Content::EMPTY });
        let mut how = Reading::Once;
        loop {
            let mut file = self.file(content).await?;
            match file.editor.copy(from, to, how).await.map_err(|failure| file.explain(failure)) {
                Err(Error::Damaged) if how == Reading::Once => how = Reading::Confirmed,
                result => return result,
            }
        }
    }

    /// What is known of a file or a folder.
    pub async fn stat(&mut self, path: &str) -> Result<Stat, B> {
        let target = &mut Target::new(Path::new(path)?);
        self.load_metadata(target).await
    }

    /// The value that [`Attributes::app`] stored with a file.
    pub async fn app_metadata<T: DeserializeOwned>(&mut self, path: &str) -> Result<Option<T>, B> {
        let target = &mut Target::new(Path::new(path)?);
        self.load_metadata(target).await?;
        target.metadata.app().map(value::decode).transpose()
    }

    /// Calls `visit` for each entry of a folder. If a name is not UTF-8, the others are still
    /// visited, and the result is [`Error::BadPath`]. If damage has rolled the folder back, its
    /// earlier entries are visited, and the result is [`Error::Damaged`] until it is next changed.
    pub async fn list(&mut self, path: &str, mut visit: impl FnMut(DirEntry<'_>)) -> Result<(), B> {
        let place = &mut { Lookup::EMPTY };
        let mut filesystem = self.find(Path::new(path)?, place).await?;
        filesystem.list(place, &mut visit).await.map_err(|failure| filesystem.explain(failure))
    }

    /// Creates a folder, and any missing folders above it. They appear all at once, or not at all.
    pub async fn create_dir_all(&mut self, path: &str) -> Result<(), B> {
        let (path, mut filesystem) = (Path::new(path)?, self.filesystem().await?);
        filesystem.create_folders(path).await.map_err(|failure| filesystem.explain(failure))
    }

    /// Removes a file or an empty folder. This works on a full disk. The file's bytes stay on the chip until their
    /// blocks are used again, or until [`Storage::purge`].
    pub async fn remove(&mut self, path: &str) -> Result<(), B> {
        let (path, mut filesystem) = (Path::new(path)?, self.filesystem().await?);
        filesystem.remove(path).await.map_err(|failure| filesystem.explain(failure))
    }

    /// Removes a folder with all that it holds. A path that does not exist is no error, so the call can be repeated
    /// after a power cut. The cut leaves each folder in it with all of its files, or gone.
    pub async fn remove_dir_all(&mut self, path: &str) -> Result<(), B> {
        let (path, mut filesystem) = (Path::new(path)?, self.filesystem().await?);
        filesystem.remove_tree(path).await.map_err(|failure| filesystem.explain(failure))
    }

    /// Moves a file or a folder, replacing a file at `to`. A power cut leaves it in one place.
    pub async fn rename(&mut self, from: &str, to: &str) -> Result<(), B> {
        let (from, to, mut filesystem) = (Path::new(from)?, Path::new(to)?, self.filesystem().await?);
        filesystem.rename(from, to).await.map_err(|failure| filesystem.explain(failure))
    }

    /// The bytes in the free blocks. This walks the whole filesystem.
    pub async fn free_space(&mut self) -> Result<u32, B> {
        let mut filesystem = self.filesystem().await?;
        filesystem.scan().await.map_err(|failure| filesystem.explain(failure))?;
        Ok(filesystem.free_blocks() * filesystem.disk.block_size)
    }

    /// Erases room for so many `bytes` now, so that writing them to one file later waits for no erase. It takes
    /// about 50 ms for each block that is not erased yet. If there is less free room, the result is [`Error::Full`].
    ///
    /// The room is not reserved: the next writes take it, whichever file they go to. A reboot forgets it, and so does
    /// an error from the chip. The commit at the end of a burst may still have to erase a block of its folder.
    pub async fn erase_ahead(&mut self, bytes: u32) -> Result<(), B> {
        let mut filesystem = self.filesystem().await?;
        filesystem.erase_ahead(bytes).await.map_err(|failure| filesystem.explain(failure))
    }

    /// Whether a folder has been found without its last change, since the boot. A power cut during a
    /// change does that, and so does damage to the very last one: the two look alike. One decayed bit
    /// does not, as it is mended.
    pub async fn rolled_back(&mut self) -> Result<bool, B> {
        self.mount().await.map(|()| self.memory.state.rolled_back)
    }

    /// The folders that damage, and not a power cut, was found to have rolled back since the boot.
    /// They show an earlier state, and [`list`](Self::list) tells which they are.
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
        let place = &mut { Lookup::EMPTY };
        let mut filesystem = self.find(Path::new(path)?, place).await?;
        let item = filesystem.attribute(place, id).await.map_err(|failure| filesystem.explain(failure))?;
        let Some(item) = item else { return Ok(None) };
        let needed = item.tag.data_len() as usize;
        let bytes = buffer.get_mut(..needed).ok_or(Error::BufferTooSmall { needed })?;
        let read = filesystem.disk.read(place.pair.blocks[0], item.data, bytes, Reading::Confirmed).await;
        read.map(|()| Some(&*bytes)).map_err(|failure| filesystem.explain(failure))
    }

    /// Sets a littlefs attribute of up to 1022 bytes. Number DFh is refused: it holds the checksum.
    pub async fn set_attribute(&mut self, path: &str, id: u8, bytes: &[u8]) -> Result<(), B> {
        if id == metadata::ATTRIBUTE {
            return Err(Error::Invalid);
        }
        if bytes.len() > tag::MAX_LEN as usize {
            return Err(Error::TooLarge { max: tag::MAX_LEN as u16 });
        }
        let (path, mut filesystem) = (Path::new(path)?, self.filesystem().await?);
        filesystem.set_attribute(path, id, bytes).await.map_err(|failure| filesystem.explain(failure))
    }

    async fn find(
        &mut self,
        path: Path<'_>,
        place: &mut Lookup,
    ) -> Result<Filesystem<'_, Driver<'_, B, G>>, B> {
        let mut filesystem = self.filesystem().await?;
        filesystem.find(path, place).await.map_err(|failure| filesystem.explain(failure))?;
        Ok(filesystem)
    }

    async fn load_metadata(&mut self, target: &mut Target<'_>) -> Result<Stat, B> {
        let mut filesystem = self.find(target.path, &mut target.place).await?;
        let structure = target.place.structure().ok_or(Error::NotFound)?;
        let loaded = filesystem.load_metadata(&target.place, &mut target.metadata).await;
        loaded.map_err(|failure| filesystem.explain(failure))?;
        Ok(target.metadata.stat(structure.is_folder(), structure.file_len()))
    }

    async fn write_at_end(&mut self, path: &str, mode: Mode, bytes: &[u8]) -> Result<(), B> {
        let (target, content) = (&mut Target::new(Path::new(path)?), &mut { Content::EMPTY });
        let mut file = self.open_file(target, mode, &Attributes::new(), content).await?;
        file.editor.content.position = file.size();
        file.write(bytes).await?;
        file.close(target).await
    }

    async fn with_file<R>(
        &mut self,
        path: &str,
        mode: Mode,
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
        mode: Mode,
        attributes: &Attributes<'_>,
        content: &'f mut Content,
    ) -> Result<File<'f, B, G>, B> {
        let mut file = self.file(content).await?;
        let opened = file.editor.open(target, mode).await.and_then(|()| target.metadata.update(attributes));
        opened.map_err(|failure| file.explain(failure))?;
        Ok(file)
    }
}

crate::opaque::opaque! {
    Files [B, G: Geometry] ['_, B, G];
}
