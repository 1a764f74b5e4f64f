//! An image's bytes, as littlefs's blocks.

use std::cell::{Cell, OnceCell, RefCell};

use anyhow::Result;
use dataflash_storage::host_tool::{self, Failure, Outcome, Reading};
use dataflash_storage::littlefs::pair::{Blocks, GlobalState, Rollback};

use super::pair::{Log, second_is_newer};
use crate::image::volume::Volume;
use crate::link::mirror::Trust;

/// The most pages that are searched for a flipped bit. The search is slow, and a crafted image could
/// otherwise make it run without end.
const MAX_SEARCHED_PAGES: u32 = 1000;

#[derive(Clone, Copy)]
pub enum Medium<'a> {
    Bytes(&'a [u8]),
    Region(&'a FileRegion<'a>),
}

/// The first blocks of a volume, each read when it is first needed.
pub struct FileRegion<'a> {
    volume: &'a Volume,
    trust: Trust,
    blocks: Vec<OnceCell<Vec<u8>>>,
    /// The first read error. The parser treats a block that cannot be read as missing, so the cause is kept
    /// here.
    failure: RefCell<Result<()>>,
}

impl<'a> FileRegion<'a> {
    pub fn new(volume: &'a Volume, blocks: usize, trust: Trust) -> Self {
        Self { volume, trust, blocks: vec![OnceCell::new(); blocks], failure: Ok(()).into() }
    }

    pub fn finish(self) -> Result<()> {
        self.failure.into_inner()
    }

    fn read(&self, block: u32, len: usize, trust: Trust) -> Vec<u8> {
        let mut failure = self.failure.borrow_mut();
        if failure.is_err() || block as usize >= self.blocks.len() {
            return Vec::new();
        }
        self.volume
            .read_block(block as usize, len, trust)
            .map_err(|error| *failure = Err(error))
            .unwrap_or_default()
    }
}

#[derive(Clone, Copy)]
pub struct Disk<'a> {
    pub medium: Medium<'a>,
    pub block_size: usize,
    /// The corrected blocks. Only the file region of a volume has them, because only that region is read just
    /// as firmware reads it.
    pub repairs: Option<&'a Repairs>,
}

/// Corrected copies of the blocks in which firmware would repair a flipped bit.
pub struct Repairs {
    page_size: usize,
    mended: Vec<OnceCell<Vec<u8>>>,
    searched_pages: Cell<u32>,
}

impl Repairs {
    pub fn new(page_size: usize, blocks: usize) -> Self {
        Self { page_size, mended: vec![OnceCell::new(); blocks], searched_pages: 0.into() }
    }
}

pub struct Fetched<'a> {
    pub log: Log<'a>,
    pub rollback: Rollback,
    pub is_mended: bool,
}

impl<'a> Disk<'a> {
    /// Returns a block, or as much of it as a truncated image has.
    pub fn block(&self, block: u32) -> &'a [u8] {
        if let Some(mended) = self.mended(block) {
            return mended;
        }
        match self.medium {
            Medium::Bytes(bytes) => {
                let rest = bytes.get((block as usize).saturating_mul(self.block_size)..).unwrap_or_default();
                &rest[..rest.len().min(self.block_size)]
            }
            Medium::Region(region) => region
                .blocks
                .get(block as usize)
                .map_or(&[], |cell| cell.get_or_init(|| region.read(block, self.block_size, region.trust))),
        }
    }

    pub fn blocks(&self) -> usize {
        match self.medium {
            Medium::Bytes(bytes) => bytes.len().div_ceil(self.block_size),
            Medium::Region(region) => region.blocks.len(),
        }
    }

    fn mended(&self, block: u32) -> Option<&'a [u8]> {
        self.repairs?.mended.get(block as usize)?.get().map(Vec::as_slice)
    }

    /// Reads a pair.
    pub fn fetch(&self, [a, b]: Blocks) -> Option<Fetched<'a>> {
        let Some(repairs) = self.repairs else {
            let order = if second_is_newer(self.block(a), self.block(b)) { [b, a] } else { [a, b] };
            let log = order.into_iter().find_map(|block| Log::parse(self.block(block), self.block_size))?;
            return Some(Fetched { log, rollback: Rollback::None, is_mended: false });
        };
        let page = &mut vec![0; repairs.page_size];
        let mut disk = self.as_firmware_sees_it(repairs, page);
        let pair = disk.fetch([a, b], &[]).ok()?;
        for (block, bytes) in disk.medium.copies {
            repairs.mended[block as usize].get_or_init(|| bytes);
        }
        let log = Log::parse(self.block(pair.blocks[0]), self.block_size)?;
        Some(Fetched { log, rollback: pair.rollback, is_mended: self.mended(pair.blocks[0]).is_some() })
    }

    /// Returns the old entry of an unfinished rename. Firmware's code checks the rename, because damage can
    /// make the `global` state name the wrong entry.
    pub fn moved_entry(&self, global: GlobalState) -> Option<(Blocks, u32)> {
        let (named, Some(repairs)) = (global.moved_entry()?, self.repairs) else {
            return global.moved_entry();
        };
        host_tool::moved_entry(self.as_firmware_sees_it(repairs, &mut vec![0; repairs.page_size]))
            .unwrap_or(Some(named))
    }

    fn as_firmware_sees_it<'p>(
        &self,
        repairs: &'a Repairs,
        page: &'p mut [u8],
    ) -> host_tool::Disk<'p, Mender<'a>> {
        let medium = Mender { disk: *self, repairs, copies: Vec::new() };
        host_tool::Disk::new(medium, page, self.block_size as u32, self.blocks() as u32)
    }
}

/// Presents the image to firmware's code. That code's repairs go to copies of the blocks.
struct Mender<'a> {
    disk: Disk<'a>,
    repairs: &'a Repairs,
    copies: Vec<(u32, Vec<u8>)>,
}

impl Mender<'_> {
    fn locate(&self, address: u32) -> (u32, usize) {
        (address / self.disk.block_size as u32, address as usize % self.disk.block_size)
    }
}

impl host_tool::Medium for Mender<'_> {
    fn read(&mut self, address: u32, bytes: &mut [u8], _: Reading) -> Outcome {
        let ((block, offset), searched) = (self.locate(address), &self.repairs.searched_pages);
        if bytes.len() == self.repairs.page_size && searched.replace(searched.get() + 1) >= MAX_SEARCHED_PAGES
        {
            return Err(Failure::Flash);
        }
        let start;
        let found = match (self.copies.iter().find(|copy| copy.0 == block), self.disk.medium) {
            (Some((_, copy)), _) => copy,
            // Only the revision count of a pair's older block is needed, so the rest is not fetched from a
            // live chip.
            (None, Medium::Region(region))
                if offset + bytes.len() <= 4 && self.disk.mended(block).is_none() =>
            {
                start = region.read(block, 4, Trust::Confirmed);
                &start
            }
            _ => self.disk.block(block),
        };
        bytes.copy_from_slice(found.get(offset..offset + bytes.len()).ok_or(Failure::Damaged)?);
        Ok(())
    }

    fn mend(&mut self, address: u32, word: u32, _: bool) -> Outcome<bool> {
        let (block, offset) = self.locate(address);
        let index = self.copies.iter().position(|copy| copy.0 == block).unwrap_or(self.copies.len());
        if index == self.copies.len() {
            self.copies.push((block, self.disk.block(block).to_vec()));
        }
        self.copies[index]
            .1
            .get_mut(offset..offset + 4)
            .ok_or(Failure::Damaged)?
            .copy_from_slice(&word.to_le_bytes());
        Ok(true)
    }
}
