//! Counting the wear of each block, in RAM. Later journal records save the counts.

use super::{Bus, DataFlash, Result, bisync};
use crate::Page;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::entry::PageSampling;
use crate::map::table::Slot;
use crate::wear::plan;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Adds one erase to the wear of the block in `slot`.
    pub(super) fn add_wear(&mut self, slot: Slot) {
        // Once the firmware has asked for more operations than the shared leases cover, the driver cancels
        // all leases. Each sector then needs a new journal record, which also saves the wear. Otherwise the
        // last erases of each boot might never be saved, and they can be on the same block in every boot.
        if self.boot.requested_ops > plan::SHARED_LEASES && core::mem::take(&mut self.boot.has_shared_lease) {
            self.table.clocks().iter_mut().for_each(|clock| clock.lease = 0);
        }
        self.boot.rng_state = plan::next_random(self.boot.rng_state);
        let erases = if self.samples_wear() { plan::sampled_erases(self.boot.rng_state) } else { 1 };
        self.table[slot].add_wear(erases);
        self.boot.erases = self.boot.erases.saturating_add(1);
        self.boot.unsaved_erases += u32::from(erases > 0);
        self.boot.has_added_wear = true;
    }

    /// Whether the driver counts only a random sample of the erases.
    ///
    /// It does so in a boot that writes so little that the leases in one journal record cover all of its
    /// writes. Saving each erase would then take a second record, and the journal would wear out long before
    /// the data blocks. A boot that calls `maintain` does not sample, because `maintain` needs exact counts.
    fn samples_wear(&self) -> bool {
        self.boot.has_shared_lease
            && self.boot.requested_ops <= plan::SHARED_LEASES
            && !self.boot.has_called_maintain
    }

    /// Counts the wear and the `operations` for erasing page `index` of a block. `operations` is 2 if the
    /// page is also programmed. Returns the physical page.
    pub(super) async fn count_page_erase(
        &mut self,
        slot: Slot,
        index: u32,
        operations: u32,
        sampling: PageSampling,
    ) -> Result<Page, B> {
        self.boot.rng_state = plan::next_random(self.boot.rng_state);
        let wears_block = match sampling {
            PageSampling::Always => self.table[slot].note_page_erase(index, 0),
            // No journal record would save the choice of a sampled page in this boot. The storage layer
            // writes the pages of a block in turn, so one page erase in eight counts as an erase of the
            // block.
            PageSampling::ByChance if self.samples_wear() => self.boot.rng_state < u32::MAX / BLOCK_PAGES,
            PageSampling::ByChance => self.table[slot].note_page_erase(index, self.boot.rng_state),
        };
        if wears_block {
            self.add_wear(slot);
        }
        self.count_operations(slot, operations).await?;
        Ok(Page(self.table.first_page(slot) + index % BLOCK_PAGES))
    }
}
