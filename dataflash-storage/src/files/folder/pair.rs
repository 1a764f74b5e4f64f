//! One metadata pair: two blocks, of which the newer valid one holds a log of commits.

use super::commits::{self, Blocks, Commits};
use super::mend;
use crate::files::disk::{Disk, Failure, Outcome, Request};

const BLANK: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub struct Pair {
    /// The block that holds the log comes first.
    pub blocks: Blocks,
    pub revision: u32,
    pub log: Commits,
    /// The block and offset of a commit that does not count, as it is torn or damaged.
    pub remains: Option<(u32, u32)>,
}

/// Whether two names of a pair mean the same one. littlefs may have replaced one of its blocks.
pub fn is_same([a, b]: Blocks, other: Blocks) -> bool {
    other.contains(&a) || other.contains(&b)
}

impl Pair {
    /// Reads a pair, looking for `name`, and mends decayed bits in it.
    pub fn fetch(disk: &mut Disk<'_>, blocks: Blocks, name: &[u8]) -> Outcome<Self> {
        // Each round makes one more commit count. A block has at most one in each page.
        for _ in 0..2 * disk.block_size / disk.page_size {
            let revisions = [disk.word(blocks[0], 0)?, disk.word(blocks[1], 0)?];
            let newer = usize::from(revisions[1].wrapping_sub(revisions[0]) as i32 > 0);
            let mut active = newer;
            let mut log = commits::replay_as(disk, blocks[active], revisions[active], name)?.0;
            if log.end == 0 {
                active ^= 1;
                log = commits::replay(disk, blocks[active], name)?.0;
            }
            let (block, other) = (blocks[active], blocks[active ^ 1]);
            if log.end == 0 {
                if mend::commit(disk, other, 0)? || mend::commit(disk, block, 0)? {
                    continue;
                }
                break;
            }

            // The other block should be the older one, unless it is a compaction that does not count.
            let (revision, other_revision) = (revisions[active], revisions[active ^ 1]);
            let off_by = other_revision ^ revision.wrapping_add(1);
            if off_by.is_power_of_two() {
                let bit = off_by.trailing_zeros();
                if mend::invert(disk, other, 0, bit / 8, 1 << (bit % 8))? {
                    continue;
                }
            }
            let mut is_newer = off_by == 0 && other_revision != BLANK;
            if !is_newer
                && !is_before(other_revision, revision)
                && commits::replay_as(disk, other, revision.wrapping_add(1), &[])?.0.end > 0
            {
                if mend::revision(disk, other, revision.wrapping_add(1))? {
                    continue;
                }
                is_newer = true;
            }
            let remains = if is_newer {
                Some((other, 0))
            } else {
                is_used_from(disk, block, log.end)?.then_some((block, log.end))
            };
            match remains {
                Some((block, start)) if mend::commit(disk, block, start)? => {}
                _ => return Ok(Self { blocks: [block, other], revision, log, remains }),
            }
        }
        Err(Failure::Damaged)
    }

    /// Makes the pages that a power cut can have torn read the same from now on. A commit that reads
    /// well once would be built on, and later take all that follows with it.
    pub fn settle(disk: &mut Disk<'_>, blocks: Blocks) -> Outcome {
        let revisions = [disk.word(blocks[0], 0)?, disk.word(blocks[1], 0)?];
        for (block, revision) in [(blocks[0], revisions[1]), (blocks[1], revisions[0])] {
            let mut rewritten = true;
            // Each page changes its reading at most once.
            while core::mem::take(&mut rewritten) {
                let is_older = disk.word(block, 0)?.wrapping_add(1) == revision && revision != 0;
                let (log, reach) =
                    if is_older { Default::default() } else { commits::replay(disk, block, &[])? };
                for page in log.last_crc / disk.page_size..=reach.min(disk.block_size - 1) / disk.page_size {
                    disk.request(block, page * disk.page_size, Request::Settle(&mut rewritten))?;
                }
            }
        }
        Ok(())
    }

    /// Whether a commit can be appended.
    pub fn is_open(&self, disk: &Disk<'_>) -> bool {
        self.remains.is_none() && self.log.end.is_multiple_of(disk.page_size)
    }

    /// Its share of the global state.
    pub fn global_state(&self, disk: &mut Disk<'_>) -> Outcome<[u32; 3]> {
        self.log.global_state.map_or(Ok([0; 3]), |offset| disk.words(self.blocks[0], offset))
    }

    /// Whether its other block has whole commits behind a start that is lost. It may have been the newer
    /// block, or the older one with a torn erase.
    pub fn may_have_lost_a_block(&self, disk: &mut Disk<'_>) -> Outcome<bool> {
        let other = self.blocks[1];
        Ok(!is_before(disk.word(other, 0)?, self.revision)
            && is_used_from(disk, other, 0)?
            && commits::replay(disk, other, &[])?.0.end == 0
            && mend::hides_later_commits(disk, other, 0)?)
    }

    /// Whether damage, and not a power cut, has rolled it back.
    pub fn is_damaged(&self, disk: &mut Disk<'_>) -> Outcome<bool> {
        self.remains.map_or(Ok(false), |(block, start)| mend::hides_later_commits(disk, block, start))
    }
}

fn is_before(other_revision: u32, revision: u32) -> bool {
    other_revision != BLANK && other_revision.wrapping_add(1) == revision
}

/// Whether anything was written from `offset` on. Each commit starts where the last one ended.
fn is_used_from(disk: &mut Disk<'_>, block: u32, start: u32) -> Outcome<bool> {
    let mut offset = start;
    while offset + 8 <= disk.block_size {
        // Only the first place can hold a whole commit, so one reading of a blank does for the others.
        let mut bytes = [0; 8];
        if offset > start {
            disk.request(block, offset, Request::Read(&mut bytes))?;
        }
        // One bit alone has decayed.
        if bytes != [0xFF; 8] && disk.words::<2>(block, offset)?.map(u32::count_zeros).iter().sum::<u32>() > 1
        {
            return Ok(true);
        }
        offset = (offset + 1).next_multiple_of(disk.page_size);
    }
    Ok(false)
}
