//! Finding and allocating free blocks.
//!
//! littlefs stores no table of free blocks. A *scan* therefore builds a bitmap in RAM. It marks each block
//! that a pair, a file or an open handle needs. After the scan, each block is marked when it is allocated. A
//! block that is no longer needed stays marked until the next scan.

use super::entries::EntryReader;
use super::fetch::OLDER_REVISION;
use super::{Filesystem, Medium, Upkeep, bisync};
use crate::files::failure::{Failure, Outcome, unless_damaged};
use crate::files::pins;
use crate::littlefs::pair::{Blocks, Pair, Structure};
use crate::littlefs::skip_list::Chain;

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Rebuilds the bitmap, so that it marks exactly the blocks that are in use.
    pub async fn scan(&mut self) -> Outcome {
        self.state.is_scanned = false;
        self.used.clear();
        let (mut walk, mut has_root) = (self.start_walk(true), false);
        while let Some(pair) = self.next_pair(&mut walk).await? {
            has_root = true;
            self.mark_files(&pair).await?;
        }
        for number in 0..pins::CHAINS {
            self.mark_chain(self.state.pins.chain(number)).await?;
        }
        self.used.0.iter_mut().zip(&*self.visited.0).for_each(|(used, visited)| *used |= visited);
        self.state.is_scanned = has_root;
        if has_root { Ok(()) } else { Err(Failure::Damaged) }
    }

    /// Marks the blocks of all files in a pair.
    #[inline(never)] // This keeps the entry reader off the stack while `scan` fetches the next pair.
    async fn mark_files(&mut self, pair: &Pair) -> Outcome {
        let mut entries = EntryReader::all(pair);
        for id in 0..if pair.log.has_lists { pair.log.entries } else { 0 } {
            let entry = unless_damaged(entries.get(&mut self.disk, id).await)?;
            if let Some(Structure::List { head, len }) = entry.map(|entry| entry.structure) {
                self.mark_chain(Chain::of(head, len, self.disk.block_size)).await?;
            }
        }
        Ok(())
    }

    /// Marks the blocks of one file. A damaged pointer is not an error here, because it must not prevent
    /// writes to other files. If two pointers to the same index disagree, both are followed, because a reader
    /// may use either.
    async fn mark_chain(&mut self, chain: Option<Chain>) -> Outcome {
        let (mut ways, blocks) = ([chain, None], self.disk.blocks);
        for way in 0..2 {
            let Some(Chain { mut head, mut index }) = ways[way].filter(|chain| chain.index < blocks) else {
                break;
            };
            // The second pointer of the previous round's block. That pointer skips `head`, so it names the
            // same block as the first pointer of `head` should.
            let mut skipped_to = None;
            loop {
                self.used.insert(head);
                let mut pointers = [u32::MAX; 2];
                if head < blocks && index > 0 {
                    self.disk.read_words(head, 0, &mut pointers).await?;
                }
                // A reader prefers the pointer that skips a block, so this follows that pointer first.
                let next = skipped_to.take().unwrap_or(pointers[0]);
                if index == 0 || head >= blocks && next >= blocks {
                    break;
                }
                if next != pointers[0] {
                    ways[1] = ways[1].or(Some(Chain { head: pointers[0], index: index - 1 }));
                }
                skipped_to = index.is_multiple_of(2).then_some(pointers[1]);
                (head, index) = (next, index - 1);
            }
        }
        Ok(())
    }

    /// The number of blocks that are free in the bitmap.
    pub fn free_blocks(&self) -> u32 {
        (0..self.disk.blocks).filter(|&block| !self.used.contains(block)).count() as u32
    }

    /// Whether this many blocks are free. If the bitmap shows fewer, this scans first.
    pub async fn has_free(&mut self, blocks: u32) -> Outcome<bool> {
        if !self.state.is_scanned || self.free_blocks() < blocks {
            self.scan().await?;
        }
        Ok(self.free_blocks() >= blocks)
    }

    /// The next block to allocate. Blocks are used in turn, so that the driver needs fewer moves to level the
    /// wear.
    fn next_free(&self) -> Option<u32> {
        self.free_from(self.state.next_block)
    }

    /// The first free block from `start` on. The search wraps round at the end of the region.
    pub fn free_from(&self, start: u32) -> Option<u32> {
        let mut blocks = (0..self.disk.blocks).map(|step| (start + step) % self.disk.blocks);
        blocks.find(|&block| self.state.is_scanned && !self.used.contains(block))
    }

    /// Marks the next free block as used, and returns it. Call [`has_free`](Self::has_free) first.
    fn take_block(&mut self) -> Outcome<u32> {
        let block = self.next_free().ok_or(Failure::Full)?;
        (self.state.next_block, self.state.has_allocated, self.state.has_changed) = (block + 1, true, true);
        self.used.insert(block);
        Ok(block)
    }

    /// Allocates a block for a file, and erases it. If the file needs `more` blocks, the free blocks that
    /// directly follow are erased in the same call. The driver can then cover all these erases with one
    /// journal record.
    pub async fn allocate(&mut self, more: u32) -> Outcome<u32> {
        self.has_free(1).await?;
        let block = self.take_block()?;
        let free_after =
            (block + 1..self.disk.blocks).take(more as usize).take_while(|&next| !self.used.contains(next));
        let (address, count) = (self.disk.address(block, 0)?, 1 + free_after.count() as u32);
        self.disk.medium.erase(address, count, Upkeep::Now).await.map(|()| block)
    }

    /// Allocates two blocks for a pair. Call [`has_free`](Self::has_free) first. The caller must erase and
    /// write the first block.
    ///
    /// A free block can hold an old log, or torn cells that look like a log. So this rewrites the first page
    /// of the second block. That page then holds only a revision count, which marks the block as the older
    /// one.
    pub async fn allocate_pair(&mut self) -> Outcome<Blocks> {
        let blocks = [self.take_block()?, self.take_block()?];
        self.disk.page.fill(0xFF);
        self.disk.page[..4].copy_from_slice(&OLDER_REVISION.to_le_bytes());
        let address = self.disk.address(blocks[1], 0)?;
        self.disk.medium.write(address, self.disk.page, Upkeep::Later).await.map(|()| blocks)
    }

    /// Does one step of `Storage::maintain`, and returns whether it found work to do.
    pub async fn maintain(&mut self) -> Outcome<bool> {
        if !self.state.is_recovered {
            return self.prepare_change().await.map(|()| self.state.is_recovered);
        }
        if !self.state.is_scanned {
            return self.scan().await.map(|()| true);
        }
        // A reboot forgets which blocks are erased. So erasing the next block in advance is useful only in a
        // boot that allocates blocks repeatedly. The first allocation that `maintain` sees is therefore only
        // noted.
        if !core::mem::take(&mut self.state.has_allocated)
            || !core::mem::replace(&mut self.state.has_seen_allocation, true)
        {
            return Ok(false);
        }
        self.has_free(1).await?;
        if let Some(block) = self.next_free() {
            self.disk.medium.erase(self.disk.address(block, 0)?, 1, Upkeep::Now).await?;
        }
        Ok(true)
    }
}
