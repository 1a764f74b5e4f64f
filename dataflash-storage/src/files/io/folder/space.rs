//! Which blocks are free.
//!
//! Nothing on the chip says so. A *scan* marks each block that a pair, a file or an open handle leads to.
//! After that, a block is marked when it is handed out, and only a new scan finds it free again.

use super::entries::Entries;
use super::fetch::MARKED_OLDER;
use super::{Filesystem, Medium, Upkeep, bisync};
use crate::files::failure::{Failure, Outcome, unless_damaged};
use crate::files::pins;
use crate::littlefs::pair::{Blocks, Pair, Structure};
use crate::littlefs::skip_list::Chain;

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Makes the map exact.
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
        let mut entries = Entries::all(pair);
        for id in 0..if pair.log.has_lists { pair.log.entries } else { 0 } {
            let entry = unless_damaged(entries.get(&mut self.disk, id).await)?;
            if let Some(Structure::List { head, len }) = entry.map(|entry| entry.structure) {
                self.mark_chain(Chain::of(head, len, self.disk.block_size)).await?;
            }
        }
        Ok(())
    }

    /// Marks the blocks of a file. A damaged pointer is no error here, as it must not keep other files from
    /// being written. Where two ways to a block disagree, both are followed, as a reader may take either.
    async fn mark_chain(&mut self, chain: Option<Chain>) -> Outcome {
        let (mut ways, blocks) = ([chain, None], self.disk.blocks);
        for way in 0..2 {
            let Some(Chain { mut head, mut index }) = ways[way].filter(|chain| chain.index < blocks) else {
                break;
            };
            // Where the block behind this one said that the block before this one is.
            let mut skipped_to = None;
            loop {
                self.used.insert(head);
                let mut pointers = [u32::MAX; 2];
                if head < blocks && index > 0 {
                    self.disk.read_words(head, 0, &mut pointers).await?;
                }
                // A reader prefers the pointer that skips a block, so that way is followed first.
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

    /// The blocks that the map calls free.
    pub fn free_blocks(&self) -> u32 {
        (0..self.disk.blocks).filter(|&block| !self.used.contains(block)).count() as u32
    }

    /// Whether so many blocks can be had. It scans if the map knows of fewer.
    pub async fn has_free(&mut self, blocks: u32) -> Outcome<bool> {
        if !self.state.is_scanned || self.free_blocks() < blocks {
            self.scan().await?;
        }
        Ok(self.free_blocks() >= blocks)
    }

    /// Blocks are taken in turn, which spares the wear layer moves.
    fn next_free(&self) -> Option<u32> {
        self.free_from(self.state.next_block)
    }

    /// The first free block from `start` on, going round at the end.
    pub fn free_from(&self, start: u32) -> Option<u32> {
        let mut blocks = (0..self.disk.blocks).map(|step| (start + step) % self.disk.blocks);
        blocks.find(|&block| self.state.is_scanned && !self.used.contains(block))
    }

    /// Takes one of the blocks that [`has_free`](Self::has_free) has promised.
    fn take_block(&mut self) -> Outcome<u32> {
        let block = self.next_free().ok_or(Failure::Full)?;
        (self.state.next_block, self.state.has_allocated, self.state.has_changed) = (block + 1, true, true);
        self.used.insert(block);
        Ok(block)
    }

    /// Takes a block for a file, and erases it. If `more` are to follow, those that lie behind it are erased in
    /// the same call, which the wear layer can record together.
    pub async fn allocate(&mut self, more: u32) -> Outcome<u32> {
        self.has_free(1).await?;
        let block = self.take_block()?;
        let behind =
            (block + 1..self.disk.blocks).take(more as usize).take_while(|&next| !self.used.contains(next));
        let (address, count) = (self.disk.address(block, 0)?, 1 + behind.count() as u32);
        self.disk.medium.erase(address, count, Upkeep::Now).await.map(|()| block)
    }

    /// Takes two promised blocks for a pair. The first is still to be erased and written.
    ///
    /// A free block can hold an old log, or torn cells that read as one. So the first page of the second block
    /// is written anew, with a revision count that marks it as the older block and nothing else.
    pub async fn allocate_pair(&mut self) -> Outcome<Blocks> {
        let blocks = [self.take_block()?, self.take_block()?];
        self.disk.page.fill(0xFF);
        self.disk.page[..4].copy_from_slice(&MARKED_OLDER.to_le_bytes());
        let address = self.disk.address(blocks[1], 0)?;
        self.disk.medium.write(address, self.disk.page, Upkeep::Later).await.map(|()| blocks)
    }

    /// One step of `Storage::maintain`.
    pub async fn maintain(&mut self) -> Outcome<bool> {
        if !self.state.is_recovered {
            return self.prepare_change().await.map(|()| self.state.is_recovered);
        }
        if !self.state.is_scanned {
            return self.scan().await.map(|()| true);
        }
        // A mount forgets what was erased, so this only pays in a boot that writes again and again.
        if !core::mem::take(&mut self.state.has_allocated)
            || !core::mem::replace(&mut self.state.allocates_often, true)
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
