//! Removing all keys that start with a prefix.

use dataflash_core::geometry::Geometry;

use super::{Bus, Kv, Result, Segment, SmallResult, bisync};
use crate::MAX_KEY_LEN;
use crate::encoding::record::{self, AfterRecord, OVERHEAD, RecordKind};
use crate::kv::index::IndexEntry;
use crate::small_error::SmallError;

/// The bytes of the two records that empty a store.
const RESET_SIZE: u32 = 2 * (OVERHEAD + 1);

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// Removes every key that starts with `prefix`, and returns their number. After a power cut, the store has all
    /// of those keys or none.
    ///
    /// The removal is one commit, so one of two things must fit in a block: the removed keys with nine more bytes
    /// for each, or all other keys with their values. If neither fits, the result is
    /// [`Error::TooLarge`](crate::Error::TooLarge). If only the removed keys fit, a full store can give
    /// [`Error::Full`](crate::Error::Full), as for any commit of several keys. After either error, try a longer
    /// prefix.
    ///
    /// A store with more keys than `KEYS` gives [`Error::TooManyKeys`](crate::Error::TooManyKeys).
    pub async fn remove_prefix(&mut self, prefix: &str) -> Result<usize, B> {
        Ok(match self.try_remove_prefix(prefix).await {
            // A copy was misread, or a key has decayed since the index was built. The second try loads the store
            // again, and so takes the damage into account.
            Err(SmallError::Damaged) => self.try_remove_prefix(prefix).await,
            result => result,
        }?)
    }

    async fn try_remove_prefix(&mut self, prefix: &str) -> SmallResult<usize, B> {
        self.ensure_all_keys_indexed().await?;
        let (mut count, mut removals, mut others) = (0, 0, RESET_SIZE);
        for number in 0..self.index.entries.len() {
            let (entry, buffer) = (self.index.entries[number], &mut [0; MAX_KEY_LEN + 1]);
            let key = self.intact_key(entry, buffer).await?;
            let matches = key.starts_with(prefix.as_bytes());
            self.index.entries[number].set_replaced(matches);
            if matches {
                (count, removals) = (count + 1, removals + OVERHEAD + 1 + key.len() as u32);
            } else {
                others += entry.size();
            }
        }
        let room = record::block_room(self.ring.block_size());
        match count {
            0 => {}
            // Emptying the store would hide that a key with an unreadable record is damaged.
            _ if removals > self.ring.room() && others <= room && !self.index.has_damaged_tags() => {
                self.reset_and_copy_others().await?
            }
            _ if removals <= room => self.write_removals(removals, count).await?,
            _ => return Err(SmallError::TooLarge { max: room as u16 }),
        }
        Ok(count)
    }

    /// Writes a removal for each of the `count` marked keys. Together they have `size` bytes.
    async fn write_removals(&mut self, size: u32, mut count: usize) -> SmallResult<(), B> {
        let mut transaction = if size <= self.ring.room() {
            self.ring.begin_in_head().await?
        } else {
            self.make_room(size).await?
        };
        // Some keys may lie in the block that this commit makes dead. That block is not erased yet, so they can
        // still be read.
        while let Some(&entry) = self.index.entries.iter().find(|entry| entry.is_replaced()) {
            let buffer = &mut [0; MAX_KEY_LEN + 1];
            let len = self.intact_key(entry, buffer).await?.len();
            count -= 1;
            let (body, after_record) =
                ([Segment::Bytes(&buffer[..=len])], AfterRecord::commit_if(count == 0));
            self.write_record(&mut transaction, RecordKind::Remove, entry.hash, &body, after_record, None)
                .await?;
        }
        transaction.finish(self.ring.state);
        Ok(())
    }

    /// Opens a block, and writes one transaction that empties the store and then copies every key that is not
    /// marked.
    async fn reset_and_copy_others(&mut self) -> SmallResult<(), B> {
        let mut transaction = self.ring.begin_in_new_block(self.ring.head() + 1).await?;
        self.index.entries.retain(|entry| !entry.is_replaced());
        let count = self.index.entries.len();
        // The reset records are not applied to the index, because the index must still say where the other keys
        // lie.
        for after_record in [AfterRecord::Continue, AfterRecord::commit_if(count == 0)] {
            let header = self
                .ring
                .begin_record(&mut transaction, RecordKind::Reset, 0, &[Segment::Zeros(1)], after_record)
                .await?;
            self.ring.end_record(&mut transaction, &header).await?;
        }
        for number in 0..count {
            self.copy_record(
                &mut transaction,
                self.index.entries[number],
                AfterRecord::commit_if(number + 1 == count),
            )
            .await?;
        }
        transaction.finish(self.ring.state);
        Ok(())
    }

    /// Reads the text of a key. If the text has decayed, this fails, and the next call builds the index again.
    async fn intact_key<'k>(
        &mut self,
        entry: IndexEntry,
        buffer: &'k mut super::StoredKey,
    ) -> SmallResult<&'k [u8], B> {
        let key = self.stored_key(entry, buffer).await?;
        if key.is_none() {
            self.ring.state.unload();
        }
        key.ok_or(SmallError::Damaged)
    }
}
