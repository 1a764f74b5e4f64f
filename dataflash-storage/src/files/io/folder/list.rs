//! Going through the pairs of the whole filesystem.

use super::entries::Entries;
use super::{Filesystem, Medium, bisync};
use crate::files::failure::{Failure, Outcome, unless_damaged};
use crate::littlefs::pair::{Blocks, FIRST_PAIR, GlobalState, Pair, Structure, Tail, is_same};

/// How often a folder that damage has cut off from the list may lead to another such folder.
const MAX_DEPTH: usize = 9;

/// A place in the list of pairs.
#[derive(Clone, Copy)]
pub struct Cursor {
    next: Option<Blocks>,
    /// Damage could close the list into a circle, so the pairs are counted.
    count: u32,
}

impl Cursor {
    pub const fn at(first: Blocks) -> Self {
        Self { next: Some(first), count: 0 }
    }
}

/// A visit to each pair once: first to those on the list, and then to the *strays*. A stray is a pair that a
/// folder leads to, but that damage has cut off from the list. It goes on in a run of pairs of its own.
pub struct Walk {
    next: Option<Blocks>,
    /// The list, and the runs of strays that lead from it to the present pair.
    runs: heapless::Vec<Run, MAX_DEPTH>,
    has_folders: bool,
    pub finds_strays: bool,
    /// The pairs so far are all on the list.
    pub is_on_list: bool,
    /// The list led to a pair that cannot be read.
    pub is_broken: bool,
}

/// The pairs of a run that are still to be searched for strays.
struct Run {
    first: Blocks,
    pairs: u32,
    /// The next entry of the first of them.
    id: u32,
}

/// The end of a folder's chain of pairs.
pub struct FolderEnd {
    /// `None` if the chain leads to a pair that cannot be read.
    pub last: Option<Pair>,
    /// No pair that can be read has an entry.
    pub is_empty: bool,
    /// The XOR of the pairs' shares of the global state.
    pub shares: GlobalState,
}

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// The next pair of the list, as far as the list can be read.
    pub async fn next_listed(&mut self, cursor: &mut Cursor) -> Outcome<Option<Pair>> {
        let Some(blocks) = cursor.next.filter(|_| cursor.count < self.disk.blocks / 2) else {
            return Ok(None);
        };
        let pair = unless_damaged(self.disk.fetch(blocks, &[]).await)?;
        *cursor =
            Cursor { next: pair.as_ref().and_then(|pair| pair.log.tail.blocks()), count: cursor.count + 1 };
        Ok(pair)
    }

    /// The pair whose tail is `blocks`, if the list leads there from `start`.
    pub async fn pair_before(&mut self, start: Blocks, blocks: Blocks) -> Outcome<Option<Pair>> {
        let mut cursor = Cursor::at(start);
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
            (Cursor::at(blocks), FolderEnd { last: None, is_empty: true, shares: GlobalState::ZERO });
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

    /// A walk always looks for strays if the list is broken.
    pub fn start_walk(&mut self, finds_strays: bool) -> Walk {
        self.visited.clear();
        let mut runs = heapless::Vec::new();
        let _ = runs.push(Run { first: FIRST_PAIR, pairs: 0, id: 0 });
        Walk {
            next: Some(FIRST_PAIR),
            runs,
            has_folders: false,
            finds_strays,
            is_on_list: true,
            is_broken: false,
        }
    }

    /// Each pair that the walk is led to joins `visited`, whether it can be read or not.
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
            if run.pairs == 0 || !walk.has_folders || !(walk.finds_strays || walk.is_broken) {
                walk.runs.pop();
            } else if let Some(first) = self.next_stray(run).await? {
                walk.next = Some(first);
                walk.runs.push(Run { first, pairs: 0, id: 0 }).map_err(|_| Failure::Damaged)?;
            }
        }
        Ok(None)
    }

    /// Searches on in the first pair of a run, and takes it off the run if it names no more strays.
    #[inline(never)] // Only damage leads here, so every other walk is spared the stack of an entry reader.
    async fn next_stray(&mut self, run: &mut Run) -> Outcome<Option<Blocks>> {
        let pair = self.disk.fetch(run.first, &[]).await?;
        let mut entries = Entries::all(&pair);
        while let Some(blocks) = self.next_subfolder(&mut entries, &mut run.id).await? {
            if !self.visited.contains_pair(blocks) {
                return Ok(Some(blocks));
            }
        }
        *run = Run { first: pair.log.tail.blocks().unwrap_or(run.first), pairs: run.pairs - 1, id: 0 };
        Ok(None)
    }

    /// The first pair of the next folder that a pair names, from the entry `id` on. It leaves `id` behind it.
    pub async fn next_subfolder(
        &mut self,
        entries: &mut Entries<'_>,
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
