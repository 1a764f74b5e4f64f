//! Erasing what was removed, a step at a time. Each region has its own steps.

use core::mem::replace;

use dataflash_core::geometry::Geometry;

use super::{Bus, Result, Storage, bisync};
use crate::ring::PurgePosition;
use crate::{Error, Region};

#[bisync]
impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// Does one step of erasing the old copies of data that was removed, replaced or discarded. Returns `false` if
    /// nothing was left to do. Removing data does not erase its bytes, so to destroy a secret, call `purge` until
    /// it returns `false`.
    ///
    /// It covers all regions, the spares and the journal, and a power cut loses no live data. Other calls may come
    /// between two steps. A step takes at most 250 ms, unless it has to open or scan a large region, as a mount does.
    ///
    /// - After a boot, it has to search the whole chip again. If it finds nothing, it writes nothing. But while
    ///   a page of the journal keeps failing, each purge rewrites the whole journal once.
    /// - What an open `Handle` reads is kept until that handle has been dropped.
    /// - A block that has failed may keep its bytes. `flash().unerased_blocks()` counts those.
    /// - A region that cannot be purged whole gives its error once, and the next call goes on with the others. That is
    ///   so for a damaged region, and for a store with more keys than `KEYS`.
    pub async fn purge(&mut self) -> Result<bool, B> {
        let sizes = self.volume.open().await?;
        // Do the driver's idle work first, so that the step below does not also have to move a block.
        if self.maintain_volume().await? {
            return Ok(true);
        }
        for (part, has_changed) in self.take_changes().into_iter().enumerate() {
            self.purge.is_unchanged[part] &= !has_changed;
        }
        if !self.purge.find_work() {
            return Ok(false);
        }
        let mut pass = self.purge.pass;
        let continues = match Region::ALL.get(self.purge.part) {
            Some(&region) if sizes.blocks(region).is_empty() => Ok(false),
            #[cfg(feature = "files")]
            Some(Region::Files) => self.files().purge(&mut pass.files).await,
            #[cfg(not(feature = "files"))]
            Some(Region::Files) => Ok(false),
            Some(Region::Kv) => self.kv().purge(&mut pass.position).await.map_err(Error::from),
            Some(Region::Log) => self.log().purge(&mut pass.position).await.map_err(Error::from),
            None => self.purge_spares_and_journal(&mut pass.position).await,
        };
        match continues {
            Ok(continues) => {
                // The step's own writes leave nothing behind that this pass would miss.
                self.take_changes();
                self.purge.pass = pass;
                self.purge.note_step(continues);
            }
            Err(Error::Flash(_)) => {}
            Err(_) => {
                self.take_changes();
                self.purge.note_step(false);
            }
        }
        continues.map(|_| true)
    }

    async fn purge_spares_and_journal(&mut self, pass: &mut PurgePosition) -> Result<bool, B> {
        if self.flash().purge_spare(pass.steps).await? {
            return Ok(true);
        }
        let next = self.flash().purge_journal(pass.block).await?;
        Ok(next.inspect(|&position| pass.block = position).is_some())
    }

    /// Returns for each region whether some of its data may have become stale since the last call of this function.
    fn take_changes(&mut self) -> [bool; 3] {
        #[cfg(feature = "files")]
        let files = {
            let state = &mut self.files.memory.state;
            let handles = state.pins.fingerprint();
            let has_changed = replace(&mut state.has_changed, false)
                | (replace(&mut self.purge.handles, handles) != handles);
            self.purge.pass.files.pair_may_be_gone |= has_changed;
            has_changed
        };
        #[cfg(not(feature = "files"))]
        let files = false;
        // An append leaves stale bytes only if it fails. A failed append also leaves the log unloaded, which is how
        // we detect it.
        let has_append_failed =
            replace(&mut self.purge.was_log_open, self.log.is_loaded()) && !self.log.is_loaded();
        let log = replace(&mut self.log.has_changed, false) || has_append_failed;
        [files, replace(&mut self.kv.has_changed, false), log]
    }
}
