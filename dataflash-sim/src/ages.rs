//! Tracking the age of each page, for the rewrite rule.
//!
//! Each sector has a clock that counts its erase and program operations. Each page has a stamp, which is the
//! value of that clock at the page's last erase. A page's age is the clock minus its stamp.

use crate::{Breach, chip::Chip, memory::Record, model::MAX_SECTORS};
use core::ops::Range;

#[derive(Clone)]
pub(crate) struct Ages {
    clocks: [u64; MAX_SECTORS],
    /// A lower bound on the stamps of the sector's pages that have not been reported yet. With it, most
    /// operations need no scan of the pages.
    floors: [u64; MAX_SECTORS],
    /// The highest age that any page had reached when it was erased.
    pub peak: u32,
}

impl Ages {
    pub fn new() -> Self {
        Self { clocks: [0; MAX_SECTORS], floors: [0; MAX_SECTORS], peak: 0 }
    }
}

impl Chip<'_> {
    pub fn age(&self, page: u32) -> u32 {
        let clock = self.state.ages.clocks[self.state.part.sector_of(page)];
        u32::try_from(clock - self.memory.record(page).stamp).unwrap_or(u32::MAX)
    }

    pub fn oldest_age(&self) -> u32 {
        (0..self.state.part.pages).map(|page| self.age(page)).fold(0, u32::max)
    }

    /// Counts `operations` in the sector of `pages`, after which those pages have age zero.
    pub fn renew(&mut self, pages: Range<u32>, operations: u32) {
        let first = pages.start;
        let stamp = self.state.ages.clocks[self.state.part.sector_of(first)] + u64::from(operations);
        for page in pages {
            self.state.ages.peak = self.state.ages.peak.max(self.age(page));
            self.memory.update(page, |record| {
                record.stamp = stamp;
                record.flags &= !Record::OVERDUE;
            });
        }
        self.disturb(first, operations);
    }

    /// Counts `operations` in the sector of `page`, and reports the pages that they make overdue.
    pub fn disturb(&mut self, page: u32, operations: u32) {
        let state = &mut *self.state;
        let sector = state.part.sector_of(page);
        let limit = state.config.rewrite_limit;
        state.ages.clocks[sector] += u64::from(operations);
        let clock = state.ages.clocks[sector];
        if clock - state.ages.floors[sector] <= limit.into() {
            return;
        }
        let mut floor = clock;
        for page in state.part.pages_of(sector) {
            let record = self.memory.record(page);
            if clock - record.stamp <= limit.into() {
                floor = floor.min(record.stamp);
            } else if !record.has(Record::OVERDUE) {
                self.memory.update(page, |record| record.flags |= Record::OVERDUE);
                state.log.report(Breach::RewriteLimit { page, limit });
            }
        }
        state.ages.floors[sector] = floor;
    }
}
