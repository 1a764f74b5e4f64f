//! Counting the wear of each block, in RAM. Later journal records save the counts.

use super::{Bus, DataFlash, Result, bisync};
use crate::Page;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::map::entry::PageSampling;
use crate::map::table::Slot;
use crate::wear::plan;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Counts an erase of a block.
    pub(super) fn add_wear(&mut self, slot: Slot) {
        // A longer boot may forget its last erases, and those can be the same ones in each boot. The record of a
        // sector's own lease saves them.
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

    /// Whether this boot writes so little that one record has leased for all of it. Counting each erase would take
    /// another record, and the journal would wear out long before the data blocks. `maintain` needs exact counts.
    fn samples_wear(&self) -> bool {
        self.boot.has_shared_lease
            && self.boot.requested_ops <= plan::SHARED_LEASES
            && !self.boot.is_maintained
    }

    /// Counts the wear and the `operations` of erasing one page, and perhaps programming it.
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
            // No record would keep the watched page. The storage writes the pages of a block in turn.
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
