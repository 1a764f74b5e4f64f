//! Emptying the regions, all at once or in steps.

use dataflash_core::geometry::Geometry;

use super::{Bus, Result, Storage, bisync};
use crate::Region;
use crate::volume::job::Job;

#[bisync]
impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// Erases all regions, whatever they hold, and mounts them empty. No copy of the old data stays in the spares.
    /// The wear history is kept.
    ///
    /// After a power cut, the next boot finds either all of the old data or none of it. In the second case, its
    /// mount finishes the format. [`start_format`](Self::start_format) does the same work in short steps.
    ///
    /// The result is `JournalDamaged` if data from other firmware lies outside the regions. Call `flash().format()`
    /// to erase that data too.
    pub async fn format(&mut self) -> Result<(), B> {
        self.start_format().await?;
        self.volume.finish_format().await?;
        self.mount().await
    }

    /// Starts a [`format`](Self::format), in about 0.1 s. When it returns, all regions count as empty.
    ///
    /// Each call of [`maintain`](Self::maintain) then erases a few blocks, so a watchdog can be fed in between. Any
    /// call that opens a region does all the rest at once. So after a reboot, call `maintain` until it gives `false`
    /// before you call [`mount`](Self::mount).
    pub async fn start_format(&mut self) -> Result<(), B> {
        let sizes = self.volume.close().await?;
        self.close_regions();
        Ok(self.volume.flash.set_job(&Job::format(sizes, None).0).await?)
    }

    /// Erases one region and mounts it empty, as [`format`](Self::format) does for all regions. A log's sequence
    /// numbers start again at 0.
    pub async fn format_region(&mut self, region: Region) -> Result<(), B> {
        self.volume.blocks(region).await?;
        // The journal holds one job, and another region's format may be unfinished.
        self.volume.finish_format().await?;
        match region {
            Region::Files => self.files.forget(),
            Region::Kv => self.kv.unload(),
            Region::Log => self.log.unload(),
        }
        self.purge = super::PurgeProgress::NEW;
        let job = Job::format(self.volume.open().await?, Some(region));
        self.volume.flash.set_job(&job.0).await?;
        self.volume.finish_format().await?;
        self.mount_region(region).await
    }

    /// Does one step of the driver's idle work or of a format that has begun, and says whether there was one.
    pub(crate) async fn maintain_volume(&mut self) -> Result<bool, B> {
        #[cfg(feature = "files")]
        return self.files().maintain_volume().await;
        #[cfg(not(feature = "files"))]
        Ok(self.volume.maintain().await?)
    }
}
