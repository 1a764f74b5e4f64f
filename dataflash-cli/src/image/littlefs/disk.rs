//! An image's bytes, as littlefs's blocks.

use std::cell::{OnceCell, RefCell};

use anyhow::Result;

use super::pair::{self, Blocks, Log};
use crate::image::volume::Volume;
use crate::link::mirror::Trust;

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
    /// The parser takes a block that cannot be had for a missing one, and this says why.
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
    /// Known for the file region of a volume, where each commit starts a page.
    pub page_size: Option<usize>,
}

impl<'a> Disk<'a> {
    /// As much of a block as the image has.
    pub fn block(&self, block: u32) -> &'a [u8] {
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

    pub fn revision(&self, block: u32) -> u32 {
        match self.medium {
            Medium::Bytes(_) => pair::revision(self.block(block)),
            Medium::Region(region) => pair::revision(&region.read(block, 4, Trust::Confirmed)),
        }
    }

    /// A pair's log, the block that holds it, and the other block.
    pub fn fetch(&self, [a, b]: Blocks) -> Option<(Log<'a>, u32, u32)> {
        let order = if pair::is_later(self.revision(b), self.revision(a)) {
            [(b, a), (a, b)]
        } else {
            [(a, b), (b, a)]
        };
        order.into_iter().find_map(|(active, other)| {
            Some((Log::parse(self.block(active), self.block_size)?, active, other))
        })
    }
}
