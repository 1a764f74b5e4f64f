//! Purging: erasing all data that no folder and no open handle points to.
//!
//! Old data can be in three places: in free blocks, in the superseded tags of a pair, and after the end of a
//! file that was cut short.

use dataflash_core::geometry::Geometry;

use super::{Bus, EntryReader, Filesystem, FlashMedium, Medium, Upkeep, bisync};
use crate::files::change::PairChange;
use crate::files::failure::{Failure, Outcome};
use crate::files::purge::{Position, PurgeStep};
use crate::littlefs::pair::{Blocks, FIRST_PAIR, Pair, Rollback, Structure};
use crate::littlefs::skip_list;

/// Each compaction rewrites one of a pair's two blocks, so two compactions remove all old tags.
const MAX_COMPACTIONS: u8 = 2;
/// The length of a revision count, and also of a CRC.
const WORD: u32 = 4;

#[bisync]
impl<B: Bus, G: Geometry> Filesystem<'_, FlashMedium<'_, B, G>> {
    /// Does one step of a purge. Returns false when the purge has reached the end of the file region.
    pub async fn purge(&mut self, position: &mut Position) -> Outcome<bool> {
        let was_recovered = self.state.is_recovered;
        self.recover_fully().await?;
        if !was_recovered {
            return Ok(true);
        }
        if core::mem::take(&mut position.pair_may_be_gone)
            && let Some(blocks) = position.later_pair()
            && self
                .pair_before(FIRST_PAIR, blocks)
                .await?
                .is_none_or(|pair| pair.log.tail.blocks() != Some(blocks))
        {
            (position.step, position.pairs) = (PurgeStep::Pair(FIRST_PAIR, 0), 0);
            return Ok(true);
        }
        position.step = match position.step {
            PurgeStep::Relink => self.relink_unlisted(Rollback::Damage).await.map(|_| PurgeStep::Scan)?,
            PurgeStep::Scan => self.scan().await.map(|()| PurgeStep::FreeBlock(0))?,
            step @ PurgeStep::FreeBlock(_) if !self.state.is_scanned => self.scan().await.map(|()| step)?,
            PurgeStep::FreeBlock(start) => {
                match (start..self.disk.blocks).find(|&block| !self.used.contains(block)) {
                    Some(block) => {
                        let address = self.disk.address(block, 0)?;
                        if !self.disk.medium.is_blank_from(address).await? {
                            self.disk.medium.erase(address, 1, Upkeep::Later).await?;
                        }
                        PurgeStep::FreeBlock(block + 1)
                    }
                    None => PurgeStep::Pair(FIRST_PAIR, 0),
                }
            }
            PurgeStep::Pair(blocks, compactions) => {
                let pair = self.fetch(blocks, &[]).await?;
                if compactions == MAX_COMPACTIONS || self.has_identical_blocks(&pair).await? {
                    PurgeStep::FileEnd(blocks, 0)
                } else {
                    PurgeStep::Compact(blocks, compactions)
                }
            }
            // Erasing the older block would be quicker. But if the active block were then damaged, the whole
            // pair would be lost.
            PurgeStep::Compact(blocks, compactions) => {
                let pair = self.fetch(blocks, &[]).await?;
                self.compact(&pair, &PairChange::NONE).await?;
                PurgeStep::Pair(blocks, compactions + 1)
            }
            PurgeStep::FileEnd(blocks, id) => {
                let pair = self.fetch(blocks, &[]).await?;
                match (self.purge_file_end(&pair, id, position).await?, pair.log.tail.blocks()) {
                    (Some(id), _) => PurgeStep::FileEnd(blocks, id + 1),
                    (None, Some(next)) => self.step_to_next_pair(next, position)?,
                    (None, None) if position.has_left_bytes => return Err(Failure::Damaged),
                    (None, None) => return Ok(false),
                }
            }
        };
        Ok(true)
    }

    /// Runs recovery, and returns an error if recovery could not finish. The error is `Full` if a rename is
    /// still unfinished, and `Damaged` otherwise.
    pub(super) async fn recover_fully(&mut self) -> Outcome {
        self.prepare_change().await?;
        match self.state.moved_entry() {
            _ if self.state.is_recovered => Ok(()),
            Some(_) => Err(Failure::Full),
            None => Err(Failure::Damaged),
        }
    }

    /// Whether a pair has one commit, and its older block has the same commit and nothing else.
    async fn has_identical_blocks(&mut self, pair: &Pair) -> Outcome<bool> {
        if pair.log.has_appends || pair.rollback != Rollback::None {
            return Ok(false);
        }
        // The two blocks differ in their revision counts, and so in their CRCs. A commit with long padding
        // has a second CRC.
        let crc_ends = [self.compacted_size(pair, &PairChange::NONE).await?, pair.log.crc_end()];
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
        // Other tools may leave old bytes after a commit.
        for &block in &pair.blocks {
            if end < self.disk.block_size
                && !self.disk.medium.is_blank_from(self.disk.address(block, end)?).await?
            {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn step_to_next_pair(&self, next: Blocks, position: &mut Position) -> Outcome<PurgeStep> {
        position.pairs += 1;
        if position.pairs < self.disk.blocks { Ok(PurgeStep::Pair(next, 0)) } else { Err(Failure::Damaged) }
    }

    /// Finds the first large file from the id `start` on, and erases the bytes after its end. Returns the
    /// file's id. A file that was cut short keeps its block, so old content can follow the new end.
    async fn purge_file_end(
        &mut self,
        pair: &Pair,
        start: u32,
        position: &mut Position,
    ) -> Outcome<Option<u32>> {
        // A handle may still be reading the longer content. Closing that handle makes the purge run again.
        if !pair.log.has_lists || self.state.pins.holds_old_content() {
            return Ok(None);
        }
        let mut entries = EntryReader::all(pair);
        for id in start..pair.log.entries {
            if let Structure::List { head, len: len @ 1.. } = entries.get(&mut self.disk, id).await?.structure
            {
                let end = skip_list::locate(len.min(i32::MAX as u32) - 1, self.disk.block_size).1 + 1;
                let address = self.disk.address(head, end)?;
                if end < self.disk.block_size && !self.disk.medium.is_blank_from(address).await? {
                    // A damaged folder can point to a block that now belongs to another file. So nothing is erased
                    // in a boot that has found such a folder.
                    if self.state.damaged_folders > 0 {
                        position.has_left_bytes = true;
                    } else {
                        self.disk.medium.truncate_block(address).await?;
                    }
                }
                return Ok(Some(id));
            }
        }
        Ok(None)
    }
}
