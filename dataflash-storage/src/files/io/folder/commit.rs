//! Committing a change to a pair.
//!
//! A change is *appended* to the log if the active block has room. Otherwise the pair is *compacted* into its
//! other block. If the entries have grown too large, the compaction also *splits* the pair: some entries go
//! to new pairs.
//!
//! `plan` chooses among these without writing the change, and `apply` then writes it. So `Full` means that
//! nothing has changed.

use super::fetch::FIRST_REVISION;
use super::writer::{Destination, PairCommit};
use super::{Filesystem, Medium, Upkeep, bisync};
use crate::files::change::{CommitPlan, CommitSize, PairChange, Parts};
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::pair::{Blocks, Pair, Tail};

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    pub async fn commit(&mut self, pair: &Pair, change: &PairChange<'_>) -> Outcome {
        let plan = self.plan(pair, change, 0).await?;
        self.apply(pair, change, plan).await
    }

    /// Commits a change by a compaction. It never splits the pair, so it takes no new blocks.
    pub async fn compact(&mut self, pair: &Pair, change: &PairChange<'_>) -> Outcome {
        if self.compacted_size(pair, change).await? > self.disk.block_size {
            return Err(Failure::Full);
        }
        self.apply(pair, change, CommitPlan::Compact(Parts::whole(change.entries(pair)))).await
    }

    /// The size of the commit that [`compact`](Self::compact) would write, without its padding.
    pub async fn compacted_size(&mut self, pair: &Pair, change: &PairChange<'_>) -> Outcome<u32> {
        Ok(self.measure(pair, change, Parts::whole(change.entries(pair)), 0).await?.total)
    }

    /// Chooses how to commit a change. The plan leaves `reserved` blocks free for the caller.
    pub async fn plan(&mut self, pair: &Pair, change: &PairChange<'_>, reserved: u32) -> Outcome<CommitPlan> {
        let block_size = self.disk.block_size;
        let added =
            self.write_commit(&PairCommit { pair, change, entries: None, tail: change.tail }, None).await?;
        let can_append = change.can_append(pair, added, self.disk.page_size(), block_size);
        if can_append && !change.exceeds_split_entries(pair) {
            return Ok(CommitPlan::Append);
        }
        let whole = Parts::whole(change.entries(pair));
        if !change.wants_split(pair, pair.log.entry_bytes + added.entries, block_size) {
            return Ok(CommitPlan::Compact(whole));
        }

        // A removal does not split the pair, so it works on a full disk. The exception is a pair that an
        // earlier version of this library filled without leaving the *reserve*, which is the bytes that each
        // pair keeps free for a removal.
        let size = self.measure(pair, change, whole, 0).await?;
        if added.entries > 0 && change.wants_split(pair, size.entries, block_size) || size.total > block_size
        {
            for &parts in &change.splits(pair) {
                let mut fits = parts.count > 1 && self.has_free(reserved + parts.new_blocks()).await?;
                for part in 0..parts.count {
                    fits = fits && self.measure(pair, change, parts, part).await?.fits(block_size);
                }
                if fits {
                    return Ok(CommitPlan::Compact(parts));
                }
                if self.state.is_scanned && self.free_blocks() < reserved + 2 {
                    break;
                }
            }
        }
        if can_append {
            return Ok(CommitPlan::Append);
        }
        // A change that adds nothing may use the reserve.
        let has_room = size.fits(block_size) && !change.exceeds_max_entries(pair)
            || size.total <= block_size
                && size.entries
                    <= self
                        .measure(pair, &PairChange::NONE, Parts::whole(pair.log.entries), 0)
                        .await?
                        .entries;
        if has_room { Ok(CommitPlan::Compact(whole)) } else { Err(Failure::Full) }
    }

    /// The size of the commit for one part of a compaction.
    async fn measure(
        &mut self,
        pair: &Pair,
        change: &PairChange<'_>,
        parts: Parts,
        part: usize,
    ) -> Outcome<CommitSize> {
        let tail = if part + 1 < parts.count {
            Tail::Hard(pair.blocks)
        } else {
            change.tail.unwrap_or(pair.log.tail)
        };
        self.write_commit(&compaction(pair, change, parts, part, tail), None).await
    }

    /// Writes a change in the way that `plan` says.
    pub async fn apply(&mut self, pair: &Pair, change: &PairChange<'_>, plan: CommitPlan) -> Outcome {
        let update = self.state.begin_update();
        self.state.has_changed = true;
        match plan {
            CommitPlan::Append => {
                let destination =
                    Destination { block: pair.blocks[0], revision: pair.revision, upkeep: Upkeep::Now };
                self.write_commit(
                    &PairCommit { pair, change, entries: None, tail: change.tail },
                    Some(destination),
                )
                .await?;
            }
            // The new pairs are written first. Nothing points to them until the old pair's commit is
            // complete.
            CommitPlan::Compact(parts) => {
                let mut tail = change.tail.unwrap_or(pair.log.tail);
                for part in (1..parts.count).rev() {
                    tail =
                        Tail::Hard(self.write_new_pair(&compaction(pair, change, parts, part, tail)).await?);
                }
                let destination = Destination {
                    block: pair.blocks[1],
                    revision: pair.revision.wrapping_add(1),
                    upkeep: Upkeep::Now,
                };
                self.write_block(&compaction(pair, change, parts, 0, tail), destination).await?;
            }
        }
        if let Some(global) = change.global {
            (self.state.global, self.state.is_rename_real) = (global, true);
        }
        update.finish(self.state);
        Ok(())
    }

    /// Allocates a pair, and writes its first commit. [`has_free`](Self::has_free) must have found two free
    /// blocks.
    pub async fn write_new_pair(&mut self, commit: &PairCommit<'_>) -> Outcome<Blocks> {
        let blocks = self.allocate_pair().await?;
        let destination = Destination { block: blocks[0], revision: FIRST_REVISION, upkeep: Upkeep::Later };
        self.write_block(commit, destination).await.map(|()| blocks)
    }

    /// Erases a block, and writes its first commit.
    pub async fn write_block(&mut self, commit: &PairCommit<'_>, destination: Destination) -> Outcome {
        self.disk.medium.erase(self.disk.address(destination.block, 0)?, 1, Upkeep::Later).await?;
        self.write_commit(commit, Some(destination)).await.map(drop)
    }
}

/// The commit that holds one part of a compaction. It is the first commit of its block.
pub fn compaction<'a>(
    pair: &'a Pair,
    change: &'a PairChange<'a>,
    parts: Parts,
    part: usize,
    tail: Tail,
) -> PairCommit<'a> {
    PairCommit {
        pair,
        change,
        entries: Some(parts.get(part)),
        tail: Some(tail).filter(|&tail| tail != Tail::End),
    }
}
