//! The blocks of a filesystem.

#![allow(missing_docs)] // It is public only for `host_tool`.

use super::bisync;
use crate::files::failure::{Failure, Outcome};
use crate::volume::Reading;

/// What a filesystem lies on. A medium that is only read needs no more than `read`.
#[bisync(AFIT)]
#[allow(async_fn_in_trait)]
pub trait Medium {
    async fn read(&mut self, address: u32, bytes: &mut [u8], reading: Reading) -> Outcome;

    /// Makes `len` bytes within one page read the same from now on, although a power cut may have torn them.
    /// Says whether they may now read differently than before.
    async fn settle(&mut self, _address: u32, _len: u32) -> Outcome<bool> {
        Ok(false)
    }

    /// Replaces a word that has decayed, and says whether it did. It can decline unless the word `is_needed`.
    async fn mend(&mut self, _address: u32, _word: u32, _is_needed: bool) -> Outcome<bool> {
        Ok(false)
    }

    /// Says that this boot is likely to write there.
    fn expect_write(&mut self, _address: u32) {}

    async fn write(&mut self, _address: u32, _pages: &[u8], _upkeep: Upkeep) -> Outcome {
        Err(Failure::Invalid)
    }

    /// Erases so many blocks, unless the first is known to be erased.
    async fn erase(&mut self, _address: u32, _blocks: u32, _upkeep: Upkeep) -> Outcome {
        Err(Failure::Invalid)
    }
}

/// When the driver may move a block for the rewrite rule or for wear.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upkeep {
    Now,
    /// After the last write of this commit, so that a commit waits for one move at most.
    Later,
}

pub struct Disk<'a, M> {
    pub medium: M,
    /// One page of RAM. No function expects it to last through a call to another that reads a pair.
    pub page: &'a mut [u8],
    pub block_size: u32,
    pub blocks: u32,
    /// The call is to change the filesystem, so a decayed word must be mended on the medium.
    is_writing: bool,
    /// Pairs are read for the first time since the boot, so their pages may be torn.
    pub is_settling: bool,
    /// Other firmware wrote the blocks, and may have left old commits behind a log. A bad commit is then just the end.
    pub is_foreign: bool,
    /// A page has been settled or mended, so what was read before is out of date.
    pub has_changed: bool,
    /// While settling, a block was found with whole commits behind a start that is lost. It may have been the
    /// newer one of its pair, or the older one with a torn erase.
    pub has_lost_start: bool,
    /// The addresses and the right values of the last words that could not be mended, the newest last.
    corrections: [[u32; 2]; 4],
}

const NO_CORRECTIONS: [[u32; 2]; 4] = [[u32::MAX - 7, 0]; 4];

#[bisync]
impl<'a, M: Medium> Disk<'a, M> {
    pub fn new(medium: M, page: &'a mut [u8], block_size: u32, blocks: u32) -> Self {
        Self {
            medium,
            page,
            block_size,
            blocks,
            is_writing: false,
            is_settling: false,
            is_foreign: false,
            has_changed: false,
            has_lost_start: false,
            corrections: NO_CORRECTIONS,
        }
    }

    pub fn page_size(&self) -> u32 {
        self.page.len() as u32
    }

    pub fn start_writing(&mut self) {
        (self.is_writing, self.corrections) = (true, NO_CORRECTIONS);
    }

    /// Whether some word reads right only through this disk.
    #[allow(dead_code)] // Only the littlefs2 adapter asks.
    pub fn has_corrections(&self) -> bool {
        self.corrections != NO_CORRECTIONS
    }

    /// A damaged filesystem must not reach into the other regions.
    pub fn address(&self, block: u32, offset: u32) -> Outcome<u32> {
        if block < self.blocks { Ok(block * self.block_size + offset) } else { Err(Failure::Damaged) }
    }

    pub async fn read(&mut self, block: u32, offset: u32, bytes: &mut [u8], reading: Reading) -> Outcome {
        let start = self.address(block, offset)?;
        self.medium.read(start, bytes, reading).await?;
        correct(&self.corrections, start, bytes);
        Ok(())
    }

    /// Reads `len` bytes, confirmed, to the offset `at` in [`page`](Self::page).
    pub async fn read_to_page(&mut self, block: u32, offset: u32, at: u32, len: u32) -> Outcome {
        let start = self.address(block, offset)?;
        let bytes = self.page.get_mut(at as usize..(at + len) as usize).ok_or(Failure::Damaged)?;
        self.medium.read(start, bytes, Reading::Confirmed).await?;
        correct(&self.corrections, start, bytes);
        Ok(())
    }

    /// Reads little-endian words, confirmed.
    pub async fn read_words(&mut self, block: u32, offset: u32, words: &mut [u32]) -> Outcome {
        let mut bytes = [[0; 4]; 3];
        self.read(block, offset, bytes[..words.len()].as_flattened_mut(), Reading::Confirmed).await?;
        words.iter_mut().zip(&bytes).for_each(|(word, &bytes)| *word = u32::from_le_bytes(bytes));
        Ok(())
    }

    pub async fn word(&mut self, block: u32, offset: u32) -> Outcome<u32> {
        let mut bytes = [0; 4];
        self.read(block, offset, &mut bytes, Reading::Confirmed).await?;
        Ok(u32::from_le_bytes(bytes))
    }

    /// Inverts the bits of `mask` in the word at an aligned `offset`.
    pub async fn mend(&mut self, block: u32, offset: u32, mask: u32) -> Outcome {
        let (address, word) = (self.address(block, offset)?, self.word(block, offset).await? ^ mask);
        if !self.medium.mend(address, word, self.is_writing).await? {
            let [_, a, b, c] = self.corrections;
            self.corrections = [a, b, c, [address, word]];
        }
        self.has_changed = true;
        Ok(())
    }

    /// Does nothing unless [`is_settling`](Self::is_settling).
    pub async fn settle(&mut self, block: u32, offset: u32, len: u32) -> Outcome {
        if self.is_settling && !self.has_changed {
            self.has_changed = self.medium.settle(self.address(block, offset)?, len).await?;
        }
        Ok(())
    }
}

/// Puts right the `bytes` that were read at the address `start`.
fn correct(corrections: &[[u32; 2]], start: u32, bytes: &mut [u8]) {
    for &[address, word] in corrections {
        for (address, right) in (address..).zip(word.to_le_bytes()) {
            if let Some(byte) = bytes.get_mut(address.wrapping_sub(start) as usize) {
                *byte = right;
            }
        }
    }
}
