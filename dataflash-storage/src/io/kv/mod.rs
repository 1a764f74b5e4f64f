//! The key-value store: reading it, and building its index.

mod commit;

use dataflash_core::geometry::Geometry;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::ring::{Check, Ring};
use super::{Bus, Result, bisync};
use crate::index::{Entry, Hash, Index};
use crate::record::{self, HEADER_SIZE, Header, Kind, Place};
use crate::{Error, Keys, MAX_KEY_LEN, value};

/// A key as it starts a record's body: its length, then its text.
type StoredKey = [u8; MAX_KEY_LEN + 1];

/// The key-value store, from `Storage::kv`: string keys and postcard values.
///
/// A value may fill a block, up to 4 kB. A key whose value is damaged gives [`Error::Damaged`]
/// until it is set or removed.
///
/// # Changing a value's type
///
/// postcard stores no field names, so a changed struct does not read old bytes. Either store an
/// enum with a variant for each version, and only ever add variants at its end; or read the old
/// key, then [`commit`](Self::commit) a set of a new key together with a remove of the old one.
pub struct Kv<'a, B, G: Geometry> {
    pub(super) ring: Ring<'a, B, G>,
    pub(super) index: Index<'a>,
}

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// Reads a value, in one read of the flash. If key and value together are within nine bytes
    /// of a page or longer, use [`get_with`](Self::get_with).
    pub async fn get<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>, B> {
        self.get_small(key).await?.map(value::decode).transpose()
    }

    /// Reads a value of any size through `buffer`, from which it may borrow.
    pub async fn get_with<'b, T: Deserialize<'b>>(
        &mut self,
        key: &str,
        buffer: &'b mut [u8],
    ) -> Result<Option<T>, B> {
        self.get_raw(key, buffer).await?.map(value::decode).transpose()
    }

    /// Reads a value's bytes into the start of `buffer`.
    pub async fn get_raw<'b>(&mut self, key: &str, buffer: &'b mut [u8]) -> Result<Option<&'b [u8]>, B> {
        let Some((entry, crc)) = self.fetch(key).await? else { return Ok(None) };
        let mut prefix = [key.len() as u8; MAX_KEY_LEN + 1];
        prefix[1..=key.len()].copy_from_slice(key.as_bytes());
        self.ring
            .copy_body(self.place(entry), entry.size.into(), crc, &prefix[..=key.len()], buffer)
            .await
            .map(Some)
    }

    /// Whether the store has the key, even with a damaged value.
    pub async fn contains(&mut self, key: &str) -> Result<bool, B> {
        match self.entry(key).await? {
            Some(entry) => Ok(!self.is_another_key(entry, key).await?),
            None => Ok(self.is_orphan(key)),
        }
    }

    /// The next key of a walk. After [`Error::Damaged`], the walk goes on behind that key.
    pub async fn next_key<'k>(&mut self, keys: &'k mut Keys<'_>) -> Result<Option<&'k str>, B> {
        self.ready().await?;
        while let Some(entry) = self.index.after(keys.last) {
            let key = self.stored_key(entry, &mut keys.key).await?;
            keys.last = Some(entry.hash);
            let key = key.ok_or(Error::Damaged)?;
            if key.starts_with(keys.prefix.as_bytes()) {
                let len = key.len();
                return core::str::from_utf8(&keys.key[1..=len]).map(Some).map_err(|_| Error::Damaged);
            }
        }
        Ok(None)
    }

    /// The number of keys.
    pub async fn count(&mut self) -> Result<usize, B> {
        self.ready().await?;
        Ok(self.index.0.len())
    }

    /// The bytes left. A key takes its own length, its value's, and nine more. Records do not
    /// span blocks, so some of this can be out of reach for a large one.
    pub async fn free_space(&mut self) -> Result<u32, B> {
        self.ready().await?;
        let capacity = (self.ring.blocks() - 1) * record::block_room(self.ring.block_size());
        Ok(capacity.saturating_sub(self.index.bytes(|_| true)))
    }

    /// The unreadable stretches that opening the store met. Each may have held a change to a key
    /// that cannot be named. A damaged value is not counted here; reading it reports it.
    pub async fn damaged_spans(&mut self) -> Result<u32, B> {
        self.ready().await?;
        Ok(self.ring.state.damaged)
    }

    /// Whether opening the store dropped its last commit. A power cut during a commit does that,
    /// and so does damage to the very last one: the two look alike.
    pub async fn rolled_back(&mut self) -> Result<bool, B> {
        self.ready().await?;
        Ok(self.ring.state.rolled_back)
    }

    pub(super) async fn ready(&mut self) -> Result<(), B> {
        if !self.ring.state.loaded {
            self.index.0.clear();
            (self.ring.state.damaged, self.ring.state.orphans) = (0, [None; 4]);
            if self.ring.load().await? {
                self.replay().await?;
            } else {
                let writer = self.ring.open(0).await?;
                self.write_reset(writer).await?;
            }
            self.ring.state.loaded = true;
        }
        Ok(())
    }

    /// Builds the index from headers and keys alone.
    async fn replay(&mut self) -> Result<(), B> {
        let mut fits = Ok(());
        for block in self.ring.oldest()..=self.ring.head() {
            let mut place = Place::start_of(block);
            loop {
                let found = self.ring.next_record(place, self.ring.limit(block), Check::Key).await?;
                let wiped = found.record.is_none() && place == Place::start_of(block);
                self.ring.state.damaged += u32::from(wiped || found.damage_end.is_some());
                for tag in found.lost_tags.into_iter().flatten() {
                    if !self.index.mark_lost(tag) {
                        self.add_orphan(tag);
                    }
                }
                let Some(record) = found.record else { break };
                let mut applied = self.apply(record, found.hash);
                // The damage may have been a remove, whose key now takes another's room.
                if let (Err(_), Some(lost)) =
                    (&applied, self.index.0.iter().find(|entry| entry.lost).copied())
                {
                    self.index.remove(lost.hash);
                    self.add_orphan(lost.hash.tag());
                    applied = self.apply(record, found.hash);
                }
                if applied.is_err() || record.kind == Kind::Reset {
                    fits = applied;
                }
                place.offset = record.end();
            }
        }
        fits
    }

    fn add_orphan(&mut self, tag: u16) {
        let [a, b, c, _] = self.ring.state.orphans;
        self.ring.state.orphans = [Some(tag), a, b, c];
    }

    /// Whether a key that the index lacks may be one whose record is unreadable.
    fn is_orphan(&self, key: &str) -> bool {
        self.ring.state.orphans.iter().flatten().any(|&tag| tag == Hash::of(key.as_bytes()).tag())
    }

    fn apply(&mut self, record: Header, hash: Hash) -> Result<(), B> {
        for orphan in &mut self.ring.state.orphans {
            orphan.take_if(|tag| *tag == hash.tag() || record.kind == Kind::Reset);
        }
        match record.kind {
            Kind::Reset => self.index.0.clear(),
            Kind::Remove => self.index.remove(hash),
            Kind::Data | Kind::Lost => {
                let entry = Entry {
                    hash,
                    block: (record.place.block % self.ring.blocks()) as u16,
                    offset: record.place.offset as u16,
                    size: record.size() as u16,
                    lost: record.kind == Kind::Lost,
                };
                if !self.index.insert(entry) {
                    return Err(Error::TooManyKeys { max: self.index.0.capacity() });
                }
            }
        }
        Ok(())
    }

    fn place(&self, entry: Entry) -> Place {
        let (oldest, blocks) = (self.ring.oldest(), self.ring.blocks());
        let ahead = (u32::from(entry.block) + blocks - oldest % blocks) % blocks;
        Place { block: oldest + ahead, offset: entry.offset.into() }
    }

    async fn entry(&mut self, key: &str) -> Result<Option<Entry>, B> {
        if !(1..=MAX_KEY_LEN).contains(&key.len()) {
            return Err(Error::BadKey);
        }
        self.ready().await?;
        Ok(self.index.get(Hash::of(key.as_bytes())))
    }

    async fn get_small(&mut self, key: &str) -> Result<Option<&[u8]>, B> {
        let Some((entry, _)) = self.fetch(key).await? else { return Ok(None) };
        self.ring.fetched_body(entry.size.into(), 1 + key.len() as u32).map(Some)
    }

    /// Reads and checks a key's record, and returns the CRC of its body.
    async fn fetch(&mut self, key: &str) -> Result<Option<(Entry, u32)>, B> {
        let Some(entry) = self.entry(key).await? else {
            return if self.is_orphan(key) { Err(Error::Damaged) } else { Ok(None) };
        };
        let crc = self.ring.fetch(self.place(entry), entry.size.into(), None).await?;
        let crc = crc.filter(|_| !entry.lost).ok_or(Error::Damaged)?;
        let another = match self.ring.fetched_body(entry.size.into(), 0) {
            Ok(body) => key_of(body) != Some(key.as_bytes()),
            Err(_) => self.is_another_key(entry, key).await?,
        };
        Ok((!another).then_some((entry, crc)))
    }

    /// The text of an entry's key, unless it has decayed since the index was built.
    async fn stored_key<'k>(
        &mut self,
        entry: Entry,
        buffer: &'k mut StoredKey,
    ) -> Result<Option<&'k [u8]>, B> {
        let len = buffer.len().min(usize::from(entry.size) - record::OVERHEAD as usize);
        self.ring.read(self.place(entry).plus(HEADER_SIZE), &mut buffer[..len]).await?;
        Ok(key_of(&buffer[..len]).filter(|key| Hash::of(key) == entry.hash))
    }

    async fn is_another_key(&mut self, entry: Entry, key: &str) -> Result<bool, B> {
        let mut buffer = [0; MAX_KEY_LEN + 1];
        Ok(self.stored_key(entry, &mut buffer).await?.is_some_and(|stored| stored != key.as_bytes()))
    }
}

fn key_of(body: &[u8]) -> Option<&[u8]> {
    let (&len, rest) = body.split_first()?;
    rest.get(..len.into())
}
