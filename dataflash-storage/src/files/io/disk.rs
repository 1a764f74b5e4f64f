//! Access to the blocks of a filesystem.
//!
//! A [`Medium`] is the storage itself: a `DataFlash`, a bare chip, or an image in the host tool. A [`Disk`]
//! wraps the medium, and addresses it by block and offset. It refuses blocks outside the filesystem, and
//! corrects 32-bit words that are known to have *decayed*, which means that a stored bit has changed by
//! itself.

#![allow(missing_docs)] // These items are public only for `host_tool`.

use super::bisync;
use crate::files::failure::{Failure, Outcome};
use crate::volume::Reading;

/// The storage that holds a filesystem. A read-only medium needs to implement only `read`.
#[bisync(AFIT)]
#[allow(async_fn_in_trait)]
pub trait Medium {
    async fn read(&mut self, address: u32, bytes: &mut [u8], reading: Reading) -> Outcome;

    /// *Settles* `len` bytes within one page. Cells that a power cut has torn can read differently each time,
    /// and settled bytes always read the same. Returns true if the bytes may differ from earlier readings.
    async fn settle(&mut self, _address: u32, _len: u32) -> Outcome<bool> {
        Ok(false)
    }

    /// Replaces a word that has decayed, and returns whether it did. If `is_needed` is false, the medium may
    /// leave the word as it is.
    async fn mend(&mut self, _address: u32, _word: u32, _is_needed: bool) -> Outcome<bool> {
        Ok(false)
    }

    /// Tells the medium that this boot is likely to write at the address.
    fn expect_write(&mut self, _address: u32) {}

    async fn write(&mut self, _address: u32, _pages: &[u8], _upkeep: Upkeep) -> Outcome {
        Err(Failure::Invalid)
    }

    /// Erases a run of blocks. It does nothing if the first of them is known to be erased.
    async fn erase(&mut self, _address: u32, _blocks: u32, _upkeep: Upkeep) -> Outcome {
        Err(Failure::Invalid)
    }
}

/// When the driver may do its *upkeep*, which is moving a block for the rewrite rule or to level wear.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Upkeep {
    Now,
    /// Upkeep waits for the last write of the commit, so that a commit is delayed by one move at most.
    Later,
}

pub struct Disk<'a, M> {
    pub medium: M,
    /// One page of scratch RAM. Any function that reads or writes a pair may overwrite it.
    pub page: &'a mut [u8],
    pub block_size: u32,
    pub blocks: u32,
    /// The call will change the filesystem, so a decayed word must be corrected on the medium, and not only
    /// in RAM.
    is_writing: bool,
    /// A mount is reading the pairs. A power cut may have torn their pages, so those must be settled.
    pub is_settling: bool,
    /// Other firmware wrote the blocks, and may have left old commits after the end of a log. A bad commit is
    /// then not a sign of damage, but only the end of the log.
    pub is_foreign: bool,
    /// A page has been settled or corrected, so the pair must be read again.
    pub needs_reread: bool,
    /// The mount found a block whose first commit is bad, although later commits are valid. Either damage has
    /// hit the newer block of the pair, or a power cut has torn the erase of the older block.
    pub has_lost_first_commit: bool,
    /// The address and the right value of the last four words that could not be corrected on the medium, with
    /// the newest last. Each read applies these corrections.
    corrections: [[u32; 2]; 4],
}

/// An unused correction has an address that no read reaches.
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
            needs_reread: false,
            has_lost_first_commit: false,
            corrections: NO_CORRECTIONS,
        }
    }

    pub fn page_size(&self) -> u32 {
        self.page.len() as u32
    }

    /// Prepares for a change. The corrections in RAM are dropped, so that the next read finds each decayed
    /// word again and corrects it on the medium.
    pub fn start_writing(&mut self) {
        (self.is_writing, self.corrections) = (true, NO_CORRECTIONS);
    }

    /// Whether a word is corrected only in RAM, so that other readers of the medium still get the wrong
    /// value.
    #[allow(dead_code)] // Only the littlefs2 adapter asks.
    pub fn has_corrections(&self) -> bool {
        self.corrections != NO_CORRECTIONS
    }

    /// The address of an offset in a block. The block number is checked, because a damaged pointer must not
    /// lead into another region.
    pub fn address(&self, block: u32, offset: u32) -> Outcome<u32> {
        if block < self.blocks { Ok(block * self.block_size + offset) } else { Err(Failure::Damaged) }
    }

    pub async fn read(&mut self, block: u32, offset: u32, bytes: &mut [u8], reading: Reading) -> Outcome {
        let start = self.address(block, offset)?;
        self.medium.read(start, bytes, reading).await?;
        correct(&self.corrections, start, bytes);
        Ok(())
    }

    /// Reads `len` bytes from `offset` in `block`, and puts them in [`page`](Self::page) from the index `at`
    /// on. The read is confirmed: two readings must agree.
    pub async fn read_to_page(&mut self, block: u32, offset: u32, at: u32, len: u32) -> Outcome {
        let start = self.address(block, offset)?;
        let bytes = self.page.get_mut(at as usize..(at + len) as usize).ok_or(Failure::Damaged)?;
        self.medium.read(start, bytes, Reading::Confirmed).await?;
        correct(&self.corrections, start, bytes);
        Ok(())
    }

    /// Reads up to three little-endian words. The read is confirmed.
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

    /// Inverts the bits of `mask` in the word at `offset`, which is a multiple of four. If the medium leaves
    /// the word as it is, the correction is kept in RAM.
    pub async fn correct_word(&mut self, block: u32, offset: u32, mask: u32) -> Outcome {
        let (address, word) = (self.address(block, offset)?, self.word(block, offset).await? ^ mask);
        if !self.medium.mend(address, word, self.is_writing).await? {
            let [_, a, b, c] = self.corrections;
            self.corrections = [a, b, c, [address, word]];
        }
        self.needs_reread = true;
        Ok(())
    }

    /// Settles bytes on the medium. This does nothing unless [`is_settling`](Self::is_settling) is set.
    pub async fn settle(&mut self, block: u32, offset: u32, len: u32) -> Outcome {
        if self.is_settling && !self.needs_reread {
            self.needs_reread = self.medium.settle(self.address(block, offset)?, len).await?;
        }
        Ok(())
    }
}

/// Applies the corrections to `bytes`, which were read from the address `start`.
fn correct(corrections: &[[u32; 2]], start: u32, bytes: &mut [u8]) {
    for &[address, word] in corrections {
        for (address, &right) in (address..).zip(&word.to_le_bytes()) {
            if let Some(byte) = bytes.get_mut(address.wrapping_sub(start) as usize) {
                *byte = right;
            }
        }
    }
}
