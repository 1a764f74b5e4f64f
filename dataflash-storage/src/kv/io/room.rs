//! Making room in the store: opening blocks, and copying the live records into them.

use dataflash_core::geometry::Geometry;

use super::{Bus, Kv, Result, SHORTEST_EXPECTED, Segment, SmallResult, Transaction, bisync};
use crate::MAX_KEY_LEN;
use crate::encoding::key::KeyHash;
use crate::encoding::record::{self, AfterRecord, HEADER_SIZE, OVERHEAD, RecordKind};
use crate::kv::compaction::{CompactionPlan, StepOutcome};
use crate::kv::index::{HashWindow, IndexEntry};
use crate::small_error::SmallError;
use crate::volume::Reading;

/// `maintain` compacts in advance only if the store has room for this many commits. In a fuller store that would
/// add wear, because a real commit drops its own old record, and so needs fewer compactions.
const MIN_FREE_COMMITS: u32 = 8;

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// Opens blocks until `size` bytes fit, and returns the open transaction. Records that are marked as replaced
    /// are not copied into the last block. That is why a full store can still update and remove keys.
    pub(super) async fn make_room(&mut self, size: u32) -> SmallResult<Transaction, B> {
        let plan = self.plan(size);
        let Some(mut source) = self.ring.next_dead_block() else {
            return self.ring.begin_in_new_block(self.ring.head() + 1).await;
        };
        if !plan.succeeds(self.index.entries, source % plan.blocks) {
            return Err(SmallError::Full);
        }
        loop {
            let mut transaction = self.ring.begin_in_new_block(self.ring.head() + 1).await?;
            let step = plan.step(self.index.entries, source % plan.blocks);
            self.copy_planned_records(&mut transaction, AfterRecord::commit_if(step == StepOutcome::Filled))
                .await?;
            if step == StepOutcome::Fits {
                return Ok(transaction);
            }
            source += 1;
        }
    }

    /// Does one step of idle work like `Storage::maintain`, but only for the driver and the store. It links no code
    /// of the other regions.
    pub async fn maintain(&mut self) -> Result<bool, B> {
        Ok(self.ring.volume.maintain().await? || self.maintain_ring().await?)
    }

    pub(crate) async fn maintain_ring(&mut self) -> SmallResult<bool, B> {
        if !self.ring.state.is_loaded() {
            return self.ensure_loaded().await.map(|()| true);
        }
        Ok(self.open_ahead().await? || self.ring.prepare_next_write().await?)
    }

    /// Opens one block in advance if the next commit would have to open it. Returns whether it did.
    async fn open_ahead(&mut self) -> SmallResult<bool, B> {
        let room = (self.ring.blocks() - 1) * record::block_room(self.ring.block_size());
        let size =
            self.ring.expected_commit_size().min(room.saturating_sub(self.index.bytes()) / MIN_FREE_COMMITS);
        // If the head ends in a filler, no commit has used the block that was last opened in advance. Stop here, or
        // a device that only boots would open one block after another.
        let is_wanted = self.ring.room() < size && !self.ring.state.ends_in_filler;
        if !is_wanted || size < SHORTEST_EXPECTED || self.index.state.window != HashWindow::ALL {
            return Ok(false);
        }
        self.index.mark_replaced(&[]);
        let plan = self.plan(size + OVERHEAD + 1);
        let opens_cheaply = self.ring.opens_cheaply().await?;
        let step = match self.ring.next_dead_block().map(|source| source % plan.blocks) {
            None => StepOutcome::Fits,
            Some(source) if plan.succeeds(self.index.entries, source) => {
                plan.step(self.index.entries, source)
            }
            Some(_) => return Ok(false),
        };
        if step == StepOutcome::Fits && !opens_cheaply {
            self.index.entries.iter_mut().for_each(|entry| entry.planned_block = entry.block);
            return Ok(false);
        }
        let has_copies = self.index.entries.iter().any(IndexEntry::must_move);
        let after_record =
            AfterRecord::commit_if(step == StepOutcome::Filled || has_copies && self.ring.is_in_use());
        self.open_for_planned(after_record).await.map(|()| true)
    }

    /// Opens a block, and copies the planned records into it. With `AfterRecord::Continue`, a filler record then
    /// commits the transaction.
    pub(super) async fn open_for_planned(&mut self, after_record: AfterRecord) -> SmallResult<(), B> {
        let mut transaction = self.ring.begin_in_new_block(self.ring.head() + 1).await?;
        self.copy_planned_records(&mut transaction, after_record).await?;
        if after_record == AfterRecord::Continue {
            self.write_record(
                &mut transaction,
                RecordKind::Remove,
                KeyHash::of(&[]),
                &[Segment::Zeros(1)],
                AfterRecord::Commit,
                None,
            )
            .await?;
        }
        transaction.finish(self.ring.state);
        Ok(())
    }

    pub(super) fn plan(&self, size: u32) -> CompactionPlan {
        CompactionPlan { blocks: self.ring.blocks(), room: record::block_room(self.ring.block_size()), size }
    }

    /// Copies the records that a step has planned. `after_record` applies to the last of them.
    async fn copy_planned_records(
        &mut self,
        transaction: &mut Transaction,
        after_record: AfterRecord,
    ) -> SmallResult<(), B> {
        let mut left = self.index.entries.iter().filter(|entry| entry.must_move()).count();
        for number in 0..self.index.entries.len() {
            let entry = self.index.entries[number];
            if entry.must_move() {
                left -= 1;
                self.copy_record(
                    transaction,
                    entry,
                    if left == 0 { after_record } else { AfterRecord::Continue },
                )
                .await?;
                self.index.entries[number].set_replaced(entry.is_replaced());
            }
        }
        Ok(())
    }

    /// Makes room for the removal of one key, when the index holds only a window of the keys. The removal fits at
    /// the latest when the key's own block is compacted.
    pub(super) async fn make_room_by_windows(
        &mut self,
        key: KeyHash,
        size: u32,
    ) -> SmallResult<Transaction, B> {
        for _ in 0..self.ring.blocks() {
            let source = self.ring.next_dead_block().map(|block| (block % self.ring.blocks()) as u16);
            let mut transaction = self.ring.begin_in_new_block(self.ring.head() + 1).await?;
            // Each record is held back until the next record is found, because the last record may have to commit
            // the transaction.
            let (mut held, mut next) = (None, Some(KeyHash::LOWEST));
            while let Some(from) = next {
                next = self.index_from(from).await?;
                if next == Some(from) {
                    return Err(self.too_many_keys());
                }
                for number in 0..self.index.entries.len() {
                    let entry = self.index.entries[number];
                    if Some(entry.block) == source
                        && entry.hash != key
                        && let Some(earlier) = held.replace(entry)
                    {
                        self.copy_record(&mut transaction, earlier, AfterRecord::Continue).await?;
                    }
                }
            }
            let Some(last) = held else { return Ok(transaction) };
            let fits = transaction.place.offset + last.size() + size <= self.ring.block_size();
            self.copy_record(&mut transaction, last, AfterRecord::commit_if(!fits)).await?;
            if fits {
                return Ok(transaction);
            }
        }
        Err(SmallError::Full)
    }

    /// Copies a live record. A damaged record becomes a `Lost` record of the same size, so that the plan stays
    /// valid.
    pub(super) async fn copy_record(
        &mut self,
        transaction: &mut Transaction,
        entry: IndexEntry,
        after_record: AfterRecord,
    ) -> SmallResult<(), B> {
        let (place, len) = (self.place(entry), entry.size() - OVERHEAD);
        let mut scratch = [0; MAX_KEY_LEN + 1];
        let crc = self.ring.fetch(place, entry.size(), entry.hash.tag(), Some(&mut scratch)).await?;
        let crc = crc.filter(|_| !entry.is_lost());
        // The old CRC checks a complete copy, so one reading is enough. Nothing checks the key of a `Lost` record,
        // so its reading must be confirmed.
        let (kind, kept, reading) = match crc {
            Some(_) => (RecordKind::Data, len, Reading::Once),
            None => {
                let key = self.stored_key(entry, &mut scratch).await?.ok_or(SmallError::Damaged)?;
                (RecordKind::Lost, 1 + key.len() as u32, Reading::Confirmed)
            }
        };
        let body = [Segment::Stored(place.plus(HEADER_SIZE), kept, reading), Segment::Zeros(len - kept)];
        self.write_record(transaction, kind, entry.hash, &body, after_record, crc).await
    }
}
