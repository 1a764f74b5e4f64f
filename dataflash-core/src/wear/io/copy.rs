//! Copying a block into an erased spare, and checking the copy.

use super::{Bus, CHUNK, DataFlash, IfBlank, Outcome, Result, bisync};
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::table::Slot;
use crate::{Buffer, Operation, Page};

/// The most times that a copy is compared with its source before it counts as wrong.
const MAX_COMPARISONS: u32 = 32;

/// A change that is made to a block as it moves.
#[derive(Clone, Copy)]
pub(super) struct Edit<'a> {
    /// The old bytes from this offset on are not copied.
    pub keep: u32,
    /// The index of a page that is not copied either. The page held nothing, but a failed erase may have
    /// spoiled it.
    pub blank_page: Option<u32>,
    /// The offset in the block at which `data` replaces the old bytes.
    pub at: u32,
    pub data: &'a [u8],
}

impl<'a> Edit<'a> {
    pub const NONE: Self = Self::put(0, &[]);

    /// Writes `data` at `at`, and keeps all other bytes.
    pub const fn put(at: u32, data: &'a [u8]) -> Self {
        Self { keep: u32::MAX, blank_page: None, at, data }
    }

    /// Writes `data` at `at`, and leaves the rest of the block blank.
    pub const fn tail(at: u32, data: &'a [u8]) -> Self {
        Self { keep: at, blank_page: None, at, data }
    }

    /// Returns how many of the `len` old bytes at `start` are copied. They must lie within one page of `size`
    /// bytes.
    fn kept(&self, start: u32, len: u32, size: u32) -> u32 {
        if self.blank_page == Some(start / size) { 0 } else { self.keep.saturating_sub(start).min(len) }
    }

    /// Finds the part of `data` that falls in the `len` bytes at `start`. Returns its offset from `start`,
    /// and the part.
    fn within(&self, start: u32, len: u32) -> (u32, &'a [u8]) {
        let from = start.saturating_sub(self.at) as usize;
        let to = ((start + len).saturating_sub(self.at) as usize).min(self.data.len());
        (self.at.saturating_sub(start), self.data.get(from..to).unwrap_or_default())
    }
}

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Copies the block of `from` into the erased spare `to`, and applies `edit`. Each page passes through
    /// the chip's buffer 1.
    #[inline(never)]
    pub(super) async fn copy(&mut self, from: Slot, to: Slot, mut edit: Edit<'_>) -> Result<Outcome, B> {
        let size = self.page_size();
        edit.keep = edit.keep.min(self.table[from].blank_from().unwrap_or(BLOCK_PAGES) * size);
        if edit.keep > 0 || !edit.data.is_empty() {
            // Count all eight programs now. Counting can write a journal record, which would overwrite the
            // buffer in the middle of a page.
            self.count_operations(to, BLOCK_PAGES).await?;
        }
        for index in 0..BLOCK_PAGES {
            let kept = edit.kept(index * size, size, size);
            let (offset, data) = edit.within(index * size, size);
            if kept == 0 && data.is_empty() {
                continue;
            }
            let source = Page(self.table.first_page(from) + index);
            let target = Page(self.table.first_page(to) + index);
            let is_torn = self.is_torn((u32::from(from.0) * BLOCK_PAGES + index) * size);
            // An open contact also reads as blank, so a blank reading normally needs a *proof* that the chip
            // gave it. A page of the copy that is not programmed is known to be blank, and needs no proof.
            let mut blank_copy = IfBlank::Trust;
            // Do not program a page that is to be blank, so that the firmware can still program it later.
            if data.iter().any(|&byte| byte != 0xFF)
                || !self.chip.is_blank(IfBlank::Trust, source.0 * size, kept).await?
            {
                if is_torn {
                    self.load_torn_page(source.0 * size).await?;
                } else {
                    self.chip.run(Operation::Transfer(Buffer::One, source)).await?;
                }
                self.chip.fill_buffer(kept, 0xFF).await?;
                if !data.is_empty() {
                    self.chip.write_buffer(Buffer::One, offset, data).await?;
                }
                self.table[to].mark_written(index + 1);
                blank_copy = IfBlank::ProveToTheEnd;
                if let failed @ Outcome::FailedAt(_) = self.chip.program_buffer(target).await? {
                    return Ok(failed);
                }
            }
            for start in (index * size..(index + 1) * size).step_by(CHUNK) {
                let len = ((index + 1) * size - start).min(CHUNK as u32);
                if !self.copy_matches(from, to, edit, start, len, blank_copy).await? {
                    return Ok(self.chip.fail_at(target));
                }
            }
        }
        Ok(Outcome::Done)
    }

    /// Whether the `len` bytes at `start` of the copy equal those of the source, with `edit` applied.
    ///
    /// This reads both blocks over the bus. The chip's compare command is not enough, because it only shows
    /// that the page equals the buffer, and the buffer may have been wrong.
    #[inline(never)]
    async fn copy_matches(
        &mut self,
        from: Slot,
        to: Slot,
        edit: Edit<'_>,
        start: u32,
        len: u32,
        blank_copy: IfBlank,
    ) -> Result<bool, B> {
        let [expected, found, never_matched] = &mut [[0xFF; CHUNK + 1]; 3];
        let kept = edit.kept(start, len, self.page_size()) as usize;
        let (offset, data) = edit.within(start, len);
        let source = self.address(from) + start;
        let is_torn = self.is_torn(u32::from(from.0) * self.block_size() + start);
        // The source may be torn without the driver knowing it, and then no two readings of it are equal. So
        // a bit of the copy counts as right once it has matched in any one reading. A reading from an open
        // contact could match by chance, so each reading of the source must prove that the chip gave it.
        for _ in 0..MAX_COMPARISONS {
            if is_torn {
                // Reads of this page have given its unstable bits as 1, so the copy must hold them as 1 too.
                self.chip.read_unsteady(IfBlank::Prove, source, &mut expected[..kept]).await?;
            } else {
                self.chip.read_chunk(IfBlank::ProveToTheEnd, source, kept, expected).await?;
            }
            expected[kept] = 0xFF;
            expected.iter_mut().skip(offset as usize).zip(data).for_each(|(old, new)| *old = *new);
            self.chip.read_chunk(blank_copy, self.address(to) + start, len as usize, found).await?;
            found[len as usize] = 0xFF;
            for (never_matched, (expected, found)) in
                never_matched.iter_mut().zip(expected.iter().zip(&*found))
            {
                *never_matched &= expected ^ found;
            }
            if *never_matched == [0; CHUNK + 1] {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Fills buffer 1 from the torn page at this address of the chip. Each unstable bit becomes a 1.
    #[inline(never)]
    async fn load_torn_page(&mut self, address: u32) -> Result<(), B> {
        let chunk = &mut [0; CHUNK];
        for byte in (0..self.page_size()).step_by(CHUNK) {
            let chunk = &mut chunk[..CHUNK.min((self.page_size() - byte) as usize)];
            // Proving a blank reading would overwrite the buffer. It is safe to skip the proof, because the
            // copy is compared with its source afterwards.
            self.chip.read_unsteady(IfBlank::Trust, address + byte, chunk).await?;
            self.chip.write_buffer(Buffer::One, byte, chunk).await?;
        }
        Ok(())
    }
}
