//! Which blocks are in use.
//!
//! The map may call a free block used, but never a used one free. A block is marked when it is
//! handed out, and only a new scan finds it free again. littlefs never scans: it gets this map.

use super::disk::{Disk, Failure, Outcome};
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

    /// Takes a block. They are taken in turn, which spares the wear layer moves.
    pub fn allocate(&mut self) -> Outcome<u32> {
        if !self.has_free(1)? {
            return Err(Failure::Full);
        }
        loop {
            let block = self.state.next_block % self.disk.blocks;
            self.state.next_block = block + 1;
            if !self.map.is_used(block) {
                self.map.mark(block);
                return Ok(block);
            }
        }
    }
}
