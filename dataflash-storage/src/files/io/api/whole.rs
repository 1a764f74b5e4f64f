//! The calls that `Storage::purge` and `Storage::resize` make on the file region.

use dataflash_core::geometry::Geometry;

use super::{Bus, Files, Result, bisync};
use crate::files::failure::Failure;
use crate::files::purge::Position;
use crate::volume::job::{self, Job};

#[bisync]
impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Does one step of a purge. Returns false when the purge has reached the end of the file region.
    pub(crate) async fn purge(&mut self, position: &mut Position) -> Result<bool, B> {
        if !self.memory.state.is_mounted() {
            return self.mount().await.map(|()| true);
        }
        let mut filesystem = self.borrow_filesystem();
        filesystem.purge(position).await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Fails unless the files would fit in this number of blocks. A blank region is not formatted.
    pub(crate) async fn check_fit(&mut self, blocks: u32) -> Result<(), B> {
        self.mount_existing().await?;
        let mut filesystem = self.borrow_filesystem();
        filesystem.check_fit(blocks).await.map_err(|failure| filesystem.error_for(failure))
    }

    pub(crate) async fn move_folders_below(&mut self, limit: u32) -> Result<(), B> {
        let mut filesystem = self.borrow_filesystem();
        filesystem.move_folders_below(limit).await.map_err(|failure| filesystem.error_for(failure))
    }

    /// Does the present phase of a resize, which either moves the files or changes the size in the
    /// superblock.
    pub(crate) async fn do_resize_phase(&mut self, job: &Job) -> Result<(), B> {
        let [old, new] = [job.from(), job.to()].map(|sizes| u32::from(sizes.0[0]));
        self.memory.state.blocks = old;
        let mut filesystem = self.borrow_filesystem();
        filesystem.disk.start_writing();
        let outcome = match filesystem.mount().await {
            Ok(()) if job.phase() == job::MOVE_FILES => filesystem.move_files_below(new).await,
            // If a power cut interrupted this phase, the superblock may already have the new size. The mount
            // then fails with `Foreign`.
            Ok(()) | Err(Failure::Foreign(_)) => filesystem.set_block_count(new).await,
            failed => failed,
        };
        outcome.map_err(|failure| filesystem.error_for(failure))
    }
}
