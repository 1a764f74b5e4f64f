//! The files' part in `Storage::purge` and `Storage::resize`.

use dataflash_core::geometry::Geometry;

use super::{Bus, Files, Result, bisync};
use crate::files::failure::Failure;
use crate::files::purge::Position;
use crate::volume::job::{self, Job};

#[bisync]
impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Does one step of a purge, and says whether the pass goes on.
    pub(crate) async fn purge(&mut self, position: &mut Position) -> Result<bool, B> {
        if !self.memory.state.is_mounted() {
            return self.mount().await.map(|()| true);
        }
        let mut filesystem = self.lend();
        filesystem.purge(position).await.map_err(|failure| filesystem.explain(failure))
    }

    /// Fails unless the files would fit in so many blocks. It does not format a blank region.
    pub(crate) async fn check_fit(&mut self, blocks: u32) -> Result<(), B> {
        self.mount_existing().await?;
        let mut filesystem = self.lend();
        filesystem.check_fit(blocks).await.map_err(|failure| filesystem.explain(failure))
    }

    pub(crate) async fn move_folders_below(&mut self, limit: u32) -> Result<(), B> {
        let mut filesystem = self.lend();
        filesystem.move_folders_below(limit).await.map_err(|failure| filesystem.explain(failure))
    }

    /// Does the phase of a resize that moves the files, or the one that changes the superblock.
    pub(crate) async fn do_resize_phase(&mut self, job: &Job) -> Result<(), B> {
        let [old, new] = [job.from(), job.to()].map(|sizes| u32::from(sizes.0[0]));
        self.memory.state.blocks = old;
        let mut filesystem = self.lend();
        filesystem.disk.start_writing();
        let outcome = match filesystem.mount().await {
            Ok(()) if job.phase() == job::MOVE_FILES => filesystem.move_files_below(new).await,
            // After a cut, the superblock may have the new size already.
            Ok(()) | Err(Failure::Foreign(_)) => filesystem.set_block_count(new).await,
            failed => failed,
        };
        outcome.map_err(|failure| filesystem.explain(failure))
    }
}
