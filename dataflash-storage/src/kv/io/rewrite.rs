//! The key-value store: compacting it although no commit needs room, for a purge or a resize.

use dataflash_core::geometry::Geometry;

use super::{Bus, Check, Kv, SmallResult, bisync};
use crate::encoding::record::{self, AfterRecord, Place, RecordKind};
use crate::kv::index::IndexEntry;
use crate::ring::PurgePosition;
use crate::small_error::SmallError;

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// One step of `Storage::purge`. It says whether the pass goes on.
    ///
    /// The ring is turned until no block with a stale record is live. That also drops the removals, which name keys.
    pub(crate) async fn purge(&mut self, pass: &mut PurgePosition) -> SmallResult<bool, B> {
        let was_loaded = self.ring.state.is_loaded();
        self.ensure_all_keys_indexed().await?;
        if self.ring.prepare_purge(pass, was_loaded).await? {
            return Ok(true);
        }
        if pass.block > pass.last_block {
            return self.ring.purge_dead_block().await.map(|()| false);
        }
        if self.has_stale_record(pass.block).await? {
            self.compact(0).await?;
        } else if !self.ring.purge_padding(pass.block, 0).await? {
            pass.block += 1;
        }
        Ok(true)
    }

    /// The compactions after which a ring of so many `blocks` would hold all keys. It writes nothing.
    pub(crate) async fn compactions_to_fit(&mut self, blocks: u32) -> SmallResult<u32, B> {
        if blocks >= self.ring.blocks() {
            return Ok(0);
        }
        self.ensure_all_keys_indexed().await?;
        self.index.mark_replaced(&[]);
        let (plan, source) = (self.plan(self.oversized_commit()), self.source_position());
        plan.steps_to_gather(self.index.entries, source, blocks.saturating_sub(1)).ok_or(SmallError::Full)
    }

    /// Makes those compactions, and returns the head block.
    pub(crate) async fn prepare_resize(&mut self, compactions: u32) -> SmallResult<u32, B> {
        for _ in 0..compactions {
            self.compact(self.oversized_commit()).await?;
        }
        while self.ring.repair_step().await? {}
        Ok(self.ring.head())
    }

    /// Opens one block as for a commit of `size` bytes, and makes no such commit.
    async fn compact(&mut self, size: u32) -> SmallResult<(), B> {
        let mut may_retry = true;
        loop {
            self.ensure_all_keys_indexed().await?;
            self.index.mark_replaced(&[]);
            let source = self.source_position();
            self.plan(size).step(self.index.entries, source);
            match self
                .open_for_planned(AfterRecord::commit_if(
                    self.index.entries.iter().any(IndexEntry::must_move),
                ))
                .await
            {
                // A copy was misread.
                Err(SmallError::Damaged) if may_retry => may_retry = false,
                result => return result,
            }
        }
    }

    /// On the first lap, no block lies at this position yet.
    fn source_position(&self) -> u32 {
        (self.ring.head() + 2) % self.ring.blocks()
    }

    fn oversized_commit(&self) -> u32 {
        record::block_room(self.ring.block_size()) + 1
    }

    async fn has_stale_record(&mut self, block: u32) -> SmallResult<bool, B> {
        let mut place = Place::start_of(block);
        loop {
            let found = self.ring.next_record(place, self.ring.limit(block), Check::HeaderAndKey).await?;
            let Some(record) = found.record.filter(|_| found.damage_end.is_none()) else {
                return Ok(found.damage_end.is_some());
            };
            // If a key's newest value is lost, its entry points at an older one.
            let is_live = self.index.get(found.hash).is_some_and(|entry| {
                self.place(entry) == record.place && entry.is_lost() == (record.kind == RecordKind::Lost)
            });
            if !is_live && !record.is_filler() && record.kind != RecordKind::Reset {
                return Ok(true);
            }
            place.offset = record.end();
        }
    }
}
