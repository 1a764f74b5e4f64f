//! Compacting the store for a purge or a resize.

use dataflash_core::geometry::Geometry;

use super::{Bus, Check, Kv, SmallResult, bisync};
use crate::encoding::record::{self, AfterRecord, Place, RecordKind};
use crate::kv::index::IndexEntry;
use crate::ring::PurgePosition;
use crate::small_error::SmallError;

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// Does one step of `Storage::purge`, and returns whether the pass continues.
    ///
    /// The store opens new blocks until every block with a stale record has become dead. That also drops the
    /// records of removals, which contain the removed keys.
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
        } else if !self.ring.purge_padding(pass.block, Check::HeaderAndKey).await? {
            pass.block += 1;
        }
        Ok(true)
    }

    /// Counts the compactions after which a ring of `blocks` blocks would hold all keys. It writes nothing.
    pub(crate) async fn compactions_to_fit(&mut self, blocks: u32) -> SmallResult<u32, B> {
        if blocks >= self.ring.blocks() {
            return Ok(0);
        }
        self.ensure_all_keys_indexed().await?;
        self.index.mark_replaced(&[]);
        let (plan, source) = (self.plan(self.oversized_commit()), self.source_position());
        plan.steps_to_gather(self.index.entries, source, blocks.saturating_sub(1)).ok_or(SmallError::Full)
    }

    /// Makes the compactions that [`compactions_to_fit`](Self::compactions_to_fit) counted, and returns the head
    /// block.
    pub(crate) async fn prepare_resize(&mut self, compactions: u32) -> SmallResult<u32, B> {
        for _ in 0..compactions {
            self.compact(self.oversized_commit()).await?;
        }
        while self.ring.repair_step().await? {}
        Ok(self.ring.head())
    }

    /// Makes one compaction as if a commit of `size` bytes needed room.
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
                // A copy was misread, so load the store and try once more.
                Err(SmallError::Damaged) if may_retry => may_retry = false,
                result => return result,
            }
        }
    }

    /// The position of the block that the next compaction empties. While the ring has unused blocks, no block lies
    /// there.
    fn source_position(&self) -> u32 {
        (self.ring.head() + 2) % self.ring.blocks()
    }

    /// A commit size that fits in no block. A plan for this size fills each block with live records.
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
