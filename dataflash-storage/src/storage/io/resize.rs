//! Bringing a chip to another layout.
//!
//! A resize has three stages. First, each region checks without writing whether its data will fit. Then each region
//! makes the changes that leave the old layout valid. Only the last stage is a [job](crate::volume::job), during
//! which no region can be opened.

use dataflash_core::geometry::Geometry;

use super::{Bus, Result, Storage, bisync};
use crate::small_error::SmallError;
use crate::volume::job::{self, Job};
use crate::volume::layout::Sizes;
use crate::{Error, Layout, Region};

#[bisync]
impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// Brings the chip to the layout that this `Storage` was given. It grows, shrinks, adds and removes regions, and
    /// keeps every file, key, record and sequence number.
    ///
    /// If the layout matches already, or the chip is blank, it writes nothing. So firmware can call it at every boot,
    /// before [`mount`](Self::mount). Otherwise it closes any handle, and takes about 0.25 s for each used block of
    /// the store and the log, and 0.5 s for each block of the files that is in the way.
    ///
    /// - If the data does not fit, the result is [`Error::Full`] and nothing has changed. A region can only be removed
    ///   when it is empty. Records count until they are discarded, even in a log that overwrites. A log that is
    ///   removed and added again starts its numbers again.
    /// - After a power cut, call it again. Until then, other calls work as before or give [`Error::ResizeUnfinished`].
    /// - If damage hides which blocks the files need, they are not shrunk, and the result is [`Error::Damaged`].
    ///   A region that cannot be opened gives its error, and so does a store that is to shrink but has more keys
    ///   than `KEYS`. Nothing has changed then either.
    pub async fn resize(&mut self) -> Result<(), B> {
        let wanted = self.volume.wanted_sizes().await?;
        self.finish_resize().await?;
        if !self.volume.is_open_as(wanted) {
            self.volume.open_as(None);
            self.close_regions();
            match self.volume.open().await {
                Err(SmallError::LayoutMismatch) => self.change_sizes(wanted).await?,
                opened => drop(opened?),
            }
        }
        while self.volume.flash.outlive_job().await? {}
        Ok(())
    }

    async fn change_sizes(&mut self, to: Sizes) -> Result<(), B> {
        let from = self.old_sizes(to.total()).await?;
        self.volume.finish_format().await?;
        self.volume.open_as(Some(from));
        let job = self.prepare_resize(from, to).await;
        self.volume.open_as(None);
        self.close_regions();
        self.volume.flash.set_job(&job?.0).await?;
        self.finish_resize().await
    }

    async fn old_sizes(&mut self, total: u32) -> Result<Sizes, B> {
        // The old rings can lie anywhere, so search as if the store filled the whole volume.
        if let Some(sizes) = self.volume.search_sizes(Layout::new().kv_blocks(total as u16)).await? {
            return Ok(sizes);
        }
        // Only the files have been used so far. It makes no difference how the blank rest was shared out.
        let [first, second] = self.volume.superblocks().await?;
        let files = first.or(second).map(|found| found.block_count()).filter(|&files| files < total);
        match files {
            Some(files) if self.volume.is_blank(Region::Log, files..total).await? => {
                Ok(Sizes([files as u16, 0, (total - files) as u16]))
            }
            _ => Err(Error::LayoutMismatch),
        }
    }

    /// Checks that all data fits, prepares each region, and returns the job that does the rest. The volume must be
    /// open with the old sizes.
    async fn prepare_resize(&mut self, from: Sizes, to: Sizes) -> Result<Job, B> {
        let [files, kv, log] = to.0.map(u32::from);
        let has_filesystem = from.0[0] != to.0[0] && from.0[0] > 0 && self.check_files_fit(files).await?;
        let has_store = from.0[1] > 0 && self.kv().ring.load().await?.is_ring();
        let has_log = from.0[2] > 0 && self.log().ring.load().await?.is_ring();
        let compactions = if has_store { self.kv().compactions_to_fit(kv).await? } else { 0 };
        if has_log {
            self.log().check_fit(log).await?;
        }

        let (mut phase, mut heads) = (job::RELABEL, [None; 2]);
        if has_filesystem && files > 0 {
            phase = if to.0[0] < from.0[0] { job::MOVE_FILES } else { job::SUPERBLOCK };
        }
        #[cfg(feature = "files")]
        if phase == job::MOVE_FILES {
            self.files().move_folders_below(files).await?;
        }
        if has_store && kv > 0 {
            heads[0] = Some(self.kv().prepare_resize(compactions).await?);
        }
        if has_log && log > 0 {
            heads[1] = Some(self.log().prepare_resize(log).await?);
        }
        Ok(Job::resize(phase, from, to, heads))
    }

    /// Checks that the files fit in the new size, and returns whether there is a filesystem. If there is none, the
    /// region must be blank.
    async fn check_files_fit(&mut self, _blocks: u32) -> Result<bool, B> {
        #[cfg(feature = "files")]
        match self.files().check_fit(_blocks).await {
            Err(Error::Unreadable(_)) => {}
            checked => return checked.map(|()| true),
        }
        let blocks = self.volume.blocks(Region::Files).await?;
        // Without the `files` feature, nothing else would notice a filesystem that has only its first pages.
        let has_superblock = self.volume.superblocks().await? != [None; 2];
        if has_superblock && !cfg!(feature = "files") || !self.volume.is_blank(Region::Files, blocks).await? {
            return Err(Error::Unreadable(Region::Files));
        }
        Ok(false)
    }

    /// Does the rest of a resize that has begun, whatever layout this `Storage` has.
    pub(crate) async fn finish_resize(&mut self) -> Result<(), B> {
        let mut job = self.volume.job().await?;
        if job.phase() <= job::FORMAT {
            return Ok(());
        }
        let total = self.volume.flash.capacity() as u32 / self.volume.flash.block_size();
        if job.phase() > job::FILL || job.from().total() != total || job.to().total() != total {
            return Err(dataflash_core::Error::JournalDamaged.into());
        }
        loop {
            match job.phase() {
                #[cfg(feature = "files")]
                job::MOVE_FILES | job::SUPERBLOCK => {
                    let done = self.files().do_resize_phase(&job).await;
                    self.files.forget();
                    done?;
                }
                #[cfg(not(feature = "files"))]
                job::MOVE_FILES | job::SUPERBLOCK => return Err(Error::ResizeUnfinished),
                _ => self.volume.rearrange_rings(&mut job).await?,
            }
            if job.phase() == job::FILL {
                return Ok(self.volume.end_job().await?);
            }
            job.start_next_phase();
            self.volume.flash.set_job(&job.0).await?;
        }
    }
}
