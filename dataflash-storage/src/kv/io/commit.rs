//! The key-value store: changing it.

use dataflash_core::geometry::Geometry;
use serde::Serialize;

use super::{Attempt, Bus, Kv, Piece, Result, Writer, bisync, read_flash};
use crate::encoding::checksum;
use crate::encoding::key::Hash;
use crate::encoding::record::{self, HEADER_SIZE, Kind, OVERHEAD, Then};
use crate::encoding::value;
use crate::fault::Fault;
use crate::kv::index::{Entry, Window};
use crate::volume::Reading;
use crate::{Change, MAX_KEY_LEN, Raw};

fn value_len<E>(change: &Change<'_>) -> core::result::Result<usize, Fault<E>> {
    change.value.map_or(Ok(0), value::len)
}

/// The bytes that a change leaves in the store.
fn live_size<E>(change: &Change<'_>) -> core::result::Result<u32, Fault<E>> {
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

    /// Makes several changes in order, all or none. Together they must fit in one block.
    pub async fn commit(&mut self, changes: &[Change<'_>]) -> Result<(), B> {
        let mut retried = false;
        loop {
            match self.try_commit(changes).await {
                // A copy was misread, or a key decayed since the index was built. The next load
                // accounts for that.
                Err(Fault::Damaged) if !retried => retried = true,
                result => return Ok(result?),
            }
        }
    }

    /// Removes every key, all or none. This works even if the store has too many keys.
    pub async fn clear(&mut self) -> Result<(), B> {
        self.ready().await?;
        let writer = if self.ring.room() >= 2 * (OVERHEAD + 1) {
            self.ring.extend().await?
        } else {
            self.ring.open(self.ring.head() + 1).await?
        };
        self.index.notes.window = Window::ALL;
        Ok(self.write_reset(writer).await?)
    }

    /// Twice, as losing it would bring every key back.
    pub(super) async fn write_reset(&mut self, mut writer: Writer) -> Attempt<(), B> {
        for &then in &[Then::Continue, Then::Commit] {
            self.write(&mut writer, Kind::Reset, Hash::of(&[]), &[Piece::Zeros(1)], then, None).await?;
        }
        writer.finish(self.ring.state);
        Ok(())
    }

    async fn try_commit(&mut self, changes: &[Change<'_>]) -> Attempt<(), B> {
        let Some(size) = self.check(changes).await? else { return Ok(()) };
        self.ring.note_size(size);
        let whole = self.index.notes.window == Window::ALL;
        let mut writer = if size <= self.ring.room() {
            self.ring.extend().await?
        } else if let (false, [removal]) = (whole, changes) {
            self.make_room_by_windows(removal.hash(), size).await?
        } else {
            self.index.mark_replaced(changes);
            self.make_room(size).await?
        };
        for (number, change) in changes.iter().enumerate() {
            let (kind, value) = match change.value {
                Some(value) => (Kind::Data, Piece::Value(value, value_len(change)? as u32)),
                None => (Kind::Remove, Piece::Zeros(0)),
            };
            let key_len = [change.key.len() as u8];
            let body = [Piece::Bytes(&key_len), Piece::Bytes(change.key.as_bytes()), value];
            self.write(
                &mut writer,
                kind,
                change.hash(),
                &body,
                Then::commit_if(number + 1 == changes.len()),
                None,
            )
            .await?;
        }
        // The keys that are left may all fit now.
        if whole {
            writer.finish(self.ring.state);
        }
        Ok(())
    }

    /// Refuses what cannot be done. Returns the bytes to write, or `None` if nothing would change.
    async fn check(&mut self, changes: &[Change<'_>]) -> Attempt<Option<u32>, B> {
        match changes {
            [Change { value: None, .. }] => self.ready().await?,
            _ => self.whole().await?,
        }
        let (mut size, mut keys, mut needed) = (0, self.index.entries.len() as isize, false);
        let mut growth = 0;
        let room = record::block_room(self.ring.block_size());
        for (number, change) in changes.iter().enumerate() {
            let entry = self.entry(change.key).await?;
            let max = record::max_body(self.ring.block_size()) as usize - 1 - change.key.len();
            let len = value_len(change)?;
            if len > max {
                return Err(Fault::TooLarge { max: max as u16 });
            }
            size += OVERHEAD + (1 + change.key.len() + len) as u32;
            if size > room {
                return Err(Fault::TooLarge { max: room as u16 });
            }

            let earlier = changes[..number].iter().rev().find(|earlier| earlier.hash() == change.hash());
            if earlier.is_some_and(|earlier| earlier.key != change.key) {
                return Err(Fault::KeyCollision);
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
                None => change.value.is_some() || self.index.is_orphan(change.hash()),
            };
        }
        if keys > self.index.entries.len() as isize && growth > self.room_for_new_keys() as i32 {
            return Err(Fault::Full);
        }
        Ok(needed.then_some(size))
    }

    /// Whether `change` alters the key that `entry` indexes. It reads as little as it can, as
    /// every set pays for this.
    async fn differs(&mut self, entry: Entry, change: &Change<'_>, len: usize) -> Attempt<bool, B> {
        let (key, place) = (change.key.as_bytes(), self.place(entry));
        let mut stored = [0; MAX_KEY_LEN + 1];
        let text = &mut stored[..(1 + key.len()).min((entry.size() - OVERHEAD) as usize)];
        self.ring.read(place.plus(HEADER_SIZE), text, Reading::Once).await?;
        if super::key_of(text) != Some(key) {
            return if self.is_another_key(entry, change.key).await? {
                Err(Fault::KeyCollision)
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
            value.window(done, &mut new[..count]).ok_or(Fault::Encode)?;
            crc = checksum::extend(crc, &new[..count]);
            let (old, new) = (&mut old[..count], &new[..count]);
            read_flash(&mut self.ring.volume.flash, address, old, Reading::Once).await?;
            if old != new {
                return Ok(true);
            }
            (done, step) = (done + count, (step * 4).min(128));
        }
        // Setting the same value again must mend a record whose header or CRC is damaged.
        Ok(self.ring.fetch(place, entry.size(), entry.hash.tag(), None).await? != Some(crc))
    }

    /// Adds a record and indexes it. A copy must come out with the `expected` CRC.
    pub(super) async fn write(
        &mut self,
        writer: &mut Writer,
        kind: Kind,
        hash: Hash,
        body: &[Piece<'_>],
        then: Then,
        expected: Option<u32>,
    ) -> Attempt<(), B> {
        let header = self.ring.record(writer, kind, hash.tag(), body, then).await?;
        if expected.is_some_and(|crc| crc != writer.crc) {
            return Err(Fault::Damaged);
        }
        self.ring.seal(writer, header).await?;
        self.apply(header, hash);
        Ok(())
    }
}
