//! Putting folders back on the list of pairs, after a rollback has cut them off.
//!
//! A scan finds such strays anyway. But a mount only looks for them while the damage shows, so it could miss their
//! part in a rename. And littlefs's C code never looks, and would take their blocks for free.

use super::list::Cursor;
use super::{Filesystem, Medium, bisync};
use crate::files::change::Change;
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::pair::{FIRST_PAIR, Rollback, Tail, is_same};

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Says whether it has changed a pair. It changes none that has rolled back further than `most`, as that would
    /// end the report of its damage.
    pub async fn relink_strays(&mut self, most: Rollback) -> Outcome<bool> {
        let mut runs = 0;
        while !self.state.has_no_strays && runs < self.disk.blocks {
            match self.relink_one_run(most).await {
                Ok(true) => runs += 1,
                Ok(false) => break,
                Err(Failure::Full | Failure::Damaged) if self.state.is_mounted() => break,
                Err(failure) => return Err(failure),
            }
        }
        if runs > 0 {
            // The last mount may not have counted their shares of the global state.
            self.mount().await?;
            self.prepare_change().await?;
        }
        Ok(runs > 0)
    }

    /// Puts a run of strays before the pair that it leads to, and says whether it did.
    async fn relink_one_run(&mut self, most: Rollback) -> Outcome<bool> {
        let (mut walk, mut first, mut tail) = (self.start_walk(true), None, Tail::End);
        while let Some(pair) = self.next_pair(&mut walk).await?.filter(|_| !walk.is_broken) {
            if !walk.is_on_list {
                // The walk has gone on to another run, so this one ends in a pair that cannot be read.
                if tail.blocks().is_some_and(|next| !is_same(next, pair.blocks)) {
                    return Ok(false);
                }
                (first, tail) = (first.or(Some(pair.blocks)), pair.log.tail);
                if tail.blocks().is_none_or(|next| self.visited.contains_pair(next)) {
                    break;
                }
            }
        }
        self.state.has_no_strays = first.is_none();
        let (Some(first), mut cursor) = (first, Cursor::at(FIRST_PAIR)) else { return Ok(false) };
        while let Some(before) = self.next_listed(&mut cursor).await? {
            if before.log.tail == tail && !matches!(tail, Tail::Hard(_)) && before.rollback <= most {
                let change = Change { tail: Some(Tail::Soft(first)), ..Change::NONE };
                return self.commit(&before, &change).await.map(|()| true);
            }
        }
        Ok(false)
    }
}
