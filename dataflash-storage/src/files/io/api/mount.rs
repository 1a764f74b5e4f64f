//! Mounting the filesystem when a call needs it, and formatting it when it is blank.

use dataflash_core::geometry::Geometry;

use super::flavor::MOUNT_FORMATS_FILES;
use super::{Bus, Driver, Editor, File, Files, Filesystem, Result, Storage, bisync};
use crate::files::content::Content;
use crate::files::pins;
use crate::{Error, Region};

#[bisync]
impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    pub(crate) async fn mount_files(&mut self) -> Result<(), B> {
        if MOUNT_FORMATS_FILES {
            return self.files().mount().await;
        }
        match self.files().mount_existing().await {
            Err(Error::Unreadable(_) | Error::ForeignFilesystem { .. }) => Ok(()),
            result => result,
        }
    }

    pub(crate) async fn maintain_files(&mut self) -> Result<bool, B> {
        if !self.files.memory.state.is_mounted() {
            return self.mount_files().await.map(|()| self.files.memory.state.is_mounted());
        }
        self.files().maintain_mounted().await
    }
}

#[bisync]
impl<B: Bus, G: Geometry> Files<'_, B, G> {
    pub(super) async fn filesystem(&mut self) -> Result<Filesystem<'_, Driver<'_, B, G>>, B> {
        self.mount().await?;
        Ok(self.lend())
    }

    /// A file on the mounted filesystem, with the pin of the present call.
    pub(super) async fn file<'f>(&'f mut self, content: &'f mut Content) -> Result<File<'f, B, G>, B> {
        self.mount().await?;
        let len = self.volume.flash.page_size() as usize * self.buffer.len();
        let filesystem = Filesystem::new(&mut self.volume.flash, &mut self.volume.page, self.memory);
        let buffer = &mut G::flatten(self.buffer)[..len];
        Ok(File {
            editor: Editor { filesystem, content, buffer, pin: pins::CALL, last_index: 0, spare_blocks: 0 },
        })
    }

    pub(super) fn lend(&mut self) -> Filesystem<'_, Driver<'_, B, G>> {
        Filesystem::new(&mut self.volume.flash, &mut self.volume.page, self.memory)
    }

    /// Like [`Storage::maintain`], for the driver and the files only.
    pub async fn maintain(&mut self) -> Result<bool, B> {
        if self.maintain_volume().await? {
            return Ok(true);
        }
        if self.memory.state.is_mounted() {
            self.maintain_mounted().await
        } else {
            self.mount().await.map(|()| true)
        }
    }

    /// Does a step of the driver's idle work or of a format, and starts the filesystem when the format gets there.
    pub(crate) async fn maintain_volume(&mut self) -> Result<bool, B> {
        let (sizes, mut job) = (self.volume.open().await?, self.volume.job().await?);
        let blocks = sizes.blocks(Region::Files).end;
        if !job.formats(Region::Files) || job.region_to_start() != Some(Region::Files) || blocks == 0 {
            return Ok(self.volume.maintain().await?);
        }
        self.format(blocks).await?;
        job.note_region_started();
        self.volume.flash.note_progress(&job.0);
        Ok(true)
    }

    async fn maintain_mounted(&mut self) -> Result<bool, B> {
        let mut filesystem = self.lend();
        filesystem.maintain().await.map_err(|failure| filesystem.explain(failure))
    }

    /// Opens the files, and formats them if they are blank. Unlike [`Storage::mount`], it links no code of the other
    /// regions.
    pub async fn mount(&mut self) -> Result<(), B> {
        let mut may_format = true;
        loop {
            match self.mount_existing().await {
                Err(Error::Unreadable(_)) if may_format => may_format = false,
                result => return result,
            }
            self.format_if_blank().await?;
        }
    }

    pub(super) async fn mount_existing(&mut self) -> Result<(), B> {
        self.memory.state.blocks = self.volume.blocks(Region::Files).await?.end;
        if self.memory.state.is_mounted() {
            return Ok(());
        }
        let mut filesystem = self.lend();
        filesystem.mount().await.map_err(|failure| filesystem.explain(failure))
    }

    /// Writes an empty filesystem of so many blocks.
    async fn format(&mut self, blocks: u32) -> Result<(), B> {
        self.memory.state.blocks = blocks;
        let mut filesystem = self.lend();
        filesystem.format().await.map_err(|failure| filesystem.explain(failure))
    }

    async fn format_if_blank(&mut self) -> Result<(), B> {
        let blocks = self.volume.blocks(Region::Files).await?;
        if self.volume.is_blank(Region::Files, blocks.clone()).await? {
            return self.format(blocks.end).await;
        }
        let block_size = self.volume.flash.block_size();
        let is_foreign =
            self.volume.superblocks().await?.iter().flatten().any(|found| found.block_size() != block_size);
        Err(if is_foreign {
            Error::ForeignFilesystem { field: "block_size" }
        } else {
            Error::Unreadable(Region::Files)
        })
    }
}
