//! Finding bytes that the driver did not mean to write: other firmware's data in the place of the spares and the
//! journal, and stray bytes that a poor contact has left in the journal.

use super::{Bus, CHUNK, Cells, Check, Journal, RECORD_OPERATIONS, Result, TRIES, bisync};
use crate::geometry::Geometry;
use crate::journal::label::{self, Label};
use crate::journal::layout;
use crate::map::extent::Physical;
use crate::map::table::Slot;
use crate::{Buffer, Error, Page};

/// A blank page with failing cells can have this many bits clear.
const STRAY_BITS: u32 = 3;
/// This many readings of the status last at least as long as a compare, at clocks up to 20 MHz.
const POLLS: u32 = 128;

/// What a page holds if no other data lies in it.
#[derive(Clone, Copy)]
enum Expected {
    /// The page is blank from this offset on.
    BlankFrom(usize),
    /// The page holds any part of the journal's first record, as a power cut can leave it.
    TornFirstRecord,
}

#[bisync]
impl<B: Bus, G: Geometry> Journal<'_, B, G> {
    /// Writes the first record of the journal, unless other data lies in the way.
    ///
    /// A restart of the chip aborts a compare, which then reads as a match. So every page is compared twice. The
    /// record is written between the two rounds. If this boot is too short for both, the next boot finds the record
    /// and does not start the check again.
    #[inline(never)]
    pub(super) async fn write_first_record(&mut self, save_first: Slot) -> Result<(), B> {
        // If an earlier boot tried to write the record, the chip has passed the check already. That try may
        // have left any bytes, so a second check could fail wrongly.
        let (is_unchecked, page) = (!self.state.has_tried_first_record, self.page(0));
        if is_unchecked
            && (self.finds_other_data().await?
                || self.holds_other_data(page, Expected::TornFirstRecord).await?)
        {
            return Err(Error::JournalDamaged);
        }
        self.state.head.advance(None, &self.table.extent);
        self.write_head(save_first).await?;
        let has_used_one_page = self.state.operations <= TRIES * RECORD_OPERATIONS;
        if is_unchecked && has_used_one_page && self.finds_other_data().await? {
            // Make the page blank again, so that the next call refuses the chip too.
            self.count_write(0);
            let _ = self.chip.program_loaded(Check::Compare, Page(page), Cells::Unknown, 0, &[]).await?;
            return Err(Error::JournalDamaged);
        }
        Ok(())
    }

    /// Whether other data lies in a spare, or in any journal page except the first.
    async fn finds_other_data(&mut self) -> Result<bool, B> {
        self.chip.fill_buffer(0, 0xFF).await?;
        for page in self.table.extent.first_page(Physical(self.table.extent.data_blocks))..self.page(0) {
            // A compare is quicker than a reading, and almost every page passes it.
            if !self.chip.compare_and_poll(Buffer::One, Page(page), POLLS).await?
                && self.holds_other_data(page, Expected::BlankFrom(0)).await?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the journal page with this index holds bytes that belong to no record. A write that loses frames
    /// programs whatever the chip's buffer held before, and that can be the user's data.
    pub async fn has_stray_bytes(&mut self, index: u16) -> Result<bool, B> {
        let page = self.page(index);
        let used = match self.label(page).await? {
            Label::Record(_) if self.has_valid_crc(page).await? => self.record_size(),
            Label::Floor(_) => label::SIZE,
            _ => 0,
        };
        self.holds_other_data(page, Expected::BlankFrom(used)).await
    }

    /// Whether a page of the chip has more zero bits than failing cells and the `expected` content can explain.
    async fn holds_other_data(&mut self, page: u32, expected: Expected) -> Result<bool, B> {
        let size = self.chip.page_size() as usize;
        let (chunk, mut wrong_bits) = (&mut [0; CHUNK], 0);
        for start in (0..size).step_by(CHUNK) {
            let chunk = &mut chunk[..CHUNK.min(size - start)];
            let address = page * size as u32 + start as u32;
            self.chip.read_confirmed(address, chunk).await?;
            for (offset, byte) in (start..).zip(&*chunk) {
                let expected_ones = match expected {
                    Expected::TornFirstRecord => layout::set_in_first_record(&self.table.extent, offset),
                    Expected::BlankFrom(start) if offset < start => 0,
                    Expected::BlankFrom(_) => 0xFF,
                };
                let mut wrong = !byte & expected_ones;
                while wrong != 0 {
                    (wrong, wrong_bits) = (wrong & (wrong - 1), wrong_bits + 1);
                }
            }
        }
        Ok(wrong_bits > STRAY_BITS)
    }
}
