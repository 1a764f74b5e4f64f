//! What the host tool shares with firmware, besides the `littlefs` module.
//!
//! Neither module is part of the API. The tool is released together with this crate, and asks for its exact version.

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;

use crate::blocking::Filesystem;
use crate::files::state::{BlockSet, State};
use crate::littlefs::pair::Blocks;
use crate::{Error, Storage};

pub use crate::blocking::{Disk, Medium};
pub use crate::files::failure::{Failure, Outcome};
pub use crate::volume::Reading;
pub use crate::volume::header::BlockHeader;
pub use crate::volume::layout::Sizes;

/// Finishes a format or a resize that was interrupted.
pub fn finish_job<B: Bus, G: Geometry, const KEYS: usize>(
    storage: &mut Storage<B, G, KEYS>,
) -> Result<(), Error<B::Error>> {
    let job = storage.volume.job()?;
    if job.phase() == 0 {
        return Ok(());
    }
    storage.set_layout(job.to().layout());
    storage.finish_resize()?;
    while storage.maintain_volume()? {}
    Ok(())
}

/// The pair and the id of the entry that firmware hides, because an unfinished rename has copied it elsewhere.
pub fn moved_entry(disk: Disk<'_, impl Medium>) -> Outcome<Option<(Blocks, u32)>> {
    // The largest chip has 4096 blocks.
    let (mut state, [used, visited]) = (State::NEW, &mut [[0; 4096 / 8]; 2]);
    Filesystem { disk, state: &mut state, used: BlockSet(used), visited: BlockSet(visited) }.mount()?;
    Ok(state.moved_entry())
}
