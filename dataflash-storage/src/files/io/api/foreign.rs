//! Reading a littlefs that other firmware wrote, at fixed addresses of a bare chip.

use dataflash_core::geometry::Geometry;

use super::{Bus, Chip, Disk, Filesystem, ListCursor, Lookup, Medium, Result, bisync};
use crate::Error;
use crate::files::attributes::DirEntry;
use crate::files::content::Content;
use crate::files::failure::{Failure, Outcome};
use crate::files::foreign::ForeignLayout;
use crate::files::path::{MAX_PATH_LEN, Path};
use crate::files::state::{BlockSet, State};
use crate::littlefs::pair::FIRST_PAIR;
use crate::littlefs::superblock::VERSIONS;
use crate::volume::Reading;

/// The smallest block size that littlefs allows.
const SMALLEST_BLOCK: u32 = 104;

/// A reader for a littlefs of version 2.0 or 2.1 that other firmware wrote, with any block size. It never
/// writes, so the other firmware can still use the filesystem afterwards.
///
/// The reader shows the same files that littlefs itself would show. These files have no checksums, so each
/// byte is read until two readings agree.
pub struct ForeignFiles<'a, B, G> {
    chip: &'a mut Chip<B, G>,
    layout: ForeignLayout,
    state: State,
    /// Scratch RAM, which is large enough for the longest name.
    page: [u8; MAX_PATH_LEN + 1],
}

/// A bare chip as a read-only medium. It skips the bytes that the layout does not use.
struct ForeignMedium<'a, B: Bus, G> {
    chip: &'a mut Chip<B, G>,
    layout: ForeignLayout,
    error: Option<dataflash_core::Error<B::Error>>,
}

#[bisync]
impl<'a, B: Bus, G: Geometry> ForeignFiles<'a, B, G> {
    /// Opens the filesystem. If there is none with this layout, the result is [`Error::Unreadable`] or
    /// [`Error::ForeignFilesystem`]. A layout that the chip cannot hold gives [`Error::Invalid`].
    pub async fn mount(chip: &'a mut Chip<B, G>, layout: ForeignLayout) -> Result<Self, B> {
        chip.identify().await?;
        let (page_bytes, pages) =
            (layout.page_bytes.unwrap_or(chip.page_size()), chip.capacity() as u32 / chip.page_size());
        if page_bytes > chip.page_size() || layout.block_size < SMALLEST_BLOCK {
            return Err(Error::Invalid);
        }
        let blocks = pages.saturating_sub(layout.first_page) * page_bytes / layout.block_size;
        if blocks < 2 {
            return Err(Error::Invalid);
        }
        let mut files = Self { chip, layout, state: State::NEW, page: [0; MAX_PATH_LEN + 1] };
        files.state.blocks = blocks;
        let mut filesystem = files.filesystem();
        filesystem.mount_foreign().await.map_err(|failure| filesystem.error_for(failure))?;
        Ok(files)
    }

    /// Reads a whole file into the start of `buffer`.
    pub async fn read<'b>(&mut self, path: &str, buffer: &'b mut [u8]) -> Result<&'b [u8], B> {
        let needed = self.read_file(path, 0, buffer).await? as usize;
        buffer.get(..needed).ok_or(Error::BufferTooSmall { needed })
    }

    /// Fills `buffer` from an offset in a file, or reads to the end of the file. Returns the number of bytes
    /// read.
    pub async fn read_at(&mut self, path: &str, offset: u32, buffer: &mut [u8]) -> Result<usize, B> {
        let size = self.read_file(path, offset, buffer).await?;
        Ok(buffer.len().min(size.saturating_sub(offset) as usize))
    }

    /// Calls `visit` for each entry of a folder. If a name is not UTF-8, the other entries are still visited,
    /// and the result is [`Error::BadPath`].
    pub async fn list(&mut self, path: &str, mut visit: impl FnMut(DirEntry<'_>)) -> Result<(), B> {
        let (path, lookup, mut filesystem) = (Path::new(path)?, &mut { Lookup::EMPTY }, self.filesystem());
        filesystem.find(path, lookup).await.map_err(|failure| filesystem.error_for(failure))?;
        filesystem.list(lookup, &mut visit).await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Reads from `offset` into `buffer`, and returns the length of the whole file.
    async fn read_file(&mut self, path: &str, offset: u32, buffer: &mut [u8]) -> Result<u32, B> {
        let (path, mut filesystem) = (Path::new(path)?, self.filesystem());
        filesystem.read_foreign(path, offset, buffer).await.map_err(|failure| filesystem.error_for(failure))
    }

    fn filesystem(&mut self) -> Filesystem<'_, ForeignMedium<'_, B, G>> {
        let pages = ForeignMedium { chip: self.chip, layout: self.layout, error: None };
        let mut disk = Disk::new(pages, &mut self.page, self.layout.block_size, self.state.blocks);
        disk.is_foreign = true;
        // This reader only follows the list of pairs and never allocates, so it needs no bitmaps of blocks.
        Filesystem { disk, state: &mut self.state, used: BlockSet(&mut []), visited: BlockSet(&mut []) }
    }
}

#[bisync]
impl<B: Bus, G: Geometry> Filesystem<'_, ForeignMedium<'_, B, G>> {
    async fn mount_foreign(&mut self) -> Outcome {
        let (mut cursor, mut root, mut has_reached_end) = (ListCursor::at(FIRST_PAIR), None, false);
        while let Some(pair) = self.next_listed(&mut cursor).await? {
            self.state.global = self.state.global.xor(self.disk.share(&pair).await?);
            root = Some(pair).filter(|pair| pair.log.has_superblock).or(root);
            has_reached_end = pair.log.tail.blocks().is_none();
        }
        let root = root.ok_or(Failure::Unreadable)?;
        let found = self.superblock(&root).await?;
        // These checks are in the order of `failure::FIELDS`.
        let faults = [
            !VERSIONS.contains(&found.version()),
            found.block_size() != self.disk.block_size,
            found.block_count() > self.disk.blocks,
        ];
        if let Some(field) = faults.iter().position(|&is_wrong| is_wrong) {
            return Err(Failure::Foreign(field as u8));
        }
        // littlefs itself believes any note of a rename, and this reader must show the same files.
        (self.state.root, self.state.blocks, self.state.is_rename_real) =
            (root.blocks, found.block_count(), true);
        if has_reached_end { Ok(()) } else { Err(Failure::Damaged) }
    }

    async fn read_foreign(&mut self, path: Path<'_>, offset: u32, buffer: &mut [u8]) -> Outcome<u32> {
        let (lookup, content) = (&mut { Lookup::EMPTY }, &mut { Content::EMPTY });
        self.find(path, lookup).await?;
        match lookup.existing()?.structure {
            folder if folder.is_folder() => return Err(Failure::IsADirectory),
            file if file.file_len() > self.disk.blocks * self.disk.block_size => {
                return Err(Failure::Damaged);
            }
            file => content.set_base(file, self.disk.block_size),
        }
        let len = buffer.len().min(content.size.saturating_sub(offset) as usize);
        self.disk.read_base(content, offset, &mut buffer[..len], Reading::Confirmed).await?;
        Ok(content.size)
    }

    fn error_for(&mut self, failure: Failure) -> Error<B::Error> {
        failure.into_error(self.disk.medium.error.take())
    }
}

#[bisync(AFIT)]
impl<B: Bus, G: Geometry> Medium for ForeignMedium<'_, B, G> {
    async fn read(&mut self, mut address: u32, mut bytes: &mut [u8], _: Reading) -> Outcome {
        let size = self.chip.page_size();
        let used = self.layout.page_bytes.unwrap_or(size);
        while !bytes.is_empty() {
            let (page, within) = (self.layout.first_page + address / used, address % used);
            let (chunk, rest) = bytes.split_at_mut(bytes.len().min((used - within) as usize));
            if let Err(error) = self.chip.read_confirmed(page * size + within, chunk).await {
                self.error = Some(error);
                return Err(Failure::Flash);
            }
            (address, bytes) = (address + chunk.len() as u32, rest);
        }
        Ok(())
    }
}

dataflash_core::extension::opaque! {
    ForeignFiles [B, G] ['_, B, G];
}
