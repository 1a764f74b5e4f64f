//! The key-value store: removing all keys that start alike.

use dataflash_core::geometry::Geometry;

use super::{Attempt, Bus, Kv, Piece, Result, bisync};
use crate::MAX_KEY_LEN;
use crate::encoding::record::{self, Kind, OVERHEAD, Then};
use crate::fault::Fault;
use crate::kv::index::Entry;

/// The bytes of the two records that empty a store.
const RESET_SIZE: u32 = 2 * (OVERHEAD + 1);

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// Removes every key that starts with `prefix`, all or none, and returns how many there were.
    ///
    /// It is one commit, so one of two things must fit in a block: the removed keys with nine bytes for each, or all
    /// other keys with their values. Otherwise the result is [`Error::TooLarge`](crate::Error::TooLarge). If only the first fits, a full
    /// store can give [`Error::Full`](crate::Error::Full), as for any commit of several keys. In both cases a longer prefix helps.
    /// A store with more keys than `KEYS` gives [`Error::TooManyKeys`](crate::Error::TooManyKeys).
    pub async fn remove_prefix(&mut self, prefix: &str) -> Result<usize, B> {
        Ok(match self.try_remove_prefix(prefix).await {
            // A copy was misread, or a key decayed since the index was built. The next load accounts for that.
            Err(Fault::Damaged) => self.try_remove_prefix(prefix).await,
            result => result,
        }?)
    }

    async fn try_remove_prefix(&mut self, prefix: &str) -> Attempt<usize, B> {
        self.whole().await?;
        let (mut count, mut removals, mut others) = (0, 0, RESET_SIZE);
        for number in 0..self.index.entries.len() {
            let (entry, buffer) = (self.index.entries[number], &mut [0; MAX_KEY_LEN + 1]);
            let key = self.sound_key(entry, buffer).await?;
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
            _ if removals > self.ring.room() && others <= room && !self.index.has_orphans() => {
                self.keep_others().await?
            }
            _ if removals <= room => self.write_removals(removals, count).await?,
            _ => return Err(Fault::TooLarge { max: room as u16 }),
        }
        Ok(count)
    }

    /// Writes a removal for each of the `count` marked keys. Together they have `size` bytes.
    async fn write_removals(&mut self, size: u32, mut count: usize) -> Attempt<(), B> {
        let mut writer =
            if size <= self.ring.room() { self.ring.extend().await? } else { self.make_room(size).await? };
        // The block that dies with this commit can be read until then.
        while let Some(&entry) = self.index.entries.iter().find(|entry| entry.is_replaced()) {
            let buffer = &mut [0; MAX_KEY_LEN + 1];
            let len = self.sound_key(entry, buffer).await?.len();
            count -= 1;
            let (body, then) = ([Piece::Bytes(&buffer[..=len])], Then::commit_if(count == 0));
            self.write(&mut writer, Kind::Remove, entry.hash, &body, then, None).await?;
        }
        writer.finish(self.ring.state);
        Ok(())
    }

    /// Opens a block that empties the store, and then sets all keys again that are not marked.
    async fn keep_others(&mut self) -> Attempt<(), B> {
        let mut writer = self.ring.open(self.ring.head() + 1).await?;
        self.index.entries.retain(|entry| !entry.is_replaced());
        let count = self.index.entries.len();
        // These go past the index, which still has to say where the other keys lie.
        for then in [Then::Continue, Then::commit_if(count == 0)] {
            let header = self.ring.record(&mut writer, Kind::Reset, 0, &[Piece::Zeros(1)], then).await?;
            self.ring.seal(&mut writer, header).await?;
        }
        for number in 0..count {
            self.carry(&mut writer, self.index.entries[number], Then::commit_if(number + 1 == count)).await?;
        }
        writer.finish(self.ring.state);
        Ok(())
    }

    /// The text of a key. If it has decayed, the next call builds the index again.
    async fn sound_key<'k>(
        &mut self,
        entry: Entry,
        buffer: &'k mut super::StoredKey,
    ) -> Attempt<&'k [u8], B> {
        let key = self.stored_key(entry, buffer).await?;
        if key.is_none() {
            self.ring.state.unload();
        }
        key.ok_or(Fault::Damaged)
    }
}
