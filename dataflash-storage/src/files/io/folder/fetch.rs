//! Fetching a pair: finding its active block, replaying that block's log, and examining any bad commit. A
//! *replay* reads the commits in order, up to the first that fails its CRC.
//!
//! A *bad commit* is written data after the last valid commit of a block. A power cut or damage can cause it.
//! If only one bit is wrong, the fetch corrects that bit. Otherwise the pair has *rolled back*: it shows the
//! state before the bad commit.

use super::{Disk, Medium, bisync};
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::damage::DamageSearch;
use crate::littlefs::pair::{Blocks, GlobalState, Log, Pair, Rollback, is_later};
use crate::littlefs::replay::Replay;
use crate::volume::Reading;

/// The revision count of a new pair's first commit.
pub const FIRST_REVISION: u32 = 2;
/// The revision count that marks the other block of a new pair as the older block.
pub const OLDER_REVISION: u32 = FIRST_REVISION - 1;
const BLANK: u32 = u32::MAX;
/// The number of bytes of a log that are read in one frame. A typical commit is shorter.
const WINDOW: usize = 64;
/// The largest number of times that one fetch reads a pair. Each round settles one page or corrects one
/// commit, and the two blocks have 16 pages.
const MAX_ROUNDS: u32 = 24;

#[bisync]
impl<M: Medium> Disk<'_, M> {
    /// Reads a pair, and searches it for `name`. A commit with one decayed bit is corrected.
    pub async fn fetch(&mut self, blocks: Blocks, name: &[u8]) -> Outcome<Pair> {
        let mut pair = Pair { blocks, ..Pair::EMPTY };
        for _ in (0..MAX_ROUNDS).take_while(|_| blocks[0] != blocks[1]) {
            self.needs_reread = false;
            self.read_pair(&mut pair, name).await?;
            if !self.needs_reread {
                return if pair.log.end == 0 { Err(Failure::Damaged) } else { Ok(pair) };
            }
        }
        Err(Failure::Damaged)
    }

    /// A pair's share of the global state.
    pub async fn share(&mut self, pair: &Pair) -> Outcome<GlobalState> {
        self.global_state_at(pair.blocks[0], pair.log.share).await
    }

    /// The share that a pair had before its present share. After a compaction, that share is in the pair's
    /// other block.
    pub async fn previous_share(&mut self, pair: &Pair) -> Outcome<GlobalState> {
        let (mut block, mut log) = (pair.blocks[0], Log { share: pair.log.previous_share, ..Log::EMPTY });
        if log.share == 0 && !pair.log.is_share_appended {
            block = pair.blocks[1];
            self.read_log(block, pair.revision.wrapping_sub(1), &[], &mut log).await?;
        }
        self.global_state_at(block, log.share).await
    }

    /// Reads the share at an offset in a block. The offset zero means that there is no share.
    async fn global_state_at(&mut self, block: u32, offset: u32) -> Outcome<GlobalState> {
        let mut state = GlobalState::ZERO;
        if offset != 0 {
            self.read_words(block, offset, &mut state.0).await?;
        }
        Ok(state)
    }

    /// Reads a pair once. If this sets [`needs_reread`](Self::needs_reread), the result must not be used.
    async fn read_pair(&mut self, pair: &mut Pair, name: &[u8]) -> Outcome {
        // Each side is a block, its revision count, and the offset of a bad commit in it.
        let mut sides = [(pair.blocks[0], 0, None), (pair.blocks[1], 0, None)];
        for (block, revision, _) in &mut sides {
            *revision = self.word(*block, 0).await?;
        }
        if is_later(sides[0].1, sides[1].1) {
            sides.swap(0, 1);
        }
        // The newer block is now second, and each round starts with a swap, so the newer block is tried
        // first. It is the active block, unless it has no valid commit.
        for _ in 0..2 {
            sides.swap(0, 1);
            let (block, revision, bad_commit) = &mut sides[0];
            (pair.revision, *bad_commit) =
                (*revision, self.read_log(*block, *revision, name, &mut pair.log).await?);
            if pair.log.end > 0 {
                break;
            }
        }
        let (other, other_revision, _) = sides[1];
        (pair.blocks, pair.rollback) = ([sides[0].0, other], Rollback::None);
        if self.is_foreign {
            return Ok(());
        }
        // Decide whether a bad commit in the other block means a rollback:
        // - The other block of a new pair has only a revision count and no commit. No CRC covers that count,
        //   so it may have decayed to any value. This is not a rollback.
        // - If the other block has the next revision count, it holds a failed compaction. This is a rollback.
        // - With any other revision count, the other block seems to be older, and `check_older` makes sure.
        if pair.log.end > 0
            && pair.revision == FIRST_REVISION
            && !matches!(other_revision, BLANK | OLDER_REVISION)
            && self.word(other, 4).await? == BLANK
        {
            sides[1].2 = None;
        } else if pair.log.end > 0
            && (other_revision != pair.revision.wrapping_add(1) || other_revision == BLANK)
        {
            sides[1].2 = None;
            self.check_older(other, other_revision, pair.revision).await?;
        }
        for &(block, _, bad_commit) in &sides {
            if let (Some(start), false) = (bad_commit, self.needs_reread) {
                let search = self.search_for_damage(block, start).await?;
                let rollback =
                    if search.hides_later_commits { Rollback::Damage } else { Rollback::LastCommit };
                pair.rollback = pair.rollback.max(rollback);
                if let Some((offset, mask)) = search.wrong_bit {
                    self.correct_word(block, offset & !3, u32::from(mask) << (8 * (offset % 4))).await?;
                }
            }
        }
        Ok(())
    }

    /// Checks whether `block`, which seems older than the active block, is really the newer block. `active`
    /// is the revision count of the active block. If the only damage is in the revision count of `block`,
    /// this corrects the count.
    async fn check_older(&mut self, block: u32, revision: u32, active: u32) -> Outcome {
        let (next, is_previous) =
            (active.wrapping_add(1), revision.wrapping_add(1) == active && revision != BLANK);
        // A count of `active - 1` is normal. It is suspect only if one wrong bit could have made it from
        // `next`.
        let may_be_newer = if is_previous {
            (revision ^ next).is_power_of_two()
        } else {
            self.settle(block, 0, 8).await?;
            self.is_used_from(block, 0).await?
        };
        if !may_be_newer || self.needs_reread {
            return Ok(());
        }
        let mut replay = Replay::new(next, self.block_size, &[]);
        self.replay(block, &mut replay, Reading::Confirmed).await?;
        if replay.log().end > 0 {
            self.correct_word(block, 0, revision ^ next).await?;
        } else if self.is_settling && !is_previous {
            self.has_lost_first_commit |= self.search_for_damage(block, 0).await?.hides_later_commits;
        }
        Ok(())
    }

    /// Replays one block into `log`. Returns the offset of the block's bad commit, if it has one.
    async fn read_log(
        &mut self,
        block: u32,
        revision: u32,
        name: &[u8],
        log: &mut Log,
    ) -> Outcome<Option<u32>> {
        let (mut reach, mut has_bad_commit) = (0, false);
        // One reading is enough if the block is blank after the last valid commit, because the CRCs cover all
        // that was read. Otherwise a misread bit may have ended the replay, so the block is read again.
        for reading in Reading::IN_TURN {
            let mut replay = Replay::new(revision, self.block_size, name);
            self.replay(block, &mut replay, reading).await?;
            (*log, reach) = (replay.log(), replay.reach());
            has_bad_commit = self.is_used_from(block, log.end).await?;
            if !has_bad_commit {
                break;
            }
        }
        // A power cut may have torn the last page of the last commit, or a later page, so these pages are
        // settled. A torn commit can pass its CRC now and fail later. All commits appended to it would then
        // be lost.
        let size = self.page_size();
        let mut offset = (log.crc_end() - 1) / size * size;
        while offset <= reach.min(self.block_size - 1) {
            let end = match offset < log.crc_end() && log.end.is_multiple_of(size) {
                _ if has_bad_commit => u32::MAX,
                true => log.crc_end(),
                false => log.end + 8,
            };
            self.settle(block, offset, end.saturating_sub(offset).min(size)).await?;
            offset += size;
        }
        Ok(has_bad_commit.then_some(log.end))
    }

    async fn replay(&mut self, block: u32, replay: &mut Replay<'_>, reading: Reading) -> Outcome {
        let mut window = [0; WINDOW];
        while let Some(offset) = replay.wanted() {
            // At the start of a page, only one tag is read. That is enough to see whether the log ends there.
            let most = if offset.is_multiple_of(self.page_size()) { 4 } else { WINDOW };
            let window = &mut window[..most.min((self.block_size - offset) as usize)];
            self.read(block, offset, window, reading).await?;
            replay.feed(window);
        }
        Ok(())
    }

    /// Whether anything was written in a block from `start` on. This checks only the places where a commit
    /// can start: `start` itself, and the start of each later page.
    async fn is_used_from(&mut self, block: u32, start: u32) -> Outcome<bool> {
        // Only `start` can hold the next commit of the log, so only that reading is always confirmed.
        let (mut offset, mut reading) = (start, Reading::Confirmed);
        while offset + 8 <= self.block_size {
            let mut bytes = [0; 8];
            self.read(block, offset, &mut bytes, reading).await?;
            let zeros = !u64::from_le_bytes(bytes);
            // A single zero bit is decay, and not a write.
            match (zeros & zeros.wrapping_sub(1), reading) {
                (0, _) => {
                    (offset, reading) = ((offset + 1).next_multiple_of(self.page_size()), Reading::Once)
                }
                (_, Reading::Once) => reading = Reading::Confirmed,
                (_, Reading::Confirmed) => return Ok(true),
            }
        }
        Ok(false)
    }

    /// Examines a block from the bad commit at `start` to its end.
    async fn search_for_damage(&mut self, block: u32, start: u32) -> Outcome<DamageSearch> {
        let (mut search, mut offset) = (DamageSearch::new(start), start);
        while offset < self.block_size && search.wrong_bit.is_none() {
            let len = self.page_size() - offset % self.page_size();
            self.read_to_page(block, offset, 0, len).await?;
            search.feed(offset, &self.page[..len as usize]);
            offset += len;
        }
        Ok(search)
    }
}
