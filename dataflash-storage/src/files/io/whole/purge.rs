//! Erasing all that no folder and no open handle leads to.

use dataflash_core::geometry::Geometry;

use super::{Bus, Driver, Entries, Filesystem, Medium, Upkeep, bisync};
use crate::files::change::Change;
use crate::files::failure::{Failure, Outcome};
use crate::files::purge::{Position, Step};
use crate::littlefs::pair::{Blocks, FIRST_PAIR, Pair, Rollback, Structure};
use crate::littlefs::skip_list;

/// Each compaction rewrites one of a pair's two blocks.
const MOST_COMPACTIONS: u8 = 2;
/// The bytes of a revision count, and of a CRC.
const WORD: u32 = 4;

#[bisync]
impl<B: Bus, G: Geometry> Filesystem<'_, Driver<'_, B, G>> {
    /// Does one step, and says whether the pass goes on.
    pub async fn purge(&mut self, position: &mut Position) -> Outcome<bool> {
        let was_recovered = self.state.is_recovered;
        self.recover_fully().await?;
        if !was_recovered {
            return Ok(true);
        }
        if core::mem::take(&mut position.may_be_unlisted)
            && let Some(blocks) = position.later_pair()
            && self
                .pair_before(FIRST_PAIR, blocks)
                .await?
                .is_none_or(|pair| pair.log.tail.blocks() != Some(blocks))
        {
            (position.step, position.pairs) = (Step::Pair(FIRST_PAIR, 0), 0);
            return Ok(true);
        }
        position.step = match position.step {
            Step::Relink => self.relink_strays(Rollback::Damage).await.map(|_| Step::Scan)?,
            Step::Scan => self.scan().await.map(|()| Step::FreeBlock(0))?,
            step @ Step::FreeBlock(_) if !self.state.is_scanned => self.scan().await.map(|()| step)?,
            Step::FreeBlock(start) => {
                match (start..self.disk.blocks).find(|&block| !self.used.contains(block)) {
                    Some(block) => {
                        let address = self.disk.address(block, 0)?;
                        if !self.disk.medium.is_blank_from(address).await? {
                            self.disk.medium.erase(address, 1, Upkeep::Later).await?;
                        }
                        Step::FreeBlock(block + 1)
                    }
                    None => Step::Pair(FIRST_PAIR, 0),
                }
            }
            Step::Pair(blocks, compactions) => {
                let pair = self.fetch(blocks, &[]).await?;
                if compactions == MOST_COMPACTIONS || self.has_twin_blocks(&pair).await? {
                    Step::FileEnd(blocks, 0)
                } else {
                    Step::Compact(blocks, compactions)
                }
            }
            // Erasing the older block would be quicker, but damage to the other would then cost the whole pair.
            Step::Compact(blocks, compactions) => {
                let pair = self.fetch(blocks, &[]).await?;
                self.compact(&pair, &Change::NONE).await?;
                Step::Pair(blocks, compactions + 1)
            }
            Step::FileEnd(blocks, id) => {
                let pair = self.fetch(blocks, &[]).await?;
                match (self.purge_file_end(&pair, id).await?, pair.log.tail.blocks()) {
                    (Some(id), _) => Step::FileEnd(blocks, id + 1),
                    (None, Some(next)) => self.go_on_to(next, position)?,
                    (None, None) => return Ok(false),
                }
            }
        };
        Ok(true)
    }

    /// Like `prepare_change`, but an error if something is left to clear up.
    pub(super) async fn recover_fully(&mut self) -> Outcome {
        self.prepare_change().await?;
        match self.state.moved_entry() {
            _ if self.state.is_recovered => Ok(()),
            Some(_) => Err(Failure::Full),
            None => Err(Failure::Damaged),
        }
    }

    /// Whether a pair has one commit, and its older block has the same commit and nothing else.
    async fn has_twin_blocks(&mut self, pair: &Pair) -> Outcome<bool> {
        if pair.log.has_appends || pair.rollback != Rollback::None {
            return Ok(false);
        }
        // Long padding ends in a second CRC.
        let crc_ends = [self.compacted_size(pair, &Change::NONE).await?, pair.log.crc_end()];
        let (half, end) = (self.disk.page_size() / 2, pair.log.end);
        for start in (WORD..end).step_by(half as usize) {
            let len = half.min(end - start);
            for &(block, at) in &[(pair.blocks[0], 0), (pair.blocks[1], half)] {
                self.disk.read_to_page(block, start, at, len).await?;
            }
            let (active, older) = self.disk.page.split_at(half as usize);
            let is_in_crc = |offset: u32| crc_ends.iter().any(|&end| (end - WORD..end).contains(&offset));
            if (start..start + len).zip(active.iter().zip(older)).any(|(at, (a, b))| a != b && !is_in_crc(at))
            {
                return Ok(false);
            }
        }
        // Other writers may leave old bytes behind a commit.
        for &block in &pair.blocks {
            if end < self.disk.block_size
                && !self.disk.medium.is_blank_from(self.disk.address(block, end)?).await?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn go_on_to(&self, next: Blocks, position: &mut Position) -> Outcome<Step> {
        position.pairs += 1;
        if position.pairs < self.disk.blocks { Ok(Step::Pair(next, 0)) } else { Err(Failure::Damaged) }
    }

    /// Looks at the first large file from the id `start` on, and returns its id. A file that is cut short keeps the
    /// block in which it then ends.
    async fn purge_file_end(&mut self, pair: &Pair, start: u32) -> Outcome<Option<u32>> {
        // A handle may still read the longer file. Closing that handle starts another pass.
        if !pair.log.has_lists || self.state.pins.holds_old_content() {
            return Ok(None);
        }
        let mut entries = Entries::all(pair);
        for id in start..pair.log.entries {
            if let Structure::List { head, len: len @ 1.. } = entries.get(&mut self.disk, id).await?.structure
            {
                let end = skip_list::locate(len.min(i32::MAX as u32) - 1, self.disk.block_size).1 + 1;
                // A folder that has rolled back can name a block that is now another file's.
                let address = self.disk.address(head, end)?;
                if end < self.disk.block_size
                    && self.state.damaged_folders == 0
                    && !self.disk.medium.is_blank_from(address).await?
                {
                    self.disk.medium.truncate_block(address).await?;
                }
                return Ok(Some(id));
            }
        }
        Ok(None)
    }
}
