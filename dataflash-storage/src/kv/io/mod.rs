//! The key-value store: reading it.

mod commit;
mod load;
mod prefix;
mod rewrite;
mod room;

use dataflash_core::geometry::Geometry;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::ring::Ring;
use super::volume::read_flash;
use super::{Bus, Result, SmallResult, bisync};
use crate::encoding::key::KeyHash;
use crate::encoding::record::{self, HEADER_SIZE, Place};
use crate::encoding::value;
use crate::kv::compaction;
use crate::kv::index::{Index, IndexEntry};
use crate::ring::{Check, Contents, SHORTEST_EXPECTED, Segment, Transaction};
use crate::small_error::SmallError;
use crate::volume::Reading;
use crate::{Error, Keys, MAX_KEY_LEN};

/// A key as it starts a record's body: its length, then its text.
type StoredKey = [u8; MAX_KEY_LEN + 1];

/// The key-value store, from `Storage::kv`: string keys and postcard values.
///
/// A value may fill a block, up to 4 kB. A key whose value is damaged gives [`Error::Damaged`]
/// until it is set or removed.
///
/// If an update lowers `KEYS` below the number of keys, they can still be read, walked and removed,
/// each at the cost of reading the store's headers again. Other calls give [`Error::TooManyKeys`].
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
    /// Opens the store, and formats it if it is blank. Unlike `Storage::mount`, it links no code of the other regions.
    pub async fn mount(&mut self) -> Result<(), B> {
        Ok(self.ensure_loaded().await?)
    }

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
        Ok(Some(
            self.ring.copy_body(self.place(entry), entry.size(), crc, &prefix[..=key.len()], buffer).await?,
        ))
    }

    /// Whether the store has the key, even with a damaged value.
    pub async fn contains(&mut self, key: &str) -> Result<bool, B> {
        match self.entry(key).await? {
            Some(entry) => Ok(!self.is_another_key(entry, key).await?),
            None => Ok(self.index.has_damaged_tag(KeyHash::of(key.as_bytes()))),
        }
    }

    /// The next key of a walk. After [`Error::Damaged`], the walk goes on behind that key.
    pub async fn next_key<'k>(&mut self, keys: &'k mut Keys<'_>) -> Result<Option<&'k str>, B> {
        self.load_window_of(keys.last.unwrap_or(KeyHash::LOWEST)).await?;
        loop {
            let entry = match (self.index.after(keys.last), self.index.state.window.end) {
                (Some(entry), _) => entry,
                (None, Some(next)) => {
                    self.load_window_of(next).await?;
                    continue;
                }
                (None, None) => return Ok(None),
            };
            let key = self.stored_key(entry, &mut keys.key).await?;
            keys.last = Some(entry.hash);
            let key = key.ok_or(Error::Damaged)?;
            if key.starts_with(keys.prefix.as_bytes()) {
                let len = key.len();
                return core::str::from_utf8(&keys.key[1..=len]).map(Some).map_err(|_| Error::Damaged);
            }
        }
    }

    /// The number of keys. If it is over `KEYS`, the result is [`Error::TooManyKeys`].
    pub async fn count(&mut self) -> Result<usize, B> {
        self.ensure_all_keys_indexed().await?;
        Ok(self.index.entries.len())
    }

    /// The bytes left for new keys. A key takes its own length, its value's, and nine more.
    ///
    /// Records do not span blocks, so the end of a block is out of reach for one that is longer. Kept
    /// back for the old keys are four bytes each to grow by, and a sixteenth of their size for a
    /// [`commit`](Self::commit) of several, up to a block in all.
    pub async fn free_space(&mut self) -> Result<u32, B> {
        self.ensure_all_keys_indexed().await?;
        Ok(self.room_for_new_keys())
    }

    /// The unreadable stretches that opening the store met. Each may have held a change to a key
    /// that cannot be named. A damaged value is not counted here; reading it reports it.
    pub async fn damaged_spans(&mut self) -> Result<u32, B> {
        self.ensure_loaded().await?;
        Ok(self.index.state.damaged_spans)
    }

    /// Whether opening the store dropped its last commit. A power cut during a commit does that,
    /// and so does damage to the very last one: the two look alike. The commit may have been one of
    /// `Storage::maintain`, which changed no key.
    pub async fn rolled_back(&mut self) -> Result<bool, B> {
        self.ensure_loaded().await?;
        Ok(self.ring.state.rolled_back)
    }

    fn room_for_new_keys(&self) -> u32 {
        let (blocks, room, bytes) =
            (self.ring.blocks(), record::block_room(self.ring.block_size()), self.index.bytes());
        let reserve = compaction::reserve(self.index.entries.len() as u32, bytes, blocks, room);
        ((blocks - 1) * room).saturating_sub(bytes + reserve)
    }

    fn place(&self, entry: IndexEntry) -> Place {
        let (oldest, blocks) = (self.ring.oldest(), self.ring.blocks());
        let ahead = (u32::from(entry.block) + blocks - oldest % blocks) % blocks;
        Place { block: oldest + ahead, offset: entry.offset.into() }
    }

    async fn entry(&mut self, key: &str) -> SmallResult<Option<IndexEntry>, B> {
        if !(1..=MAX_KEY_LEN).contains(&key.len()) {
            return Err(SmallError::BadKey);
        }
        let hash = KeyHash::of(key.as_bytes());
        self.load_window_of(hash).await?;
        Ok(self.index.get(hash))
    }

    async fn get_small(&mut self, key: &str) -> SmallResult<Option<&[u8]>, B> {
        let Some((entry, _)) = self.fetch(key).await? else { return Ok(None) };
        self.ring.fetched_body(entry.size(), 1 + key.len() as u32).map(Some)
    }

    /// Reads and checks a key's record, and returns the CRC of its body.
    async fn fetch(&mut self, key: &str) -> SmallResult<Option<(IndexEntry, u32)>, B> {
        let Some(entry) = self.entry(key).await? else {
            return if self.index.has_damaged_tag(KeyHash::of(key.as_bytes())) {
                Err(SmallError::Damaged)
            } else {
                Ok(None)
            };
        };
        let crc = self.ring.fetch(self.place(entry), entry.size(), entry.hash.tag(), None).await?;
        let crc = crc.filter(|_| !entry.is_lost()).ok_or(SmallError::Damaged)?;
        let another = match self.ring.fetched_body(entry.size(), 0) {
            Ok(body) => key_of(body) != Some(key.as_bytes()),
            Err(_) => self.is_another_key(entry, key).await?,
        };
        Ok((!another).then_some((entry, crc)))
    }

    /// The text of an entry's key, unless it has decayed since the index was built.
    async fn stored_key<'k>(
        &mut self,
        entry: IndexEntry,
        buffer: &'k mut StoredKey,
    ) -> SmallResult<Option<&'k [u8]>, B> {
        let len = buffer.len().min((entry.size() - record::OVERHEAD) as usize);
        self.ring.read(self.place(entry).plus(HEADER_SIZE), &mut buffer[..len], Reading::Confirmed).await?;
        Ok(key_of(&buffer[..len]).filter(|key| KeyHash::of(key) == entry.hash))
    }

    async fn is_another_key(&mut self, entry: IndexEntry, key: &str) -> SmallResult<bool, B> {
        let mut buffer = [0; MAX_KEY_LEN + 1];
        Ok(self.stored_key(entry, &mut buffer).await?.is_some_and(|stored| stored != key.as_bytes()))
    }
}

fn key_of(body: &[u8]) -> Option<&[u8]> {
    let (&len, rest) = body.split_first()?;
    rest.get(..len.into())
}
