//! Committing a change to a pair: by an append, a compaction or a split.
//!
//! A change is planned before anything is written, so `Full` means that nothing has changed.

use super::fetch::FIRST_REVISION;
use super::writer::{Commit, Target};
use super::{Filesystem, Medium, Upkeep, bisync};
use crate::files::change::{Change, Parts, Plan, Size};
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::pair::{Blocks, Pair, Tail};

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    pub async fn commit(&mut self, pair: &Pair, change: &Change<'_>) -> Outcome {
        let plan = self.plan(pair, change, 0).await?;
        self.apply(pair, change, plan).await
    }

    /// Commits a change by a compaction, which takes no new blocks.
    pub async fn compact(&mut self, pair: &Pair, change: &Change<'_>) -> Outcome {
        if self.compacted_size(pair, change).await? > self.disk.block_size {
            return Err(Failure::Full);
        }
        self.apply(pair, change, Plan::Compact(Parts::whole(change.entries(pair)))).await
    }

    /// The bytes of that commit, without its padding.
    pub async fn compacted_size(&mut self, pair: &Pair, change: &Change<'_>) -> Outcome<u32> {
        Ok(self.measure(pair, change, Parts::whole(change.entries(pair)), 0).await?.total)
    }

    /// Finds room for a change, and leaves `reserved` blocks free for the caller.
    pub async fn plan(&mut self, pair: &Pair, change: &Change<'_>, reserved: u32) -> Outcome<Plan> {
        let block_size = self.disk.block_size;
        let added =
            self.write_commit(&Commit { pair, change, entries: None, tail: change.tail }, None).await?;
        let can_append = change.can_append(pair, added, self.disk.page_size(), block_size);
        if can_append && !change.is_crowded(pair) {
            return Ok(Plan::Append);
        }
        let whole = Parts::whole(change.entries(pair));
        if !change.wants_split(pair, pair.log.entry_bytes + added.entries, block_size) {
            return Ok(Plan::Compact(whole));
        }

        // A removal takes no blocks, unless earlier firmware has left the pair no reserve.
        let size = self.measure(pair, change, whole, 0).await?;
        if added.entries > 0 && change.wants_split(pair, size.entries, block_size) || size.total > block_size
        {
            for &parts in &change.splits(pair) {
                let mut fits = parts.count > 1 && self.has_free(reserved + parts.new_blocks()).await?;
                for part in 0..parts.count {
                    fits = fits && self.measure(pair, change, parts, part).await?.fits(block_size);
                }
                if fits {
                    return Ok(Plan::Compact(parts));
                }
                if self.state.is_scanned && self.free_blocks() < reserved + 2 {
                    break;
                }
            }
        }
        if can_append {
            return Ok(Plan::Append);
        }
        // A change that adds nothing may use the reserve.
        let has_room = size.fits(block_size) && !change.is_overcrowded(pair)
            || size.total <= block_size
                && size.entries
                    <= self.measure(pair, &Change::NONE, Parts::whole(pair.log.entries), 0).await?.entries;
        if has_room { Ok(Plan::Compact(whole)) } else { Err(Failure::Full) }
    }

    async fn measure(
        &mut self,
        pair: &Pair,
        change: &Change<'_>,
        parts: Parts,
        part: usize,
    ) -> Outcome<Size> {
        let tail = if part + 1 < parts.count {
            Tail::Hard(pair.blocks)
        } else {
            change.tail.unwrap_or(pair.log.tail)
        };
        self.write_commit(&compaction(pair, change, parts, part, tail), None).await
    }

    pub async fn apply(&mut self, pair: &Pair, change: &Change<'_>, plan: Plan) -> Outcome {
        let update = self.state.begin_update();
        self.state.has_changed = true;
        match plan {
            Plan::Append => {
                let target = Target { block: pair.blocks[0], revision: pair.revision, upkeep: Upkeep::Now };
                self.write_commit(&Commit { pair, change, entries: None, tail: change.tail }, Some(target))
                    .await?;
            }
            // The new pairs come first. Nothing leads to them until the old pair's commit is whole.
            Plan::Compact(parts) => {
                let mut tail = change.tail.unwrap_or(pair.log.tail);
                for part in (1..parts.count).rev() {
                    tail =
                        Tail::Hard(self.write_new_pair(&compaction(pair, change, parts, part, tail)).await?);
                }
                let target = Target {
                    block: pair.blocks[1],
                    revision: pair.revision.wrapping_add(1),
                    upkeep: Upkeep::Now,
                };
                self.write_block(&compaction(pair, change, parts, 0, tail), target).await?;
            }
        }
        if let Some(global) = change.global {
            (self.state.global, self.state.is_moving) = (global, true);
        }
        update.finish(self.state);
        Ok(())
    }

    /// Writes a commit to two blocks that [`has_free`](Self::has_free) has promised.
    pub async fn write_new_pair(&mut self, commit: &Commit<'_>) -> Outcome<Blocks> {
        let blocks = self.allocate_pair().await?;
        let target = Target { block: blocks[0], revision: FIRST_REVISION, upkeep: Upkeep::Later };
        self.write_block(commit, target).await.map(|()| blocks)
    }

    /// Erases a block, and writes its first commit.
    pub async fn write_block(&mut self, commit: &Commit<'_>, target: Target) -> Outcome {
        self.disk.medium.erase(self.disk.address(target.block, 0)?, 1, Upkeep::Later).await?;
        self.write_commit(commit, Some(target)).await.map(drop)
    }
}

/// The commit that starts the block of one part.
pub fn compaction<'a>(
    pair: &'a Pair,
    change: &'a Change<'a>,
    parts: Parts,
    part: usize,
    tail: Tail,
) -> Commit<'a> {
    Commit {
        pair,
        change,
        entries: Some(parts.get(part)),
        tail: Some(tail).filter(|&tail| tail != Tail::End),
    }
}
