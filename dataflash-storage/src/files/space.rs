//! Which blocks are in use.
//!
//! The map may call a free block used, but never a used one free. A block is marked when it is
//! handed out, and only a new scan finds it free again. littlefs never scans: it gets this map.

use super::disk::{Disk, Failure, Outcome, Request};
use super::filesystem::{FIRST_PAIR, Filesystem};
use super::folder::{Blocks, Pair, Structure};
use super::skip_list::Chain;

/// How often a folder that damage has cut off from the list may lead to another.
const MAX_STRAYS: u32 = 3;

/// A bit for each block, set if it is used.
pub struct Map<'a>(pub &'a mut [u8]);

impl Map<'_> {
    pub fn is_used(&self, block: u32) -> bool {
        self.0.get(block as usize / 8).is_none_or(|byte| byte >> (block % 8) & 1 == 1)
    }

    pub fn mark(&mut self, block: u32) {
        if let Some(byte) = self.0.get_mut(block as usize / 8) {
            *byte |= 1 << (block % 8);
        }
    }

    /// Marks a pair. False if it was marked already, or is out of range.
    pub fn claim(&mut self, disk: &Disk<'_>, [a, b]: Blocks) -> bool {
        let fresh = a.max(b) < disk.blocks && !(self.is_used(a) && self.is_used(b));
        if fresh {
            self.mark(a);
            self.mark(b);
        }
        fresh
    }

    /// Marks the list of pairs from `first` on, as far as it is new and readable, and all that they hold.
    /// `link` is told of each pair that a folder holds or goes on in.
    fn mark_list(
        &mut self,
        disk: &mut Disk<'_>,
        first: Blocks,
        strays: u32,
        link: &mut dyn FnMut(Blocks),
    ) -> Outcome {
        // The pairs come first, so that a folder that is on the list can be told from one that is not.
        let (mut next, mut count) = (Some(first), 0);
        while let Some(blocks) = next.filter(|&blocks| self.claim(disk, blocks)) {
            match Pair::fetch(disk, blocks, &[]) {
                Err(Failure::Damaged) if blocks != FIRST_PAIR => break,
                pair => (next, count) = (pair?.log.tail, count + 1),
            }
        }
        if count > 0 && strays > MAX_STRAYS {
            return Err(Failure::Damaged);
        }
        next = Some(first);
        for _ in 0..count {
            let pair = Pair::fetch(disk, next.ok_or(Failure::Damaged)?, &[])?;
            next = pair.log.tail;
            next.into_iter().filter(|_| pair.log.split).for_each(&mut *link);
            pair.structures(disk, &mut |disk, structure| match structure {
                Structure::Folder(blocks) => {
                    link(blocks);
                    self.mark_list(disk, blocks, strays + 1, link)
                }
                Structure::List { head, len } => self.mark_chain(disk, Chain::of(head, len, disk.block_size)),
                Structure::Inline { .. } => Ok(()),
            })?;
        }
        Ok(())
    }

    fn mark_chain(&mut self, disk: &mut Disk<'_>, chain: Option<Chain>) -> Outcome {
        chain.map_or(Ok(()), |chain| chain.visit(disk, &mut |block| self.mark(block)))
    }
}

impl Filesystem<'_> {
    /// Makes the map exact.
    pub fn scan(&mut self) -> Outcome {
        self.state.scanned = false;
        self.map.0.fill(0);
        self.map.mark_list(&mut self.disk, FIRST_PAIR, 0, &mut |_| {})?;
        for chain in self.uncommitted {
            self.map.mark_chain(&mut self.disk, chain)?;
        }
        for chain in self.state.pins.chains() {
            self.map.mark_chain(&mut self.disk, Some(chain))?;
        }
        self.state.scanned = true;
        Ok(())
    }

    /// A pair that two folders lead to.
    pub fn shared_pair(&mut self) -> Outcome<Option<Blocks>> {
        let (mut shared, window) = (None, 8 * self.disk.page_size);
        self.state.scanned = false;
        for first in (0..self.disk.blocks).step_by(window as usize) {
            let mut seen = Map(self.program_cache);
            seen.0.fill(0);
            self.map.0.fill(0);
            self.map.mark_list(&mut self.disk, FIRST_PAIR, 0, &mut |pair| {
                for block in
                    pair.map(|block| block.wrapping_sub(first)).into_iter().filter(|&block| block < window)
                {
                    shared = seen.is_used(block).then_some(pair).or(shared);
                    seen.mark(block);
                }
            })?;
        }
        Ok(shared)
    }

    /// The blocks that the map calls free.
    pub fn free_blocks(&self) -> u32 {
        (0..self.disk.blocks).filter(|&block| !self.map.is_used(block)).count() as u32
    }

    /// Whether so many blocks can be had. It scans if the map knows of fewer.
    pub fn has_free(&mut self, blocks: u32) -> Outcome<bool> {
        if self.state.scanned && self.free_blocks() >= blocks {
            return Ok(true);
        }
        self.scan()?;
        Ok(self.free_blocks() >= blocks)
    }

    /// Takes a block and erases it. If `more` are to follow, those that lie behind it are erased in the same
    /// call, which the wear layer can record together.
    pub fn allocate(&mut self, more: u32) -> Outcome<u32> {
        let block = self.next_free()?.ok_or(Failure::Full)?;
        (self.state.next_block, self.state.has_allocated) = (block + 1, true);
        self.map.mark(block);
        let behind =
            (block + 1..self.disk.blocks).take(more as usize).take_while(|&next| !self.map.is_used(next));
        let count = 1 + behind.count() as u32;
        self.disk.request(block, 0, Request::Erase(count)).map(|()| block)
    }

    /// Blocks are taken in turn, which spares the wear layer moves.
    fn next_free(&mut self) -> Outcome<Option<u32>> {
        self.has_free(1)?;
        let mut blocks = (0..self.disk.blocks).map(|step| (self.state.next_block + step) % self.disk.blocks);
        Ok(blocks.find(|&block| !self.map.is_used(block)))
    }

    /// One step of `Storage::maintain`.
    pub fn maintain(&mut self) -> Outcome<bool> {
        if !self.state.tidy {
            return self.tidy().map(|()| self.state.tidy);
        }
        if !self.state.scanned {
            return self.scan().map(|()| true);
        }
        // A mount forgets what was erased, so this only pays in a boot that writes again and again.
        if !core::mem::take(&mut self.state.has_allocated)
            || !core::mem::replace(&mut self.state.allocates_often, true)
        {
            return Ok(false);
        }
        self.next_free()?
            .map_or(Ok(()), |block| self.disk.request(block, 0, Request::Erase(1)))
            .map(|()| true)
    }
}
