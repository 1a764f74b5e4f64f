//! Where each live key's record lies.

use heapless::VecView;

use crate::checksum;

/// 48 bits of a key, so that mounting never has to compare two keys on flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Hash([u16; 3]);

impl Hash {
    pub fn of(key: &[u8]) -> Self {
        let crc = checksum::of(key);
        let fnv =
            key.iter().fold(0x811C_9DC5u32, |hash, &byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
        Self([crc as u16, (crc >> 16) as u16, (fnv >> 16) as u16])
    }

    /// The part that a record's header carries.
    pub const fn tag(self) -> u16 {
        self.0[0]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub hash: Hash,
    /// The block's position in the ring.
    pub block: u16,
    pub offset: u16,
    /// The whole record's.
    pub size: u16,
    /// The key's last value is gone. The record only gives the key's text.
    pub lost: bool,
}

/// The entries, sorted by hash.
pub struct Index<'a>(pub &'a mut VecView<Entry>);

impl Index<'_> {
    fn search(&self, hash: Hash) -> Result<usize, usize> {
        self.0.binary_search_by_key(&hash, |entry| entry.hash)
    }

    pub fn get(&self, hash: Hash) -> Option<Entry> {
        self.0.get(self.search(hash).ok()?).copied()
    }

    pub fn after(&self, hash: Option<Hash>) -> Option<Entry> {
        let next = hash.map_or(0, |hash| self.search(hash).map_or_else(|gap| gap, |found| found + 1));
        self.0.get(next).copied()
    }

    /// False if there is no room.
    pub fn insert(&mut self, entry: Entry) -> bool {
        match self.search(entry.hash) {
            Ok(found) => {
                self.0[found] = entry;
                true
            }
            // Swaps, here and below, keep 1.5 kB of `memmove` out of the firmware.
            Err(gap) => {
                let room = self.0.push(entry).is_ok();
                if room {
                    (gap + 1..self.0.len()).rev().for_each(|at| self.0.swap(at - 1, at));
                }
                room
            }
        }
    }

    pub fn remove(&mut self, hash: Hash) {
        if let Ok(found) = self.search(hash) {
            (found + 1..self.0.len()).for_each(|at| self.0.swap(at - 1, at));
            self.0.pop();
        }
    }

    /// A record with this tag was unreadable, so what came before it is out of date. False if
    /// no key has the tag.
    pub fn mark_lost(&mut self, tag: u16) -> bool {
        let mut found = false;
        for entry in self.0.iter_mut().filter(|entry| entry.hash.tag() == tag) {
            (entry.lost, found) = (true, true);
        }
        found
    }

    /// The bytes of the records that `counts` picks.
    pub fn bytes(&self, counts: impl Fn(&Entry) -> bool) -> u32 {
        self.0.iter().filter(|entry| counts(entry)).map(|entry| u32::from(entry.size)).sum()
    }
}
