//! The `Kv` type, and the calls that read the store.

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
/// If a firmware update lowers `KEYS` below the number of stored keys, you can still read, walk and remove the
/// keys. Each of those calls may have to read all record headers again. Other calls give [`Error::TooManyKeys`].
///
/// # Changing a value's type
///
/// postcard stores no field names, so a changed struct cannot read the old bytes. There are two solutions. You can
/// store an enum with a variant for each version, and add new variants only at its end. Or you can read the old
/// key, and then use one [`commit`](Self::commit) to set a new key and remove the old key.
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

    /// Reads a value with one read of the flash. The key and the value together must be at least nine bytes shorter
    /// than a page. For a longer value, use [`get_with`](Self::get_with).
    pub async fn get<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>, B> {
        self.get_small(key).await?.map(value::decode).transpose()
    }

    /// Reads a value of any size into `buffer`, and decodes it. The result may borrow from `buffer`.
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

    /// Whether the store has the key. A key whose value is damaged counts too.
    pub async fn contains(&mut self, key: &str) -> Result<bool, B> {
        match self.entry(key).await? {
            Some(entry) => Ok(!self.is_another_key(entry, key).await?),
            None => Ok(self.index.has_damaged_tag(KeyHash::of(key.as_bytes()))),
        }
    }

    /// Returns the next key of a walk. After [`Error::Damaged`], the next call continues after the damaged key.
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

    /// Returns the number of keys. If the store has more than `KEYS`, the result is [`Error::TooManyKeys`].
    pub async fn count(&mut self) -> Result<usize, B> {
        self.ensure_all_keys_indexed().await?;
        Ok(self.index.entries.len())
    }

    /// Returns the bytes that are left for new keys. A key needs its own length, plus the length of its value, plus
    /// nine bytes.
    ///
    /// A record cannot span two blocks, so a long record may not be able to use the free end of a block.
    ///
    /// The result leaves out a reserve for the existing keys, which is at most one block. The reserve is four bytes
    /// for each value to grow by, plus a sixteenth of the size of all records for a [`commit`](Self::commit) of
    /// several keys.
    pub async fn free_space(&mut self) -> Result<u32, B> {
        self.ensure_all_keys_indexed().await?;
        Ok(self.room_for_new_keys())
    }

    /// Returns the number of unreadable runs of bytes that were found when the store was opened. Each run may have
    /// held a change to an unknown key. Damage within a value is not counted here. Reading that value reports it.
    pub async fn damaged_spans(&mut self) -> Result<u32, B> {
        self.ensure_loaded().await?;
        Ok(self.index.state.damaged_spans)
    }

    /// Whether the store's last commit was dropped when the store was opened.
    ///
    /// The cause is either a power cut during that commit or later damage to it, and the store cannot tell which.
    /// The commit may have come from `Storage::maintain`, in which case no key changed.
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

    /// Reads the text of an entry's key. The result is `None` if the text has decayed since the index was built.
    async fn stored_key<'k>(
        &mut self,
        entry: IndexEntry,
        buffer: &'k mut StoredKey,
    ) -> SmallResult<Option<&'k [u8]>, B> {
        let len = buffer.len().min((entry.size() - record::OVERHEAD) as usize);
        self.ring.read(self.place(entry).plus(HEADER_SIZE), &mut buffer[..len], Reading::Confirmed).await?;
        Ok(key_of(&buffer[..len]).filter(|key| KeyHash::of(key) == entry.hash))
    }

    /// Whether the entry belongs to a different key that has the same hash.
    async fn is_another_key(&mut self, entry: IndexEntry, key: &str) -> SmallResult<bool, B> {
        let mut buffer = [0; MAX_KEY_LEN + 1];
        Ok(self.stored_key(entry, &mut buffer).await?.is_some_and(|stored| stored != key.as_bytes()))
    }
}

fn key_of(body: &[u8]) -> Option<&[u8]> {
    let (&len, rest) = body.split_first()?;
    rest.get(..len.into())
}
