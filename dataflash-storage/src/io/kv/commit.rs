//! The key-value store: changing it, and making room.

use dataflash_core::geometry::Geometry;
use serde::Serialize;

use super::super::ring::{Piece, Writer};
use super::super::volume::read;
use super::{Bus, Kv, Result, bisync};
use crate::index::{Entry, Hash};
use crate::record::{self, HEADER_SIZE, Kind, OVERHEAD};
use crate::{Change, Error, MAX_KEY_LEN, Raw, checksum, value};

fn hash(change: &Change<'_>) -> Hash {
    Hash::of(change.key.as_bytes())
}

fn value_len<E>(change: &Change<'_>) -> core::result::Result<usize, Error<E>> {
    change.value.map_or(Ok(0), value::len)
}

fn is_replaced(entry: &Entry, changes: &[Change<'_>]) -> bool {
    changes.iter().any(|change| hash(change) == entry.hash)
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

    /// Removes a key, and says whether it was there. This works in a full store.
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
                // A key decayed since the index was built. The next load accounts for it.
                Err(Error::Damaged) if !retried => retried = true,
                result => return result,
            }
        }
    }

    /// Removes every key, all or none. This works even if the store has too many keys to open.
    pub async fn clear(&mut self) -> Result<(), B> {
        match self.ready().await {
            Ok(()) | Err(Error::TooManyKeys { .. }) => {}
            error => return error,
        }
        let writer = if self.ring.room() >= 2 * (OVERHEAD + 1) {
            self.ring.extend().await?
        } else {
            self.ring.open(self.ring.head() + 1).await?
        };
        self.write_reset(writer).await?;
        self.ring.state.loaded = true;
        Ok(())
    }

    /// Twice, as losing it would bring every key back.
    pub(super) async fn write_reset(&mut self, mut writer: Writer) -> Result<(), B> {
        for last in [false, true] {
            self.write(&mut writer, Kind::Reset, Hash::of(&[]), &[Piece::Zeros(1)], last, None).await?;
        }
        Ok(())
    }

    async fn try_commit(&mut self, changes: &[Change<'_>]) -> Result<(), B> {
        let Some(size) = self.check(changes).await? else { return Ok(()) };
        let mut writer = if size <= self.ring.room() {
            self.ring.extend().await?
        } else {
            self.make_room(changes, size).await?
        };
        for (number, change) in changes.iter().enumerate() {
            let (kind, value) = match change.value {
                Some(value) => (Kind::Data, Piece::Value(value, value_len(change)? as u32)),
                None => (Kind::Remove, Piece::Zeros(0)),
            };
            let key_len = [change.key.len() as u8];
            let body = [Piece::Bytes(&key_len), Piece::Bytes(change.key.as_bytes()), value];
            self.write(&mut writer, kind, hash(change), &body, number + 1 == changes.len(), None).await?;
        }
        self.ring.state.loaded = true;
        Ok(())
    }

    /// Refuses what cannot be done. Returns the bytes to write, or `None` if nothing would change.
    async fn check(&mut self, changes: &[Change<'_>]) -> Result<Option<u32>, B> {
        self.ready().await?;
        let (mut size, mut keys, mut needed) = (0, self.index.0.len(), false);
        let room = record::block_room(self.ring.block_size());
        for (number, change) in changes.iter().enumerate() {
            let entry = self.entry(change.key).await?;
            let max = record::max_body(self.ring.block_size()) as usize - 1 - change.key.len();
            let len = value_len(change)?;
            if len > max {
                return Err(Error::TooLarge { max: max as u16 });
            }
            size += OVERHEAD + (1 + change.key.len() + len) as u32;
            if size > room {
                return Err(Error::TooLarge { max: room as u16 });
            }

            let earlier = changes[..number].iter().rev().find(|earlier| hash(earlier) == hash(change));
            if earlier.is_some_and(|earlier| earlier.key != change.key) {
                return Err(Error::KeyCollision);
            }
            let present = earlier.map_or(entry.is_some(), |earlier| earlier.value.is_some());
            keys = keys + usize::from(change.value.is_some()) - usize::from(present);
            if keys > self.index.0.capacity() {
                return Err(Error::TooManyKeys { max: self.index.0.capacity() });
            }
            needed |= match entry {
                Some(entry) => self.differs(entry, change, len).await?,
                None => change.value.is_some() || self.is_orphan(change.key),
            };
        }
        Ok(needed.then_some(size))
    }

    /// Whether `change` alters the key that `entry` indexes. It reads as little as it can, as
    /// every set pays for this.
    async fn differs(&mut self, entry: Entry, change: &Change<'_>, len: usize) -> Result<bool, B> {
        let (key, place) = (change.key.as_bytes(), self.place(entry));
        let mut stored = [0; MAX_KEY_LEN + 1];
        let text = &mut stored[..(1 + key.len()).min(usize::from(entry.size) - OVERHEAD as usize)];
        self.ring.read(place.plus(HEADER_SIZE), text).await?;
        if super::key_of(text) != Some(key) {
            return if self.is_another_key(entry, change.key).await? {
                Err(Error::KeyCollision)
            } else {
                Ok(true)
            };
        }
        let mut crc = checksum::of(text);
        let start = HEADER_SIZE + text.len() as u32;
        let same_size = usize::from(entry.size) == OVERHEAD as usize + text.len() + len;
        let Some(value) = change.value.filter(|_| same_size && !entry.lost) else { return Ok(true) };

        let (mut done, mut step) = (0, 4);
        while done < len {
            let address = self.ring.address(place.plus(start + done as u32));
            let (old, new) = self.ring.volume.page.as_mut().split_at_mut(128);
            let count = step.min(len - done);
            value.window(done, &mut new[..count]).ok_or(Error::Encode)?;
            crc = checksum::extend(crc, &new[..count]);
            let (old, new) = (&mut old[..count], &new[..count]);
            read(&mut self.ring.volume.flash, address, old).await?;
            if old != new {
                return Ok(true);
            }
            (done, step) = (done + count, (step * 4).min(128));
        }
        // Setting the same value again must mend a record whose header or CRC is damaged.
        Ok(self.ring.fetch(place, entry.size.into(), None).await? != Some(crc))
    }

    /// Opens blocks, carrying the oldest block's live records into each, until `size` bytes fit
    /// beside them. Records that `changes` replaces are left behind in that last block, which is
    /// why a full store can still update and remove.
    async fn make_room(&mut self, changes: &[Change<'_>], size: u32) -> Result<Writer, B> {
        let (room, blocks) = (record::block_room(self.ring.block_size()), self.ring.blocks());
        let position = |block: u32| (block % blocks) as u16;
        let fits_beside = |this: &Self, block: u16| {
            this.index.bytes(|entry| entry.block == block && !is_replaced(entry, changes)) + size <= room
        };
        let live = self.ring.oldest()..=self.ring.head();
        let merge =
            self.ring.victim().is_some() && !live.into_iter().any(|block| fits_beside(self, position(block)));
        if merge {
            // Packing leaves less than one record unused in each block.
            let largest = self.index.0.iter().map(|entry| u32::from(entry.size)).max().unwrap_or(0);
            if self.index.bytes(|_| true) + size + (blocks - 2) * largest > (blocks - 1) * room {
                return Err(Error::Full);
            }
        }

        for _ in 0..2 * blocks {
            let victim = self.ring.victim().map(position);
            let fits = victim.is_none_or(|victim| fits_beside(self, victim));
            let mut writer = self.ring.open(self.ring.head() + 1).await?;
            let Some(victim) = victim else { return Ok(writer) };
            let carried = |entry: &Entry| entry.block == victim && !(fits && is_replaced(entry, changes));
            let mut left = self.index.bytes(carried);

            // Top the block up from the next one, so that the free space gathers in one place.
            let donor = position(u32::from(victim) + 1);
            let mut spare = if merge && !fits && blocks > 2 { room - left } else { 0 };
            let takes = |spare: &mut u32, entry: &Entry| {
                let taken = entry.block == donor && u32::from(entry.size) <= *spare;
                *spare -= if taken { entry.size.into() } else { 0 };
                taken
            };
            let mut trial = spare;
            left += self
                .index
                .0
                .iter()
                .filter(|entry| takes(&mut trial, entry))
                .map(|entry| u32::from(entry.size))
                .sum::<u32>();

            for number in 0..self.index.0.len() {
                let entry = self.index.0[number];
                if carried(&entry) || takes(&mut spare, &entry) {
                    left -= u32::from(entry.size);
                    self.carry(&mut writer, entry, !fits && left == 0).await?;
                }
            }
            if fits {
                return Ok(writer);
            }
        }
        Err(Error::Full)
    }

    /// Copies a live record. A damaged one becomes a marker of the same size.
    async fn carry(&mut self, writer: &mut Writer, entry: Entry, last: bool) -> Result<(), B> {
        let (place, len) = (self.place(entry), u32::from(entry.size) - OVERHEAD);
        let mut scratch = [0; MAX_KEY_LEN + 1];
        let crc =
            self.ring.fetch(place, entry.size.into(), Some(&mut scratch)).await?.filter(|_| !entry.lost);
        let (kind, kept) = match crc {
            Some(_) => (Kind::Data, len),
            None => (
                Kind::Lost,
                1 + self.stored_key(entry, &mut scratch).await?.ok_or(Error::Damaged)?.len() as u32,
            ),
        };
        let body = [Piece::Stored(place.plus(HEADER_SIZE), kept), Piece::Zeros(len - kept)];
        self.write(writer, kind, entry.hash, &body, last, crc).await
    }

    /// Adds a record and indexes it. A copy must come out with the `expected` CRC.
    async fn write(
        &mut self,
        writer: &mut Writer,
        kind: Kind,
        hash: Hash,
        body: &[Piece<'_>],
        last: bool,
        expected: Option<u32>,
    ) -> Result<(), B> {
        let header = self.ring.record(writer, kind, hash.tag(), body, last).await?;
        if expected.is_some_and(|crc| crc != writer.crc) {
            return Err(Error::Damaged);
        }
        self.ring.seal(writer, header).await?;
        self.apply(header, hash)
    }
}
