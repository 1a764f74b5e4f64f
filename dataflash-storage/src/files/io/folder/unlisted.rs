//! Putting folders back on the list of pairs, after a rollback has cut them off.
//!
//! A scan for free blocks finds unlisted pairs anyway, but two other readers can miss them:
//!
//! - A mount searches for unlisted pairs only if it finds damage. Once a commit has removed the damage, a
//!   mount would miss their shares of the global state, and so could misjudge a rename.
//! - littlefs's C code follows only the list, and would treat their blocks as free.

use super::pair_list::ListCursor;
use super::{Filesystem, Medium, bisync};
use crate::files::change::PairChange;
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::pair::{FIRST_PAIR, Rollback, Tail, is_same};

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Puts unlisted pairs back on the list, and returns whether it changed any pair. It does not commit to a
    /// pair whose rollback is worse than `worst_rollback`, because the damage would then no longer be
    /// reported.
    pub async fn relink_unlisted(&mut self, worst_rollback: Rollback) -> Outcome<bool> {
        let mut runs = 0;
        while !self.state.is_list_complete && runs < self.disk.blocks {
            match self.relink_one_run(worst_rollback).await {
                Ok(true) => runs += 1,
                Ok(false) => break,
                Err(Failure::Full | Failure::Damaged) if self.state.is_mounted() => break,
                Err(failure) => return Err(failure),
            }
        }
        if runs > 0 {
            // The last mount may have missed these pairs' shares of the global state.
            self.mount().await?;
            self.prepare_change().await?;
        }
        Ok(runs > 0)
    }

    /// Finds one run of unlisted pairs, and inserts it in the list before the pair that the run's last tail
    /// points to. Returns whether it did.
    async fn relink_one_run(&mut self, worst_rollback: Rollback) -> Outcome<bool> {
        let (mut walk, mut first, mut tail) = (self.start_walk(true), None, Tail::End);
        while let Some(pair) = self.next_pair(&mut walk).await?.filter(|_| !walk.is_broken) {
            if !walk.is_on_list {
                // If this pair is not the one that the last tail points to, the walk has moved on to another
                // run. The first run then ends in a pair that cannot be read.
                if tail.blocks().is_some_and(|next| !is_same(next, pair.blocks)) {
                    return Ok(false);
                }
                (first, tail) = (first.or(Some(pair.blocks)), pair.log.tail);
                if tail.blocks().is_none_or(|next| self.visited.contains_pair(next)) {
                    break;
                }
            }
        }
        self.state.is_list_complete = first.is_none();
        let (Some(first), mut cursor) = (first, ListCursor::at(FIRST_PAIR)) else { return Ok(false) };
        while let Some(before) = self.next_listed(&mut cursor).await? {
            if before.log.tail == tail && !matches!(tail, Tail::Hard(_)) && before.rollback <= worst_rollback
            {
                let change = PairChange { tail: Some(Tail::Soft(first)), ..PairChange::NONE };
                return self.commit(&before, &change).await.map(|()| true);
            }
        }
        Ok(false)
    }
}
