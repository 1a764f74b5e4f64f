//! What one commit does to a pair, and how the pair makes room for it.

use core::ops::Range;

use crate::littlefs::encoder::{RESERVE, SPLIT_ENTRIES};
use crate::littlefs::pair::{GlobalState, Pair, Rollback, Tail};
use crate::littlefs::tag;

/// A pair takes no more entries than this when there are no blocks to split it into. That bounds the time
/// of a compaction.
const MAX_ENTRIES: u32 = 128;
/// The blocks of the two new pairs that one change can need.
pub const MOST_SPLIT_BLOCKS: u32 = 4;
/// The bytes of a rename's receipt, with its tag.
const RECEIPT: u32 = 16;

/// The kind of a tag, and its data.
pub type NewTag<'a> = (u32, &'a [u8]);

/// All ids are those before the change.
#[derive(Clone, Copy)]
pub struct Change<'a> {
    /// The entries to delete, the higher id first. [`tag::NONE`] stands for none.
    pub deleted: [u32; 2],
    /// The entry that gets the `tags`. If `creates` is set, a new entry takes this place.
    pub id: u32,
    pub creates: bool,
    pub tags: &'a [NewTag<'a>],
    /// A pair and the id of an entry in it. The new entry gets all its tags but the name.
    pub source: Option<(&'a Pair, u32)>,
    pub tail: Option<Tail>,
    /// What the global state is to become.
    pub global: Option<GlobalState>,
    /// The shares of the pairs that the new tail takes off the list. This pair takes them over.
    pub dropped_shares: GlobalState,
}

impl<'a> Change<'a> {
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

    /// The first of the `tags` is the name.
    pub const fn create(id: u32, tags: &'a [NewTag<'a>]) -> Self {
        Self { id, creates: true, tags, ..Self::NONE }
    }

    pub const fn update(id: u32, tags: &'a [NewTag<'a>]) -> Self {
        Self { id, tags, ..Self::NONE }
    }

    pub const fn delete(id: u32) -> Self {
        Self { deleted: [id, tag::NONE], ..Self::NONE }
    }

    /// The id that the entry with the new tags has afterwards.
    pub fn own_id(&self) -> u32 {
        self.id - self.deleted_below(self.id)
    }

    /// The id that an old entry has afterwards, unless it is deleted.
    pub fn new_id(&self, id: u32) -> Option<u32> {
        let is_kept = self.deleted[0] != id && self.deleted[1] != id;
        is_kept.then(|| id - self.deleted_below(id) + u32::from(self.creates && id >= self.id))
    }

    /// The entries that a pair has afterwards.
    pub fn entries(&self, pair: &Pair) -> u32 {
        pair.log.entries - self.deleted_below(pair.log.entries) + u32::from(self.creates)
    }

    /// The new tags that supersede those of the old entry with this id.
    pub fn tags_for(&self, id: u32) -> &'a [NewTag<'a>] {
        if id == self.id && !self.creates { self.tags } else { &[] }
    }

    fn deleted_below(&self, id: u32) -> u32 {
        u32::from(self.deleted[0] < id) + u32::from(self.deleted[1] < id)
    }

    /// Whether the new entry sorts near the end of its pair, as numbered files do.
    fn is_in_order(&self, pair: &Pair) -> bool {
        self.creates && 4 * (self.own_id() + 1) > 3 * self.entries(pair)
    }

    /// Whether a commit of this `size` can be appended, so that a later compaction still has room.
    pub fn can_append(&self, pair: &Pair, size: Size, page_size: u32, block_size: u32) -> bool {
        pair.rollback == Rollback::None
            && pair.log.end.is_multiple_of(page_size)
            && pair.log.end + size.total <= block_size
            && (size.entries == 0 || pair.log.entry_bytes + size.entries + RESERVE <= block_size)
            && !self.exceeds(pair, MAX_ENTRIES)
    }

    /// Whether the pair had better be split, if its entries would take so many bytes.
    ///
    /// A pair that is over half full must be compacted often. But one that is filled in name order is
    /// filled to the end, because no later file will go into it.
    pub fn wants_split(&self, pair: &Pair, entry_bytes: u32, block_size: u32) -> bool {
        let most = if self.is_in_order(pair) { block_size - RESERVE - RECEIPT } else { block_size / 2 };
        entry_bytes > most || self.exceeds(pair, SPLIT_ENTRIES)
    }

    pub fn is_crowded(&self, pair: &Pair) -> bool {
        self.exceeds(pair, SPLIT_ENTRIES)
    }

    pub fn is_overcrowded(&self, pair: &Pair) -> bool {
        self.exceeds(pair, MAX_ENTRIES)
    }

    fn exceeds(&self, pair: &Pair, entries: u32) -> bool {
        self.entries(pair) > entries.max(pair.log.entries)
    }

    /// The ways to split a pair, the best first. The last gives the changed entry a pair of its own.
    pub fn splits(&self, pair: &Pair) -> [Parts; 3] {
        let (own, entries) = (self.own_id(), self.entries(pair));
        let first = if self.is_in_order(pair) { own } else { entries / 2 };
        [[first, entries], [entries / 2, entries], [own, own + 1]].map(|cuts| Parts::new(cuts, entries))
    }
}

/// The bytes of a commit, without its padding.
#[derive(Clone, Copy)]
pub struct Size {
    pub total: u32,
    /// Those that belong to entries.
    pub entries: u32,
}

impl Size {
    /// Whether a block has room for this as its first commit, and for the reserve.
    pub fn fits(self, block_size: u32) -> bool {
        self.total <= block_size && self.entries + RESERVE <= block_size
    }
}

/// How the entries are shared out in a compaction. The first part stays, and each other gets a new pair.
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
        for cut in cuts {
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
pub enum Plan {
    Append,
    Compact(Parts),
}

impl Plan {
    pub fn new_blocks(&self) -> u32 {
        if let Self::Compact(parts) = self { parts.new_blocks() } else { 0 }
    }
}

/// What a rename between two pairs leaves with the copy: the state of the pair that still has the entry.
///
/// Damage to any folder can make the global state name an entry that was never moved. A receipt that still
/// matches that entry's pair proves the move.
pub fn receipt(source: &Pair) -> GlobalState {
    GlobalState([source.revision, source.log.end, source.blocks[0]])
}
