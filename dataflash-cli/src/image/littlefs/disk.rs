//! An image's bytes, as littlefs's blocks.

use super::pair::{self, Blocks, Log};

#[derive(Clone, Copy)]
pub struct Disk<'a> {
    pub bytes: &'a [u8],
    pub block_size: usize,
    /// Known for the file region of a volume, where each commit starts a page.
    pub page_size: Option<usize>,
}

impl<'a> Disk<'a> {
    /// As much of a block as the image has.
    pub fn block(&self, block: u32) -> &'a [u8] {
        let rest = self.bytes.get((block as usize).saturating_mul(self.block_size)..).unwrap_or_default();
        &rest[..rest.len().min(self.block_size)]
    }

    pub fn blocks(&self) -> usize {
        self.bytes.len().div_ceil(self.block_size)
    }

    /// A pair's log, the block that holds it, and the other block.
    pub fn fetch(&self, blocks: Blocks) -> Option<(Log<'a>, &'a [u8], &'a [u8])> {
        let [a, b] = blocks.map(|block| self.block(block));
        let order = if pair::second_is_newer(a, b) { [(b, a), (a, b)] } else { [(a, b), (b, a)] };
        order
            .into_iter()
            .find_map(|(active, other)| Some((Log::parse(active, self.block_size)?, active, other)))
    }
}
