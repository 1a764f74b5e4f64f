//! The calls that change the store.

use dataflash_core::geometry::Geometry;
use serde::Serialize;

use super::{Bus, Kv, Result, Segment, SmallResult, Transaction, bisync, read_flash};
use crate::encoding::checksum;
use crate::encoding::key::KeyHash;
use crate::encoding::record::{self, AfterRecord, HEADER_SIZE, OVERHEAD, RecordKind};
use crate::encoding::value;
use crate::kv::index::{HashWindow, IndexEntry};
use crate::small_error::SmallError;
use crate::volume::Reading;
use crate::{Change, MAX_KEY_LEN, Raw};

fn value_len<E>(change: &Change<'_>) -> core::result::Result<usize, SmallError<E>> {
    change.value.map_or(Ok(0), value::len)
}

/// The bytes that a change leaves in the store.
fn live_size<E>(change: &Change<'_>) -> core::result::Result<u32, SmallError<E>> {
    let size = OVERHEAD + (1 + change.key.len() + value_len(change)?) as u32;
    Ok(if change.value.is_some() { size } else { 0 })
}

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// Sets a key. If it already has this value, nothing is written.
    pub async fn set<T: Serialize + ?Sized>(&mut self, key: &str, value: &T) -> Result<(), B> {
        self.commit(&[Change::set(key, &value)]).await
    }

    /// Sets a key to bytes that are stored as they are.
    pub async fn set_raw(&mut self, key: &str, bytes: &[u8]) -> Result<(), B> {
        self.commit(&[Change::set(key, &Raw(bytes))]).await
    }

    /// Removes a key, and says whether it was there. This works in a full store. The old value stays on the chip
    /// until its block is used again, or until `Storage::purge`.
    pub async fn remove(&mut self, key: &str) -> Result<bool, B> {
        let present = self.contains(key).await?;
        if present {
            self.commit(&[Change::remove(key)]).await?;
        }
        Ok(present)
    }

    /// Makes several changes in order. After a power cut, the store has all of them or none. Together they must fit
    /// in one block.
    pub async fn commit(&mut self, changes: &[Change<'_>]) -> Result<(), B> {
        let mut retried = false;
        loop {
            match self.try_commit(changes).await {
                // A copy was misread, or a key has decayed since the index was built. The second try loads the
                // store again, and so takes the damage into account.
                Err(SmallError::Damaged) if !retried => retried = true,
                result => return Ok(result?),
            }
        }
    }

    /// Removes every key. After a power cut, the store has all of its keys or none. This works even if the store
    /// has more keys than `KEYS`.
    pub async fn clear(&mut self) -> Result<(), B> {
        self.ensure_loaded().await?;
        let transaction = if self.ring.room() >= 2 * (OVERHEAD + 1) {
            self.ring.begin_in_head().await?
        } else {
            self.ring.begin_in_new_block(self.ring.head() + 1).await?
        };
        self.index.state.window = HashWindow::ALL;
        Ok(self.write_reset(transaction).await?)
    }

    /// Empties the store, and finishes the transaction. It writes two reset records, because the decay of a single
    /// record would bring all old keys back.
    pub(super) async fn write_reset(&mut self, mut transaction: Transaction) -> SmallResult<(), B> {
        for &after_record in &[AfterRecord::Continue, AfterRecord::Commit] {
            self.write_record(
                &mut transaction,
                RecordKind::Reset,
                KeyHash::of(&[]),
                &[Segment::Zeros(1)],
                after_record,
                None,
            )
            .await?;
        }
        transaction.finish(self.ring.state);
        Ok(())
    }

    async fn try_commit(&mut self, changes: &[Change<'_>]) -> SmallResult<(), B> {
        let Some(size) = self.check_changes(changes).await? else { return Ok(()) };
        self.ring.note_commit_size(size);
        let has_all_keys = self.index.state.window == HashWindow::ALL;
        let mut transaction = if size <= self.ring.room() {
            self.ring.begin_in_head().await?
        } else if let (false, [removal]) = (has_all_keys, changes) {
            self.make_room_by_windows(removal.hash(), size).await?
        } else {
            self.index.mark_replaced(changes);
            self.make_room(size).await?
        };
        for (number, change) in changes.iter().enumerate() {
            let (kind, value) = match change.value {
                Some(value) => (RecordKind::Data, Segment::Value(value, value_len(change)? as u32)),
                None => (RecordKind::Remove, Segment::Zeros(0)),
            };
            let key_len = [change.key.len() as u8];
            let body = [Segment::Bytes(&key_len), Segment::Bytes(change.key.as_bytes()), value];
            self.write_record(
                &mut transaction,
                kind,
                change.hash(),
                &body,
                AfterRecord::commit_if(number + 1 == changes.len()),
                None,
            )
            .await?;
        }
        // If the index held only some of the keys, the ring stays unloaded. The next call then builds the index
        // again, and the remaining keys may all fit.
        if has_all_keys {
            transaction.finish(self.ring.state);
        }
        Ok(())
    }

    /// Checks that the changes are valid, and within the store's limits. Returns the number of bytes to write, or
    /// `None` if the store would not change.
    async fn check_changes(&mut self, changes: &[Change<'_>]) -> SmallResult<Option<u32>, B> {
        match changes {
            [Change { value: None, .. }] => self.ensure_loaded().await?,
            _ => self.ensure_all_keys_indexed().await?,
        }
        let (mut size, mut keys, mut needed) = (0, self.index.entries.len() as isize, false);
        let mut growth = 0;
        let room = record::block_room(self.ring.block_size());
        for (number, change) in changes.iter().enumerate() {
            let entry = self.entry(change.key).await?;
            let max = record::max_body(self.ring.block_size()) as usize - 1 - change.key.len();
            let len = value_len(change)?;
            if len > max {
                return Err(SmallError::TooLarge { max: max as u16 });
            }
            size += OVERHEAD + (1 + change.key.len() + len) as u32;
            if size > room {
                return Err(SmallError::TooLarge { max: room as u16 });
            }

            let earlier = changes[..number].iter().rev().find(|earlier| earlier.hash() == change.hash());
            if earlier.is_some_and(|earlier| earlier.key != change.key) {
                return Err(SmallError::KeyCollision);
            }
            let present = earlier.map_or(entry.is_some(), |earlier| earlier.value.is_some());
            keys += isize::from(change.value.is_some()) - isize::from(present);
            if keys > self.index.entries.capacity() as isize {
                return Err(self.too_many_keys());
            }
            let replaced = match earlier {
                Some(earlier) => live_size(earlier)?,
                None => entry.map_or(0, |entry| entry.size()),
            };
            growth += live_size(change)? as i32 - replaced as i32;
            needed |= match entry {
                Some(entry) => self.differs(entry, change, len).await?,
                None => change.value.is_some() || self.index.has_damaged_tag(change.hash()),
            };
        }
        if keys > self.index.entries.len() as isize && growth > self.room_for_new_keys() as i32 {
            return Err(SmallError::Full);
        }
        Ok(needed.then_some(size))
    }

    /// Whether `change` would alter the key of `entry`. Every `set` runs this comparison, so it starts with short
    /// reads and stops at the first difference.
    async fn differs(&mut self, entry: IndexEntry, change: &Change<'_>, len: usize) -> SmallResult<bool, B> {
        let (key, place) = (change.key.as_bytes(), self.place(entry));
        let mut stored = [0; MAX_KEY_LEN + 1];
        let text = &mut stored[..(1 + key.len()).min((entry.size() - OVERHEAD) as usize)];
        self.ring.read(place.plus(HEADER_SIZE), text, Reading::Once).await?;
        if super::key_of(text) != Some(key) {
            return if self.is_another_key(entry, change.key).await? {
                Err(SmallError::KeyCollision)
            } else {
                Ok(true)
            };
        }
        let mut crc = checksum::of(text);
        let start = HEADER_SIZE + text.len() as u32;
        let same_size = entry.size() as usize == OVERHEAD as usize + text.len() + len;
        let Some(value) = change.value.filter(|_| same_size && !entry.is_lost()) else { return Ok(true) };

        let (mut done, mut step) = (0, 4);
        while done < len {
            let address = self.ring.address(place.plus(start + done as u32));
            let (old, new) = self.ring.volume.page.as_mut().split_at_mut(128);
            let count = step.min(len - done);
            value.window(done, &mut new[..count]).ok_or(SmallError::Encode)?;
            crc = checksum::extend(crc, &new[..count]);
            let (old, new) = (&mut old[..count], &new[..count]);
            read_flash(&mut self.ring.volume.flash, address, old, Reading::Once).await?;
            if old != new {
                return Ok(true);
            }
            (done, step) = (done + count, (step * 4).min(128));
        }
        // Setting the same value again must repair a record whose header or CRC is damaged.
        Ok(self.ring.fetch(place, entry.size(), entry.hash.tag(), None).await? != Some(crc))
    }

    /// Adds a record to the transaction and to the index. If the record is a copy, its body must have the
    /// `expected` CRC.
    pub(super) async fn write_record(
        &mut self,
        transaction: &mut Transaction,
        kind: RecordKind,
        hash: KeyHash,
        body: &[Segment<'_>],
        after_record: AfterRecord,
        expected: Option<u32>,
    ) -> SmallResult<(), B> {
        let header = self.ring.begin_record(transaction, kind, hash.tag(), body, after_record).await?;
        if expected.is_some_and(|crc| crc != transaction.crc) {
            return Err(SmallError::Damaged);
        }
        self.ring.end_record(transaction, &header).await?;
        self.apply_to_index(&header, hash);
        Ok(())
    }
}
