//! Where each live key's record lies.

use heapless::VecView;

use super::change::Change;
use crate::encoding::key::Hash;

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub hash: Hash,
    /// The block's position in the ring, and the one that compaction is to take the record to.
    pub block: u16,
    pub planned: u16,
    pub offset: u16,
    /// The whole record's size, [`LOST`] and [`REPLACED`].
    size: u16,
}

const LOST: u16 = 0x8000;
const REPLACED: u16 = 0x4000;

impl Entry {
    pub const fn new(hash: Hash, block: u16, offset: u32, size: u32) -> Self {
        Self { hash, block, planned: block, offset: offset as u16, size: size as u16 }
    }

    pub const fn size(&self) -> u32 {
        (self.size & !(LOST | REPLACED)) as u32
    }

    /// The key's last value is gone. The record only gives the key's text.
    pub const fn is_lost(&self) -> bool {
        self.size & LOST != 0
    }

    pub const fn lose(&mut self) {
        self.size |= LOST;
    }

    /// The commit that is being made sets or removes the key.
    pub const fn is_replaced(&self) -> bool {
        self.size & REPLACED != 0
    }

    pub const fn set_replaced(&mut self, is_replaced: bool) {
        self.size = self.size & !REPLACED | if is_replaced { REPLACED } else { 0 };
    }

    pub const fn moves(&self) -> bool {
        self.planned != self.block
    }
}

/// The hashes that the index covers.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Window {
    pub from: Hash,
    pub end: Option<Hash>,
}

impl Window {
    pub const ALL: Self = Self { from: Hash::LOWEST, end: None };

    pub fn contains(&self, hash: Hash) -> bool {
        hash >= self.from && self.end.is_none_or(|end| hash < end)
    }
}

/// What is known of the store beside its entries.
#[derive(Clone, Copy)]
pub struct Notes {
    pub window: Window,
    /// The damaged stretches that the last replay met.
    pub damaged: u32,
    /// The tags of damaged records whose keys the index does not have.
    orphans: [Option<u16>; 4],
}

impl Notes {
    pub const NEW: Self = Self { window: Window::ALL, damaged: 0, orphans: [None; 4] };
}

pub struct Index<'a> {
    /// Sorted by hash. Those below the window are from an earlier replay, and final.
    pub entries: &'a mut VecView<Entry>,
    pub notes: &'a mut Notes,
}

impl Index<'_> {
    fn search(&self, hash: Hash) -> Result<usize, usize> {
        self.entries.binary_search_by_key(&hash, |entry| entry.hash)
    }

    pub fn get(&self, hash: Hash) -> Option<Entry> {
        self.entries.get(self.search(hash).ok()?).copied()
    }

    pub fn after(&self, hash: Option<Hash>) -> Option<Entry> {
        let next = hash.map_or(0, |hash| self.search(hash).map_or_else(|gap| gap, |found| found + 1));
        self.entries.get(next).copied()
    }

    /// If there is no room, the window shrinks.
    pub fn insert(&mut self, entry: Entry) {
        self.adopt(entry.hash);
        if !self.notes.window.contains(entry.hash) {
            return;
        }
        if let Ok(found) = self.search(entry.hash) {
            self.entries[found] = entry;
            return;
        }
        if self.entries.is_full() {
            let window = self.notes.window;
            // The damage may have been a remove, whose key now takes another's room.
            let lost = self.entries.iter().find(|old| old.is_lost() && window.contains(old.hash));
            match (lost.copied(), self.entries.last().copied()) {
                (Some(lost), _) => {
                    self.remove(lost.hash);
                    self.add_orphan(lost.hash.tag());
                }
                (None, Some(last)) if last.hash > entry.hash => {
                    self.entries.pop();
                    self.notes.window.end = Some(last.hash);
                }
                (None, _) => return self.notes.window.end = Some(entry.hash),
            }
        }
        let (Ok(gap) | Err(gap)) = self.search(entry.hash);
        if self.entries.push(entry).is_ok() {
            shift(self.entries[gap..].iter_mut(), entry);
        }
        debug_assert!(self.entries.is_sorted_by(|one, next| one.hash < next.hash));
    }

    pub fn remove(&mut self, hash: Hash) {
        self.adopt(hash);
        if let (true, Ok(found)) = (self.notes.window.contains(hash), self.search(hash))
            && let Some(last) = self.entries.pop()
        {
            shift(self.entries[found..].iter_mut().rev(), last);
        }
    }

    /// Removes every key.
    pub fn reset(&mut self) {
        let (Ok(kept) | Err(kept)) = self.search(self.notes.window.from);
        self.entries.truncate(kept);
        (self.notes.window.end, self.notes.orphans) = (None, [None; 4]);
    }

    /// A record with this tag was unreadable, so what came before it is out of date.
    pub fn lose(&mut self, tag: u16) {
        let (window, mut found) = (self.notes.window, false);
        for entry in
            self.entries.iter_mut().filter(|entry| entry.hash.tag() == tag && window.contains(entry.hash))
        {
            entry.lose();
            found = true;
        }
        if !found {
            self.add_orphan(tag);
        }
    }

    /// A newer record of the key has turned up.
    fn adopt(&mut self, hash: Hash) {
        self.notes.orphans.iter_mut().for_each(|orphan| _ = orphan.take_if(|tag| *tag == hash.tag()));
    }

    fn add_orphan(&mut self, tag: u16) {
        let [a, b, c, _] = self.notes.orphans;
        self.notes.orphans = [Some(tag), a, b, c];
    }

    /// Whether a key that the index lacks may be one whose record is unreadable.
    pub fn is_orphan(&self, hash: Hash) -> bool {
        self.notes.orphans.contains(&Some(hash.tag()))
    }

    pub fn has_orphans(&self) -> bool {
        self.notes.orphans.iter().any(Option::is_some)
    }

    /// Marks the keys that the next commit sets or removes, and no others.
    pub fn mark_replaced(&mut self, changes: &[Change<'_>]) {
        for entry in self.entries.iter_mut() {
            entry.set_replaced(changes.iter().any(|change| change.hash() == entry.hash));
        }
    }

    /// The bytes of all records.
    pub fn bytes(&self) -> u32 {
        self.entries.iter().map(Entry::size).sum()
    }
}

/// Moves each entry to the next place, and `first` to the first. It keeps 1.5 kB of `memmove` out of the
/// firmware.
fn shift<'a>(places: impl Iterator<Item = &'a mut Entry>, first: Entry) {
    places.fold(first, |carried, place| core::mem::replace(place, carried));
}
