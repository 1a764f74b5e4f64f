//! The store's index in RAM, which gives the place of each key's live record.

use heapless::VecView;

use super::change::Change;
use crate::encoding::key::KeyHash;

/// The place and the size of one key's live record.
#[derive(Clone, Copy, Debug)]
pub struct IndexEntry {
    pub hash: KeyHash,
    /// The position in the ring of the block that holds the record.
    pub block: u16,
    /// The position of the block to which a compaction will copy the record. It equals `block` if no copy is
    /// planned.
    pub planned_block: u16,
    pub offset: u16,
    /// The size of the whole record, together with the flags [`LOST`] and [`REPLACED`].
    size: u16,
}

const LOST: u16 = 0x8000;
const REPLACED: u16 = 0x4000;

impl IndexEntry {
    pub const fn new(hash: KeyHash, block: u16, offset: u32, size: u32) -> Self {
        Self { hash, block, planned_block: block, offset: offset as u16, size: size as u16 }
    }

    pub const fn size(&self) -> u32 {
        (self.size & !(LOST | REPLACED)) as u32
    }

    /// Whether the key's newest value was lost to damage. The record then only gives the text of the key.
    pub const fn is_lost(&self) -> bool {
        self.size & LOST != 0
    }

    pub const fn mark_lost(&mut self) {
        self.size |= LOST;
    }

    /// Whether the commit in progress sets or removes the key.
    pub const fn is_replaced(&self) -> bool {
        self.size & REPLACED != 0
    }

    pub const fn set_replaced(&mut self, is_replaced: bool) {
        self.size = self.size & !REPLACED | if is_replaced { REPLACED } else { 0 };
    }

    pub const fn must_move(&self) -> bool {
        self.planned_block != self.block
    }
}

/// The range of hashes that the index covers. It is [`ALL`](Self::ALL) unless the store has more keys than the
/// index can hold.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct HashWindow {
    pub from: KeyHash,
    pub end: Option<KeyHash>,
}

impl HashWindow {
    pub const ALL: Self = Self { from: KeyHash::LOWEST, end: None };

    pub fn contains(&self, hash: KeyHash) -> bool {
        hash >= self.from && self.end.is_none_or(|end| hash < end)
    }
}

/// What the index knows besides its entries.
#[derive(Clone, Copy)]
pub struct IndexState {
    pub window: HashWindow,
    /// The number of damaged runs of bytes that the last replay found.
    pub damaged_spans: u32,
    /// The tags of damaged records whose keys the index does not have.
    damaged_tags: [Option<u16>; 4],
}

impl IndexState {
    pub const NEW: Self = Self { window: HashWindow::ALL, damaged_spans: 0, damaged_tags: [None; 4] };
}

pub struct Index<'a> {
    /// The entries, sorted by hash. Entries below the window come from an earlier replay, and no longer change.
    pub entries: &'a mut VecView<IndexEntry>,
    pub state: &'a mut IndexState,
}

impl Index<'_> {
    fn search(&self, hash: KeyHash) -> Result<usize, usize> {
        self.entries.binary_search_by_key(&hash, |entry| entry.hash)
    }

    pub fn get(&self, hash: KeyHash) -> Option<IndexEntry> {
        self.entries.get(self.search(hash).ok()?).copied()
    }

    pub fn after(&self, hash: Option<KeyHash>) -> Option<IndexEntry> {
        let next = hash.map_or(0, |hash| self.search(hash).map_or_else(|gap| gap, |found| found + 1));
        self.entries.get(next).copied()
    }

    /// Adds or replaces an entry. If the index is full, the window shrinks so that it leaves out the highest hash.
    pub fn insert(&mut self, entry: IndexEntry) {
        self.remove_damaged_tag(entry.hash);
        if !self.state.window.contains(entry.hash) {
            return;
        }
        if let Ok(found) = self.search(entry.hash) {
            self.entries[found] = entry;
            return;
        }
        if self.entries.is_full() {
            let window = self.state.window;
            // Drop a lost key first. Its damaged record may have been a removal, and the key would then use the
            // room of a real key.
            let lost = self.entries.iter().find(|old| old.is_lost() && window.contains(old.hash));
            match (lost.copied(), self.entries.last().copied()) {
                (Some(lost), _) => {
                    self.remove(lost.hash);
                    self.add_damaged_tag(lost.hash.tag());
                }
                (None, Some(last)) if last.hash > entry.hash => {
                    self.entries.pop();
                    self.state.window.end = Some(last.hash);
                }
                (None, _) => return self.state.window.end = Some(entry.hash),
            }
        }
        let (Ok(gap) | Err(gap)) = self.search(entry.hash);
        if self.entries.push(entry).is_ok() {
            shift(self.entries[gap..].iter_mut(), entry);
        }
        debug_assert!(self.entries.is_sorted_by(|one, next| one.hash < next.hash));
    }

    pub fn remove(&mut self, hash: KeyHash) {
        self.remove_damaged_tag(hash);
        if let (true, Ok(found)) = (self.state.window.contains(hash), self.search(hash))
            && let Some(last) = self.entries.pop()
        {
            shift(self.entries[found..].iter_mut().rev(), last);
        }
    }

    /// Removes every key.
    pub fn reset(&mut self) {
        let (Ok(kept) | Err(kept)) = self.search(self.state.window.from);
        self.entries.truncate(kept);
        (self.state.window.end, self.state.damaged_tags) = (None, [None; 4]);
    }

    /// Notes that a record with this tag is damaged. Earlier values of the keys with that tag are then out of date.
    pub fn mark_tag_lost(&mut self, tag: u16) {
        let (window, mut found) = (self.state.window, false);
        for entry in
            self.entries.iter_mut().filter(|entry| entry.hash.tag() == tag && window.contains(entry.hash))
        {
            entry.mark_lost();
            found = true;
        }
        if !found {
            self.add_damaged_tag(tag);
        }
    }

    /// Forgets the damage to a key, because a newer record of that key was found.
    fn remove_damaged_tag(&mut self, hash: KeyHash) {
        self.state.damaged_tags.iter_mut().for_each(|slot| _ = slot.take_if(|tag| *tag == hash.tag()));
    }

    fn add_damaged_tag(&mut self, tag: u16) {
        let [a, b, c, _] = self.state.damaged_tags;
        self.state.damaged_tags = [Some(tag), a, b, c];
    }

    /// Whether a key that the index lacks may be one whose record is unreadable.
    pub fn has_damaged_tag(&self, hash: KeyHash) -> bool {
        self.state.damaged_tags.contains(&Some(hash.tag()))
    }

    pub fn has_damaged_tags(&self) -> bool {
        self.state.damaged_tags.iter().any(Option::is_some)
    }

    /// Marks the keys that the next commit sets or removes, and no others.
    pub fn mark_replaced(&mut self, changes: &[Change<'_>]) {
        for entry in self.entries.iter_mut() {
            entry.set_replaced(changes.iter().any(|change| change.hash() == entry.hash));
        }
    }

    /// The bytes of all records.
    pub fn bytes(&self) -> u32 {
        self.entries.iter().map(IndexEntry::size).sum()
    }
}

/// Moves each entry to the next place, and puts `first` in the first place. `Vec::insert` and `Vec::remove` would
/// add 1.5 kB of `memmove` to the firmware.
fn shift<'a>(places: impl Iterator<Item = &'a mut IndexEntry>, first: IndexEntry) {
    places.fold(first, |carried, place| core::mem::replace(place, carried));
}
