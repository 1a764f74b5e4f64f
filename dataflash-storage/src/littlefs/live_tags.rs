//! Finding the tags of a log that still count, in the order of their entries.
//!
//! A log is read backwards for this, so that the newest tag of each kind is met first. One pass fills a
//! table of fixed size with the next tags in order. An ordinary pair takes one to three passes.

use core::ops::Range;

use super::metadata;
use super::pair::Log;
use super::tag::{self, Tag};

/// The entries and the tags that one pass collects.
const ENTRIES: usize = 16;
const TAGS: usize = 3 * ENTRIES;
/// In place of the id of an entry whose first tag has been passed.
const COMPLETE: u16 = u16::MAX;

/// Within an entry, the tags come in the order of these ranks.
pub const NAME: u32 = 0;
pub const STRUCT: u32 = 1;
pub const METADATA: u32 = 2;
/// The attribute's number is added to it.
pub const ATTRIBUTE: u32 = tag::ATTRIBUTE;
pub const RANKS: u32 = 0x400;

/// A tag, and where in its block its data lies.
#[derive(Clone, Copy)]
pub struct Item {
    pub tag: Tag,
    pub data: u32,
}

impl Item {
    /// Its place in the order. A newer tag supersedes an older one with the same key.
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

/// The result of one pass, or a pass that is under way.
pub struct Table {
    /// The table has all live tags with these keys. Their ids are those at the end of the log.
    keys: Range<u32>,
    /// The id that each of those entries had at this point of the log.
    ids: [u16; ENTRIES],
    /// The tag that is to be looked at next, and the offset behind its data.
    tag: Tag,
    end: u32,
    items: heapless::Vec<Item, TAGS>,
}

impl Table {
    pub const EMPTY: Self =
        Self { keys: 0..0, ids: [0; ENTRIES], tag: Tag(0), end: 0, items: heapless::Vec::new() };

    /// The first key that is beyond the table.
    pub fn end_key(&self) -> u32 {
        self.keys.end
    }

    /// The tag with the lowest of these keys.
    pub fn first_in(&self, keys: &Range<u32>) -> Option<Item> {
        let mut first = None::<Item>;
        for &item in &self.items {
            if keys.contains(&item.key()) && first.is_none_or(|first| item.key() < first.key()) {
                first = Some(item);
            }
        }
        first
    }

    /// Starts a pass for the tags from `key` on, of entries with an id below `end_id`.
    pub fn start(&mut self, log: &Log, key: u32, end_id: u32) {
        let ids = key / RANKS..end_id.min(key / RANKS + ENTRIES as u32);
        for (id, tracked) in (ids.start..).zip(&mut self.ids) {
            *tracked = if id < ids.end { id as u16 } else { COMPLETE };
        }
        (self.keys, self.tag, self.end) = (key..ids.end * RANKS, log.last_tag, log.end);
        self.items.clear();
    }

    /// The offset of the stored tag to feed next, unless the pass has ended.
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
                    // An entry's name comes before its other tags.
                    *id = if tag.is_name() { COMPLETE } else { *id };
                }
                _ => {}
            }
        }
        if let Some(tag) = found {
            self.insert(Item { tag, data: self.end + tag::SIZE });
        }
    }

    fn insert(&mut self, item: Item) {
        let key = item.key();
        if !self.keys.contains(&key)
            || self.first_in(&(key..key + 1)).is_some()
            || self.items.push(item).is_ok()
        {
            return;
        }
        // The tag with the highest key is left to the next pass.
        let mut highest = item;
        for other in &mut self.items {
            if other.key() > highest.key() {
                core::mem::swap(other, &mut highest);
            }
        }
        self.keys.end = highest.key();
    }
}
