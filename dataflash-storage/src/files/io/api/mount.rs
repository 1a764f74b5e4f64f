//! Mounting the filesystem when a call needs it, and formatting it when it is blank.

use dataflash_core::geometry::Geometry;

use super::flavor::MOUNT_FORMATS_FILES;
use super::{Bus, Editor, File, Files, Filesystem, FlashMedium, Result, Storage, bisync};
use crate::files::content::Content;
use crate::files::pins;
use crate::{Error, Region};

#[bisync]
impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    pub(crate) async fn mount_files(&mut self) -> Result<(), B> {
        if MOUNT_FORMATS_FILES {
            return self.files().mount().await;
        }
        // Async firmware that never uses files must be able to mount, whatever the file region holds.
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
    pub(super) async fn filesystem(&mut self) -> Result<Filesystem<'_, FlashMedium<'_, B, G>>, B> {
        self.mount().await?;
        Ok(self.borrow_filesystem())
    }

    /// Mounts the filesystem, and returns a file for `content`. The file uses [`pins::CALL_PIN`], the pin for
    /// a file that is open only during one call.
    pub(super) async fn file<'f>(&'f mut self, content: &'f mut Content) -> Result<File<'f, B, G>, B> {
        self.mount().await?;
        let len = self.volume.flash.page_size() as usize * self.buffer.len();
        let filesystem = Filesystem::new(&mut self.volume.flash, &mut self.volume.page, self.memory);
        let buffer = &mut G::flatten(self.buffer)[..len];
        Ok(File {
            editor: Editor {
                filesystem,
                content,
                buffer,
                pin: pins::CALL_PIN,
                last_index: 0,
                blocks_to_leave_free: 0,
            },
        })
    }

    pub(super) fn borrow_filesystem(&mut self) -> Filesystem<'_, FlashMedium<'_, B, G>> {
        Filesystem::new(&mut self.volume.flash, &mut self.volume.page, self.memory)
    }

    /// Does one step of idle work for the driver or the files, and returns whether it found work to do.
    /// [`Storage::maintain`] does the same, and also covers the store and the log.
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

    /// Does one step of the driver's idle work or of a format. When a format reaches the file region, the
    /// step writes an empty filesystem.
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
        let mut filesystem = self.borrow_filesystem();
        filesystem.maintain().await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Mounts the filesystem, and formats the file region if it is blank. Unlike [`Storage::mount`], this
    /// call does not link the code of the store and the log into your firmware.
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
        let mut filesystem = self.borrow_filesystem();
        filesystem.mount().await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Writes an empty filesystem with this number of blocks.
    async fn format(&mut self, blocks: u32) -> Result<(), B> {
        self.memory.state.blocks = blocks;
        let mut filesystem = self.borrow_filesystem();
        filesystem.format().await.map_err(|failure| filesystem.error_for(failure))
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
