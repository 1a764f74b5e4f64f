//! Visiting the pairs of the whole filesystem.
//!
//! Normally every pair is on the list of pairs, and a [`ListCursor`] follows that list. But when damage rolls
//! a pair back, its tail rolls back too. A folder can then drop off the list, although its parent still
//! points to it. The pairs of such a folder are *unlisted*. A [`Walk`] can find those too.

use super::entries::EntryReader;
use super::{Filesystem, Medium, bisync};
use crate::files::failure::{Failure, Outcome, unless_damaged};
use crate::littlefs::pair::{Blocks, FIRST_PAIR, GlobalState, Pair, Structure, Tail, is_same};

/// The largest number of nested runs, which [`Walk`] explains. Runs nest because an unlisted folder can
/// contain another unlisted folder.
const MAX_DEPTH: usize = 9;

/// A position in the list of pairs.
#[derive(Clone, Copy)]
pub struct ListCursor {
    next: Option<Blocks>,
    /// The number of pairs visited. It ends the visit if damage has turned the list into a loop.
    count: u32,
}

impl ListCursor {
    pub const fn at(first: Blocks) -> Self {
        Self { next: Some(first), count: 0 }
    }
}

/// A walk visits each pair once: first the pairs on the list, and then the unlisted pairs.
///
/// A *run* is a sequence of pairs that are linked by their tails. The list is the first run. The walk
/// searches the entries of each run for folders that it has not visited, and each such folder starts a new
/// run.
pub struct Walk {
    next: Option<Blocks>,
    /// A stack of runs, from the list to the run of the present pair.
    runs: heapless::Vec<Run, MAX_DEPTH>,
    /// A visited pair may have a subfolder. If none has, there is nothing to search for.
    has_folders: bool,
    /// The walk searches for unlisted pairs after it has followed the list.
    pub finds_unlisted: bool,
    /// All pairs so far were on the list.
    pub is_on_list: bool,
    /// The list led to a pair that cannot be read, or back to an earlier pair.
    pub is_broken: bool,
}

/// The pairs of a run that must still be searched for unlisted folders.
struct Run {
    first: Blocks,
    pairs: u32,
    /// The id of the next entry to examine in the pair `first`.
    id: u32,
}

/// The end of a folder's chain of pairs.
pub struct FolderEnd {
    /// The folder's last pair, or `None` if the chain leads to a pair that cannot be read.
    pub last: Option<Pair>,
    /// All readable pairs of the folder are empty.
    pub is_empty: bool,
    /// The XOR of the pairs' shares of the global state.
    pub shares: GlobalState,
}

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Returns the next pair of the list. Returns `None` at the end of the list, and at a pair that cannot be
    /// read.
    pub async fn next_listed(&mut self, cursor: &mut ListCursor) -> Outcome<Option<Pair>> {
        let Some(blocks) = cursor.next.filter(|_| cursor.count < self.disk.blocks / 2) else {
            return Ok(None);
        };
        let pair = unless_damaged(self.disk.fetch(blocks, &[]).await)?;
        *cursor = ListCursor {
            next: pair.as_ref().and_then(|pair| pair.log.tail.blocks()),
            count: cursor.count + 1,
        };
        Ok(pair)
    }

    /// Follows the list from `start`, and returns the pair whose tail points to `blocks`.
    pub async fn pair_before(&mut self, start: Blocks, blocks: Blocks) -> Outcome<Option<Pair>> {
        let mut cursor = ListCursor::at(start);
        let mut pair = None;
        while let Some(next) = cursor.next {
            if is_same(next, blocks) {
                return Ok(pair);
            }
            pair = self.next_listed(&mut cursor).await?;
            if pair.is_none() {
                break;
            }
        }
        Ok(None)
    }

    /// Follows a folder from one of its pairs to its last.
    pub async fn folder_end(&mut self, blocks: Blocks) -> Outcome<FolderEnd> {
        let (mut cursor, mut end) =
            (ListCursor::at(blocks), FolderEnd { last: None, is_empty: true, shares: GlobalState::ZERO });
        while let Some(pair) = self.next_listed(&mut cursor).await? {
            end.is_empty &= pair.log.entries == 0;
            end.shares = end.shares.xor(self.disk.share(&pair).await?);
            if !matches!(pair.log.tail, Tail::Hard(_)) {
                end.last = Some(pair);
                break;
            }
        }
        Ok(end)
    }

    /// Starts a walk. If the list is broken, the walk searches for unlisted pairs even if `finds_unlisted` is
    /// false.
    pub fn start_walk(&mut self, finds_unlisted: bool) -> Walk {
        self.visited.clear();
        let mut runs = heapless::Vec::new();
        let _ = runs.push(Run { first: FIRST_PAIR, pairs: 0, id: 0 });
        Walk {
            next: Some(FIRST_PAIR),
            runs,
            has_folders: false,
            finds_unlisted,
            is_on_list: true,
            is_broken: false,
        }
    }

    /// Returns the next pair of a walk. Every pair that the walk reaches is added to `visited`, even if it
    /// cannot be read.
    pub async fn next_pair(&mut self, walk: &mut Walk) -> Outcome<Option<Pair>> {
        while let Some(run) = walk.runs.last_mut() {
            if let Some(blocks) = walk.next.take() {
                let is_new = !self.visited.contains_pair(blocks);
                self.visited.insert_pair(blocks);
                if is_new && let Some(pair) = unless_damaged(self.disk.fetch(blocks, &[]).await)? {
                    (walk.next, run.pairs) = (pair.log.tail.blocks(), run.pairs + 1);
                    walk.has_folders |= pair.log.has_folders;
                    return Ok(Some(pair));
                }
                walk.is_broken |= walk.is_on_list;
            }
            walk.is_on_list = false;
            if run.pairs == 0 || !walk.has_folders || !(walk.finds_unlisted || walk.is_broken) {
                walk.runs.pop();
            } else if let Some(first) = self.next_unlisted(run).await? {
                walk.next = Some(first);
                walk.runs.push(Run { first, pairs: 0, id: 0 }).map_err(|_| Failure::Damaged)?;
            }
        }
        Ok(None)
    }

    /// Searches the first pair of a run for the next folder that the walk has not visited. If there is none,
    /// this removes that pair from the run.
    #[inline(never)] // This keeps the entry reader off the stack while `next_pair` fetches a pair.
    async fn next_unlisted(&mut self, run: &mut Run) -> Outcome<Option<Blocks>> {
        let pair = self.disk.fetch(run.first, &[]).await?;
        let mut entries = EntryReader::all(&pair);
        while let Some(blocks) = self.next_subfolder(&mut entries, &mut run.id).await? {
            if !self.visited.contains_pair(blocks) {
                return Ok(Some(blocks));
            }
        }
        *run = Run { first: pair.log.tail.blocks().unwrap_or(run.first), pairs: run.pairs - 1, id: 0 };
        Ok(None)
    }

    /// Finds the next subfolder in a pair, from the entry `id` on, and returns the subfolder's first pair.
    /// Afterwards, `id` is one more than the subfolder's id.
    pub async fn next_subfolder(
        &mut self,
        entries: &mut EntryReader<'_>,
        id: &mut u32,
    ) -> Outcome<Option<Blocks>> {
        while entries.pair.log.has_folders && *id < entries.pair.log.entries {
            *id += 1;
            let entry = unless_damaged(entries.get(&mut self.disk, *id - 1).await)?;
            if let Some(Structure::Folder(blocks)) = entry.map(|entry| entry.structure) {
                return Ok(Some(blocks));
            }
        }
        Ok(None)
    }
}
