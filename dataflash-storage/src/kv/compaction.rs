//! Deciding which live records are copied to which block, to make room for a commit.
//!
//! When a block is opened, the oldest block becomes dead. The oldest block is thus the *source* of the compaction,
//! and the new block must take all of its live records. If the commit does not fit beside them, the new block is
//! filled with records from the next oldest blocks, and another block is opened. The free space gathers in one
//! place, and two laps of the ring gather all that can be gathered.

use crate::kv::index::IndexEntry;

/// The bytes by which each record may grow in a full store. For example, a `u32` can grow from one byte to five.
const GROWTH: u32 = 4;
/// The reserve includes one part in this many of the live bytes. A commit of several keys needs that room for its
/// new records while the old records are still live.
const SHARE_FOR_COMMITS: u32 = 16;

/// The bytes that new keys must leave free. The store has `keys` live records of `bytes` in total, and `blocks`
/// blocks with `room` bytes each.
pub fn reserve(keys: u32, bytes: u32, blocks: u32, room: u32) -> u32 {
    // With only one live block, a compaction drops all replaced records at once, so commits need no reserve.
    let for_commits = if blocks > 2 { bytes / SHARE_FOR_COMMITS } else { 0 };
    (GROWTH * keys + for_commits).min(room)
}

/// The compactions for a commit that does not fit in the head block.
pub struct CompactionPlan {
    /// The number of blocks in the ring.
    pub blocks: u32,
    /// The bytes that each block has for records.
    pub room: u32,
    /// The size of the commit. The index entries say which records the commit replaces.
    pub size: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum StepOutcome {
    /// The commit fits in the new block, after the copied records.
    Fits,
    /// The commit does not fit yet, so another block must be opened.
    Filled,
}

impl CompactionPlan {
    /// Whether compactions that start with the block at position `source` would make enough room. The entries are
    /// unchanged afterwards.
    pub fn succeeds(&self, entries: &mut [IndexEntry], source: u32) -> bool {
        let laps = source..source + 2 * self.blocks;
        let found =
            laps.into_iter().any(|block| self.step(entries, block % self.blocks) == StepOutcome::Fits);
        entries.iter_mut().for_each(|entry| entry.planned_block = entry.block);
        found
    }

    /// Counts the compactions after which all records lie in the newest `live` blocks. They start with the block at
    /// position `source`. The plan's commit must be too large for any block, so that each compaction fills its
    /// block.
    pub fn steps_to_gather(&self, entries: &mut [IndexEntry], source: u32, live: u32) -> Option<u32> {
        let steps = (0..2 * self.blocks).find(|step| {
            let source = (source + step) % self.blocks;
            // The head lies two positions before the source.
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

    /// Plans one compaction: it chooses the records for the new block, which lies just before `source`.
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
            // Prefer the block that becomes dead soonest. Within that block, prefer the largest record, because
            // small records can fill the gaps later.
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
