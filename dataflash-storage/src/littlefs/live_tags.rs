//! Finding the live tags of a log, sorted by entry. A tag is live if no later tag supersedes it.
//!
//! The log is read backwards, so that the newest tag of each kind is found first. RAM is too small for all
//! tags of a block. So one *pass* over the log fills a table of fixed size, and the next pass continues where
//! that table ended. A typical pair takes one to three passes.
//!
//! Tags are sorted by their *key*, which combines the id of the entry with the *rank* of the tag.

use core::ops::Range;

use super::metadata;
use super::pair::Log;
use super::tag::{self, Tag};

/// The largest numbers of entries and of tags that one pass collects.
const ENTRIES: usize = 16;
const TAGS: usize = 3 * ENTRIES;
/// This value replaces the id of an entry when the pass has reached the entry's oldest tag.
const COMPLETE: u16 = u16::MAX;

/// The tags of one entry are sorted by these ranks.
pub const NAME: u32 = 0;
pub const STRUCT: u32 = 1;
pub const METADATA: u32 = 2;
/// The rank of any other attribute is this value plus the attribute's number.
pub const ATTRIBUTE: u32 = tag::ATTRIBUTE;
pub const RANKS: u32 = 0x400;

/// A tag in a block. `data` is the offset of the tag's data in that block.
#[derive(Clone, Copy)]
pub struct StoredTag {
    pub tag: Tag,
    pub data: u32,
}

impl StoredTag {
    /// The key by which tags are sorted. A newer tag supersedes an older tag with the same key.
    pub fn key(self) -> u32 {
        self.tag.id() * RANKS + rank(self.tag)
    }
}

pub fn rank(tag: Tag) -> u32 {
    match tag.kind() {
        _ if tag.is_name() => NAME,
        _ if tag.is_struct() => STRUCT,
        metadata::KIND => METADATA,
        kind => kind,
    }
}

/// The tags that one pass has collected, and the state of that pass.
pub struct TagTable {
    /// After the pass, the table holds all live tags with these keys. The keys use the ids that the entries
    /// have at the end of the log.
    keys: Range<u32>,
    /// The id that each of these entries had at the point of the log that the pass has reached.
    ids: [u16; ENTRIES],
    /// The tag that the pass examines next, and the offset at which that tag's data ends.
    tag: Tag,
    end: u32,
    items: heapless::Vec<StoredTag, TAGS>,
}

impl TagTable {
    pub const EMPTY: Self =
        Self { keys: 0..0, ids: [0; ENTRIES], tag: Tag(0), end: 0, items: heapless::Vec::new() };

    /// The first key that is beyond the table.
    pub fn end_key(&self) -> u32 {
        self.keys.end
    }

    /// The tag with the lowest key in the range `keys`.
    pub fn first_in(&self, keys: &Range<u32>) -> Option<StoredTag> {
        let mut first = None::<StoredTag>;
        for &item in &self.items {
            if keys.contains(&item.key()) && first.is_none_or(|first| item.key() < first.key()) {
                first = Some(item);
            }
        }
        first
    }

    /// Starts a pass that collects the tags from `key` on. It ignores entries whose id is `end_id` or higher.
    pub fn start(&mut self, log: &Log, key: u32, end_id: u32) {
        let ids = key / RANKS..end_id.min(key / RANKS + ENTRIES as u32);
        for (id, tracked) in (ids.start..).zip(&mut self.ids) {
            *tracked = if id < ids.end { id as u16 } else { COMPLETE };
        }
        (self.keys, self.tag, self.end) = (key..ids.end * RANKS, log.last_tag, log.end);
        self.items.clear();
    }

    /// The offset of the four bytes that [`feed`](Self::feed) needs next, or `None` if the pass has ended.
    pub fn wanted(&self) -> Option<u32> {
        let is_complete = self.ids.iter().all(|&id| id == COMPLETE);
        self.end.checked_sub(self.tag.size()).filter(|&start| start >= 4 && !is_complete)
    }

    /// Takes the four bytes at the [wanted](Self::wanted) offset.
    pub fn feed(&mut self, stored: [u8; 4]) {
        let (tag, mut found) = (self.tag, None);
        (self.tag, self.end) = (tag.previous(stored), self.end - tag.size());
        for (final_id, id) in (self.keys.start / RANKS..).zip(&mut self.ids) {
            let is_own = u32::from(*id) == tag.id();
            match tag.kind() {
                _ if *id == COMPLETE || u32::from(*id) < tag.id() => {}
                tag::CREATE => *id = if is_own { COMPLETE } else { *id - 1 },
                tag::DELETE => *id += 1,
                _ if is_own && (tag.is_name() || tag.is_struct() || tag.is_attribute()) => {
                    found = Some(Tag::new(tag.kind(), final_id, tag.0 & tag::NONE));
                    // The name is the oldest tag of an entry, so the pass can find no more tags of this
                    // entry.
                    *id = if tag.is_name() { COMPLETE } else { *id };
                }
                _ => {}
            }
        }
        if let Some(tag) = found {
            self.insert(StoredTag { tag, data: self.end + tag::SIZE });
        }
    }

    fn insert(&mut self, item: StoredTag) {
        let key = item.key();
        if !self.keys.contains(&key)
            || self.first_in(&(key..key + 1)).is_some()
            || self.items.push(item).is_ok()
        {
            return;
        }
        // The table is full, so the tag with the highest key is left for the next pass.
        let mut highest = item;
        for other in &mut self.items {
            if other.key() > highest.key() {
                core::mem::swap(other, &mut highest);
            }
        }
        self.keys.end = highest.key();
    }
}
