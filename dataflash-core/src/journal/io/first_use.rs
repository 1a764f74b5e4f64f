//! Making sure that other firmware has left nothing where the spares and the journal are to lie.

use super::{Bus, CHUNK, Journal, Result, bisync};
use crate::Error;
use crate::geometry::Geometry;
use crate::journal::bytes;
use crate::map::extent::Physical;

/// A blank page with failing cells can have this many bits clear.
const STRAY_BITS: u32 = 3;

#[bisync]
impl<B: Bus, G: Geometry> Journal<'_, B, G> {
    /// Comes before the first record. An earlier try at that record has passed this check already, and may have
    /// left anything behind.
    #[inline(never)]
    pub(super) async fn check_unused(&mut self) -> Result<(), B> {
        if self.state.has_tried {
            return Ok(());
        }
        let extent = self.table.extent;
        self.chip.fill_buffer(0, 0xFF).await?;
        for page in extent.first_page(Physical(extent.data_blocks))..=extent.journal_page(0) {
            // A compare is quicker than a reading, and almost every page passes it.
            if !self.chip.equals_buffer(page).await? && self.holds_other_data(page).await? {
                return Err(Error::JournalDamaged);
            }
        }
        Ok(())
    }

    async fn holds_other_data(&mut self, page: u32) -> Result<bool, B> {
        let (extent, size) = (self.table.extent, self.chip.page_size() as usize);
        let (chunk, mut wrong_bits) = (&mut [0; CHUNK], 0);
        for start in (0..size).step_by(CHUNK) {
            let chunk = &mut chunk[..CHUNK.min(size - start)];
            let address = page * size as u32 + start as u32;
            self.chip.read_confirmed(address, chunk).await?;
            for (offset, byte) in (start..).zip(&*chunk) {
                // A power cut can have left any part of the first record in the journal's first page.
                let is_first = page == extent.journal_page(0);
                let mut wrong =
                    !byte & if is_first { bytes::set_in_first_record(&extent, offset) } else { 0xFF };
                while wrong != 0 {
                    (wrong, wrong_bits) = (wrong & (wrong - 1), wrong_bits + 1);
                }
            }
        }
        Ok(wrong_bits > STRAY_BITS)
    }
}
