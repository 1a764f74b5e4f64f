//! Changing the size of the filesystem. The new number of blocks is the *limit*. Before the filesystem
//! shrinks, each used block at or above the limit is moved below the limit.
//!
//! A pair is moved in the way that littlefs itself uses, so the filesystem stays valid at every moment.
//!
//! A file's blocks are copied one at a time, and the pointers to them are changed in place. A large file
//! therefore needs no room for a second copy. But its pointers disagree until the move is complete. So files
//! are moved as part of the resize job, which continues after a power cut.

use dataflash_core::geometry::Geometry;

use super::{Bus, EntryReader, Filesystem, FlashMedium, ListCursor, PairEntry, bisync};
use crate::files::change::PairChange;
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::pair::{
    Blocks, FIRST_PAIR, GlobalState, Pair, Rollback, Structure, Tail, is_same, two_words,
};
use crate::littlefs::skip_list::{self, Chain, POINTER};
use crate::littlefs::{live_tags, metadata, tag};
use crate::volume::Reading;

/// The largest chip has 4096 blocks, so no block of a file has more than this number of pointers.
const MAX_POINTERS: usize = 13;

#[bisync]
impl<B: Bus, G: Geometry> Filesystem<'_, FlashMedium<'_, B, G>> {
    /// Fails unless all folders and files would fit in `limit` blocks. It writes only to recover the
    /// filesystem.
    pub async fn check_fit(&mut self, limit: u32) -> Outcome {
        if limit >= self.disk.blocks {
            // The resize will compact the root. That would drop the receipt of an unfinished rename, so
            // recovery must finish the rename first.
            return self.prepare_change().await;
        }
        self.recover_fully().await?;
        if self.state.damaged_folders > 0 {
            return Err(Failure::Damaged);
        }
        while self.relink_unlisted(Rollback::Damage).await? {}
        if !self.state.is_list_complete {
            return Err(Failure::Damaged);
        }
        let (mut cursor, mut needed, mut total_entries) = (ListCursor::at(FIRST_PAIR), 0, 0);
        while let Some(pair) = self.next_listed(&mut cursor).await? {
            needed += pair.blocks.iter().filter(|&&block| block >= limit).count() as u32;
            total_entries += pair.log.entries - u32::from(pair.log.has_superblock).min(pair.log.entries);
            if pair.log.has_superblock {
                // The root's attributes count as an entry, because removing the whole region would lose them.
                let attribute = EntryReader::one(&pair)
                    .tag(&mut self.disk, 0, live_tags::METADATA..live_tags::RANKS)
                    .await?;
                total_entries += u32::from(attribute.is_some());
            }
            let mut entries = EntryReader::all(&pair);
            for id in 0..pair.log.entries {
                let entry = entries.get(&mut self.disk, id).await?;
                if let Some(chain) = self.chain_of(&entry) {
                    needed += self.count_blocks_to_move(chain, limit).await?;
                }
            }
        }
        self.scan().await?;
        let free = (0..limit).filter(|&block| !self.used.contains(block)).count() as u32;
        if needed <= free || limit == 0 && total_entries == 0 { Ok(()) } else { Err(Failure::Full) }
    }

    /// Counts the blocks of a file that must move, and checks the file's pointers. A damaged pointer could
    /// lead into another file, and the move would then change that file.
    async fn count_blocks_to_move(&mut self, chain: Chain, limit: u32) -> Outcome<u32> {
        let (beyond_limit, mut block) = (limit..self.disk.blocks, chain.head);
        let (mut count, mut is_affected, mut is_sound) = (0, false, true);
        for index in (0..=chain.index).rev() {
            count += u32::from(beyond_limit.contains(&block));
            if block >= self.disk.blocks {
                is_sound = false;
                break;
            }
            let (mut next, mut nearer) = (block, block);
            for level in 0..skip_list::pointers(index) {
                let target = self.disk.word(block, POINTER * level).await?;
                // Each pointer reaches twice as far back as the pointer before it. So it must lead to the
                // same block as two steps with the shorter pointer.
                is_sound &= level == 0
                    || nearer < beyond_limit.end
                        && self.disk.word(nearer, POINTER * (level - 1)).await? == target;
                is_affected |= beyond_limit.contains(&target);
                (next, nearer) = (if level == 0 { target } else { next }, target);
            }
            block = next;
        }
        if is_sound || count == 0 && !is_affected { Ok(count) } else { Err(Failure::Damaged) }
    }

    /// Moves the blocks of all pairs below `limit`. Call [`check_fit`](Self::check_fit) first.
    pub async fn move_folders_below(&mut self, limit: u32) -> Outcome {
        self.disk.start_writing();
        let mut before = FIRST_PAIR;
        // A pair has two blocks and takes up to three rounds. The rounds therefore run out only if the list
        // has a loop.
        for _ in 0..2 * self.disk.blocks {
            let tail = self.fetch(before, &[]).await?.log.tail;
            let Some(mut blocks) = tail.blocks() else {
                // The root may have moved, so the next call must mount again.
                self.state.unmount();
                return Ok(());
            };
            let Some(block) = blocks.iter_mut().find(|block| **block >= limit) else {
                before = blocks;
                continue;
            };
            // Only one block moves in each round. The old and the new pair then have a block in common, which
            // tells recovery that they are the same pair.
            *block = self.copy_below(*block, limit).await?;
            let (tail, global) = if let Tail::Hard(_) = tail {
                (Tail::Hard(blocks), None)
            } else {
                self.repoint_folder_entry(blocks).await?;
                (Tail::Soft(blocks), Some(GlobalState::ZERO))
            };
            let pair = self.fetch(before, &[]).await?;
            self.compact(&pair, &PairChange { tail: Some(tail), global, ..PairChange::NONE }).await?;
            self.state.is_recovered = true;
        }
        Err(Failure::Damaged)
    }

    /// Points a folder's entry to `blocks`, after one block of the folder's first pair has moved. The list of
    /// pairs still has the old block, so recovery is needed until the caller has updated the list.
    async fn repoint_folder_entry(&mut self, blocks: Blocks) -> Outcome {
        let mut cursor = ListCursor::at(FIRST_PAIR);
        while let Some(pair) = self.next_listed(&mut cursor).await? {
            let (mut entries, mut id) = (EntryReader::all(&pair), 0);
            while let Some(first) = self.next_subfolder(&mut entries, &mut id).await? {
                if is_same(first, blocks) {
                    let words = two_words(blocks);
                    let tags = [(tag::FOLDER_STRUCT, &words[..])];
                    self.state.is_recovered = false;
                    let change = PairChange {
                        global: Some(GlobalState::ORPHANS),
                        ..PairChange::update(id - 1, &tags)
                    };
                    return self.compact(&pair, &change).await;
                }
            }
        }
        Ok(())
    }

    /// Moves the blocks of all files below `limit`. After a power cut, a second call continues the work.
    pub async fn move_files_below(&mut self, limit: u32) -> Outcome {
        self.scan().await?;
        let mut cursor = ListCursor::at(FIRST_PAIR);
        while let Some(mut pair) = self.next_listed(&mut cursor).await? {
            for id in 0..if pair.log.has_lists { pair.log.entries } else { 0 } {
                let entry = self.disk.entry(&pair, id).await?;
                let Some(mut chain) = self.chain_of(&entry) else { continue };
                if (limit..self.disk.blocks).contains(&chain.head) {
                    chain.head = self.copy_below(chain.head, limit).await?;
                    self.set_head(&pair, id, &entry, chain.head).await?;
                    pair = self.disk.fetch(pair.blocks, &[]).await?;
                }
                self.move_chain(chain, limit).await?;
                self.renew_far_pointers(chain, limit).await?;
            }
        }
        Ok(())
    }

    async fn set_head(&mut self, pair: &Pair, id: u32, entry: &PairEntry, head: u32) -> Outcome {
        let (words, buffer) = (two_words([head, entry.structure.file_len()]), &mut [0; metadata::MAX_SIZE]);
        // The metadata is committed again, because a checksum is valid only if it comes after the struct.
        let item = entry.metadata.filter(|_| !entry.has_stale_metadata());
        let bytes = item.and_then(|item| buffer.get_mut(..item.tag.data_len() as usize)).unwrap_or_default();
        self.disk.read(pair.blocks[0], item.map_or(0, |item| item.data), bytes, Reading::Confirmed).await?;
        let tags = [(tag::LIST_STRUCT, &words[..]), (metadata::KIND, bytes)];
        self.compact(pair, &PairChange::update(id, &tags[..if tags[1].1.is_empty() { 1 } else { 2 }])).await
    }

    /// Follows the first pointer of each block, and moves each block that is not yet below `limit`.
    async fn move_chain(&mut self, chain: Chain, limit: u32) -> Outcome {
        let mut block = chain.head;
        for _ in 0..chain.index {
            if block >= limit {
                break;
            }
            let mut next = self.disk.word(block, 0).await?;
            if (limit..self.disk.blocks).contains(&next) {
                next = self.copy_below(next, limit).await?;
                self.disk.medium.replace(self.disk.address(block, 0)?, &next.to_le_bytes()).await?;
            }
            // A scan prefers the pointers that skip a block, so it can miss a block that was moved before a
            // power cut.
            self.used.insert(next);
            block = next;
        }
        Ok(())
    }

    /// Rewrites the *far pointers*, which skip blocks, so that they lead to the moved blocks. The first
    /// pointer of each block leads to the block before it, and `move_chain` has already corrected those.
    async fn renew_far_pointers(&mut self, chain: Chain, limit: u32) -> Outcome {
        let mut block = chain.head;
        for index in (1..=chain.index).rev() {
            if block >= limit {
                break;
            }
            let pointers = &mut [[0; POINTER as usize]; MAX_POINTERS][..skip_list::pointers(index) as usize];
            self.disk.read(block, 0, pointers.as_flattened_mut(), Reading::Confirmed).await?;
            let beyond_limit = limit..self.disk.blocks;
            if pointers.iter().any(|&pointer| beyond_limit.contains(&u32::from_le_bytes(pointer))) {
                let mut target = block;
                for distance in 1..=1u32 << (pointers.len() - 1) {
                    target = self.disk.word(target, 0).await?;
                    if distance.is_power_of_two() {
                        pointers[distance.ilog2() as usize] = target.to_le_bytes();
                    }
                }
                self.disk.medium.replace(self.disk.address(block, 0)?, pointers.as_flattened()).await?;
            }
            block = u32::from_le_bytes(pointers[0]);
        }
        Ok(())
    }

    /// Puts a new number of blocks in each copy of the superblock.
    pub async fn set_block_count(&mut self, count: u32) -> Outcome {
        let mut cursor = ListCursor::at(FIRST_PAIR);
        while let Some(pair) = self.next_listed(&mut cursor).await?.filter(|pair| pair.log.has_superblock) {
            let mut fields = self.superblock(&pair).await?;
            fields.set_block_count(count);
            self.compact(&pair, &PairChange::update(0, &[(tag::INLINE_STRUCT, &fields.0)])).await?;
            // A mount checks the layout against both blocks, so the second block needs the new size too. This
            // compaction also puts the fields back at the start of the commit, where a mount finds them
            // fastest.
            let pair = self.disk.fetch(pair.blocks, &[]).await?;
            self.compact(&pair, &PairChange::NONE).await?;
        }
        Ok(())
    }

    /// The blocks of a large file, unless its length is impossible.
    fn chain_of(&self, entry: &PairEntry) -> Option<Chain> {
        let Structure::List { head, len } = entry.structure else { return None };
        Chain::of(head, len, self.disk.block_size).filter(|chain| chain.index < self.disk.blocks)
    }

    /// Copies a block to a free block below `limit`, and returns the new block.
    async fn copy_below(&mut self, block: u32, limit: u32) -> Outcome<u32> {
        let free = self.free_from(0).filter(|&free| free < limit).ok_or(Failure::Full)?;
        self.used.insert(free);
        self.disk.medium.copy_block(block, free).await.map(|()| free)
    }
}
