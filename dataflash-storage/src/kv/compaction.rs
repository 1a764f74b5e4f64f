//! Which of the store's records go to which block, to make room for a commit.
//!
//! Opening a block kills the oldest one, so it must take all of that one's live records. If the
//! commit does not fit beside them, the block is filled up from those that die next. The free space
//! thus gathers in one place, and a lap or two find all that can be gathered.

use crate::kv::index::IndexEntry;

/// What an old key's record may grow by in a full store, such as a `u32` from one byte to five.
const GROWTH: u32 = 4;
/// A commit of several keys needs room for their new records while the old ones still count.
const SHARE_FOR_COMMITS: u32 = 16;

/// The bytes that new keys must leave free in a store that holds `keys` of them in `bytes`.
pub fn reserve(keys: u32, bytes: u32, blocks: u32, room: u32) -> u32 {
    // With one live block, the old records are always left behind together.
    let for_commits = if blocks > 2 { bytes / SHARE_FOR_COMMITS } else { 0 };
    (GROWTH * keys + for_commits).min(room)
}

/// A commit that needs a new block.
pub struct CompactionPlan {
    /// The blocks of the ring, and the bytes that each has for records.
    pub blocks: u32,
    pub room: u32,
    /// The bytes of the commit. The entries say which records it makes dead.
    pub size: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StepOutcome {
    /// The commit goes into the new block, behind the records that it takes.
    Fits,
    /// Another block must follow.
    Filled,
}

impl CompactionPlan {
    /// Whether steps from the block at position `source` on lead to room. Nothing need be written to
    /// find that out.
    pub fn succeeds(&self, entries: &mut [IndexEntry], source: u32) -> bool {
        let laps = source..source + 2 * self.blocks;
        let found =
            laps.into_iter().any(|block| self.step(entries, block % self.blocks) == StepOutcome::Fits);
        entries.iter_mut().for_each(|entry| entry.planned_block = entry.block);
        found
    }

    /// The steps from the block at position `source` on, after which all records lie in the newest `live` blocks.
    /// The plan's commit must be too large for any block, so that each step fills its block.
    pub fn steps_to_gather(&self, entries: &mut [IndexEntry], source: u32, live: u32) -> Option<u32> {
        let steps = (0..2 * self.blocks).find(|step| {
            let source = (source + step) % self.blocks;
            // The head lies two positions before the victim.
            let age = |entry: &IndexEntry| {
                (source + 2 * self.blocks - 2 - u32::from(entry.planned_block)) % self.blocks
            };
            let is_gathered = entries.iter().all(|entry| age(entry) < live);
            self.step(entries, source);
            is_gathered
        });
        entries.iter_mut().for_each(|entry| entry.planned_block = entry.block);
        steps
    }

    /// Plans the records that go to the block before `source`.
    pub fn step(&self, entries: &mut [IndexEntry], source: u32) -> StepOutcome {
        let target = ((source + self.blocks - 1) % self.blocks) as u16;
        let distance =
            |entry: &IndexEntry| (u32::from(entry.planned_block) + self.blocks - source) % self.blocks;
        let stays_live = |entry: &IndexEntry| !entry.is_replaced();
        let kept = entries.iter().filter(|entry| distance(entry) == 0 && stays_live(entry));
        let fits = kept.map(IndexEntry::size).sum::<u32>() + self.size <= self.room;

        let mut left = self.room;
        for entry in entries.iter_mut() {
            if distance(entry) == 0 && (!fits || stays_live(entry)) {
                (entry.planned_block, left) = (target, left.saturating_sub(entry.size()));
            }
        }
        if fits {
            return StepOutcome::Fits;
        }
        loop {
            // From the nearest block, and there the largest, as small ones fill any gap later.
            let mut best: Option<&mut IndexEntry> = None;
            for entry in entries.iter_mut() {
                let rank = |entry: &IndexEntry| distance(entry) << 16 | (0xFFFF - entry.size());
                if entry.planned_block != target
                    && entry.size() <= left
                    && best.as_ref().is_none_or(|best| rank(entry) < rank(best))
                    && stays_live(entry)
                {
                    best = Some(entry);
                }
            }
            let Some(entry) = best else { return StepOutcome::Filled };
            (entry.planned_block, left) = (target, left - entry.size());
        }
    }
}
