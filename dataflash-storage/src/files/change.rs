//! What one commit changes in a pair, and the rules that choose between an append, a compaction and a split.

use core::ops::Range;

use crate::littlefs::encoder::{RESERVE, SPLIT_ENTRIES};
use crate::littlefs::pair::{GlobalState, Pair, Rollback, Tail};
use crate::littlefs::tag;

/// The largest number of entries in a pair that cannot be split for lack of free blocks. This limits the time
/// of a compaction.
const MAX_ENTRIES: u32 = 128;
/// One change can need two new pairs, which take this many blocks.
pub const MAX_SPLIT_BLOCKS: u32 = 4;
/// The length of a rename's [`receipt`], including its tag.
const RECEIPT_LEN: u32 = 16;

/// The kind of a tag, and its data.
pub type NewTag<'a> = (u32, &'a [u8]);

/// The change that one commit makes to a pair. Its ids are those that the entries have before the change.
#[derive(Clone, Copy)]
pub struct PairChange<'a> {
    /// The ids of the entries to delete, with the higher id first. An unused element is [`tag::NONE`].
    pub deleted: [u32; 2],
    /// The id of the entry that gets the `tags`. If `creates` is set, a new entry is inserted at this id.
    pub id: u32,
    pub creates: bool,
    pub tags: &'a [NewTag<'a>],
    /// For a rename, the pair and the id of the old entry. The new entry gets all tags of the old entry,
    /// except the name.
    pub source: Option<(&'a Pair, u32)>,
    pub tail: Option<Tail>,
    /// The value that the global state must have after the commit.
    pub global: Option<GlobalState>,
    /// The XOR of the shares of all pairs that the new tail removes from the list. The changed pair XORs this
    /// value into its own share, so that the global state stays the same.
    pub dropped_shares: GlobalState,
}

impl<'a> PairChange<'a> {
    pub const NONE: Self = Self {
        deleted: [tag::NONE; 2],
        id: tag::NONE,
        creates: false,
        tags: &[],
        source: None,
        tail: None,
        global: None,
        dropped_shares: GlobalState::ZERO,
    };

    /// Creates an entry. The first of the `tags` must be its name.
    pub const fn create(id: u32, tags: &'a [NewTag<'a>]) -> Self {
        Self { id, creates: true, tags, ..Self::NONE }
    }

    pub const fn update(id: u32, tags: &'a [NewTag<'a>]) -> Self {
        Self { id, tags, ..Self::NONE }
    }

    pub const fn delete(id: u32) -> Self {
        Self { deleted: [id, tag::NONE], ..Self::NONE }
    }

    /// The id that the created or updated entry has after the change.
    pub fn id_after_change(&self) -> u32 {
        self.id - self.deleted_below(self.id)
    }

    /// The id that an existing entry has after the change, or `None` if the change deletes it.
    pub fn new_id(&self, id: u32) -> Option<u32> {
        let is_kept = self.deleted[0] != id && self.deleted[1] != id;
        is_kept.then(|| id - self.deleted_below(id) + u32::from(self.creates && id >= self.id))
    }

    /// The number of entries that the pair has after the change.
    pub fn entries(&self, pair: &Pair) -> u32 {
        pair.log.entries - self.deleted_below(pair.log.entries) + u32::from(self.creates)
    }

    /// The new tags for the existing entry with this id. They supersede the entry's old tags.
    pub fn tags_for(&self, id: u32) -> &'a [NewTag<'a>] {
        if id == self.id && !self.creates { self.tags } else { &[] }
    }

    fn deleted_below(&self, id: u32) -> u32 {
        u32::from(self.deleted[0] < id) + u32::from(self.deleted[1] < id)
    }

    /// Whether the change creates an entry in the last quarter of the pair, as the next of a series of
    /// numbered files does.
    fn creates_near_end(&self, pair: &Pair) -> bool {
        self.creates && 4 * (self.id_after_change() + 1) > 3 * self.entries(pair)
    }

    /// Whether a commit of this `size` can be appended. The entries must also still fit in a later
    /// compaction.
    pub fn can_append(&self, pair: &Pair, size: CommitSize, page_size: u32, block_size: u32) -> bool {
        pair.rollback == Rollback::None
            && pair.log.end.is_multiple_of(page_size)
            && pair.log.end + size.total <= block_size
            && (size.entries == 0 || pair.log.entry_bytes + size.entries + RESERVE <= block_size)
            && !self.exceeds(pair, MAX_ENTRIES)
    }

    /// Whether the pair should be split, if its entries take `entry_bytes` after the change.
    ///
    /// A pair that is more than half full needs frequent compactions, so it is normally split. But when files
    /// are created in the order of their names, no later file will go into the first half. Such a pair is
    /// split only when it is full, or has more than [`SPLIT_ENTRIES`] entries.
    pub fn wants_split(&self, pair: &Pair, entry_bytes: u32, block_size: u32) -> bool {
        let most =
            if self.creates_near_end(pair) { block_size - RESERVE - RECEIPT_LEN } else { block_size / 2 };
        entry_bytes > most || self.exceeds(pair, SPLIT_ENTRIES)
    }

    pub fn exceeds_split_entries(&self, pair: &Pair) -> bool {
        self.exceeds(pair, SPLIT_ENTRIES)
    }

    pub fn exceeds_max_entries(&self, pair: &Pair) -> bool {
        self.exceeds(pair, MAX_ENTRIES)
    }

    /// Whether the change adds an entry, and the pair then has more than `entries`.
    fn exceeds(&self, pair: &Pair, entries: u32) -> bool {
        self.entries(pair) > entries.max(pair.log.entries)
    }

    /// The ways to split a pair, with the best way first. The last way gives the changed entry a pair of its
    /// own.
    pub fn splits(&self, pair: &Pair) -> [Parts; 3] {
        let (own, entries) = (self.id_after_change(), self.entries(pair));
        let first = if self.creates_near_end(pair) { own } else { entries / 2 };
        [[first, entries], [entries / 2, entries], [own, own + 1]].map(|cuts| Parts::new(cuts, entries))
    }
}

/// The size of a commit in bytes, without its padding.
#[derive(Clone, Copy)]
pub struct CommitSize {
    pub total: u32,
    /// The part of `total` that belongs to entries.
    pub entries: u32,
}

impl CommitSize {
    /// Whether the commit fits in an empty block, and its entries leave the [`RESERVE`] free.
    pub fn fits(self, block_size: u32) -> bool {
        self.total <= block_size && self.entries + RESERVE <= block_size
    }
}

/// How a compaction divides the entries into one, two or three parts. The first part stays in the pair, and
/// each further part gets a new pair.
#[derive(Clone, Copy)]
pub struct Parts {
    /// The id at which each part ends.
    ends: [u32; 3],
    pub count: usize,
}

impl Parts {
    pub fn whole(entries: u32) -> Self {
        Self::new([0; 2], entries)
    }

    fn new(cuts: [u32; 2], entries: u32) -> Self {
        let mut parts = Self { ends: [entries; 3], count: 1 };
        for &cut in &cuts {
            if (1..entries).contains(&cut) {
                parts.ends[parts.count - 1] = cut;
                parts.count += 1;
            }
        }
        parts
    }

    /// The ids in a part.
    pub fn get(&self, part: usize) -> Range<u32> {
        self.ends.get(part.wrapping_sub(1)).copied().unwrap_or(0)..self.ends[part.min(2)]
    }

    pub fn new_blocks(&self) -> u32 {
        2 * (self.count as u32 - 1)
    }
}

/// How a change is committed.
#[derive(Clone, Copy)]
pub enum CommitPlan {
    Append,
    Compact(Parts),
}

impl CommitPlan {
    pub fn new_blocks(&self) -> u32 {
        if let Self::Compact(parts) = self { parts.new_blocks() } else { 0 }
    }
}

/// The *receipt* for a rename between two pairs. It identifies the present state of the `source` pair, and is
/// committed together with the new entry.
///
/// Damage to any folder can make the global state name an entry that was never renamed. If a stored receipt
/// still matches the pair of that entry, the rename is real.
pub fn receipt(source: &Pair) -> GlobalState {
    GlobalState([source.revision, source.log.end, source.blocks[0]])
}
