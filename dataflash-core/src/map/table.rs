//! The block map, with each block's wear and age.

use core::ops::{Index, IndexMut};

use crate::geometry::{Geometry, Zero};
use crate::map::entry::MapEntry;
use crate::map::extent::{Extent, Physical};

/// A row of the map. The first rows are the firmware's logical blocks, and the other rows are spare or
/// retired blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub u16);

/// The driver stops an age at about this value, so that it cannot wrap round to zero. The value is above
/// every rewrite limit.
pub const MAX_AGE: u32 = 65_024;

/// An upper bound on the operations that a sector has seen.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub now: u32,
    /// The operations that the journal already counts beyond `now`.
    pub lease: u32,
}

impl Clock {
    /// Counts operations that no lease covers.
    pub const fn add(&mut self, operations: u32) {
        self.now = self.now.wrapping_add(operations);
    }
}

impl Zero for Clock {
    const ZERO: Self = Self { now: 0, lease: 0 };
}

/// The map and the clocks of one volume.
#[repr(C)] // See `DataFlash`.
pub struct Table<G: Geometry> {
    pub extent: Extent,
    clocks: G::PerSector<Clock>,
    entries: G::PerBlock<MapEntry>,
}

impl<G: Geometry> Table<G> {
    pub const EMPTY: Self = Self { extent: Extent::EMPTY, entries: Zero::ZERO, clocks: Zero::ZERO };

    /// Puts each logical block in the physical block with the same number, and clears all wear and all ages.
    pub fn reset(&mut self) {
        for (slot, entry) in self.entries.as_mut().iter_mut().enumerate() {
            *entry = MapEntry::initial(Physical(slot as u16));
        }
        self.clocks.as_mut().fill(Clock::ZERO);
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> + use<G> {
        (0..self.extent.slots).map(Slot)
    }

    pub fn spares(&self) -> impl Iterator<Item = Slot> {
        (self.extent.data_blocks..self.extent.slots).map(Slot).filter(|&slot| !self[slot].is_retired())
    }

    pub fn holds_data(&self, slot: Slot) -> bool {
        slot.0 < self.extent.data_blocks
    }

    pub fn clocks(&mut self) -> &mut [Clock] {
        &mut self.clocks.as_mut()[..usize::from(self.extent.sectors)]
    }

    pub fn clock(&mut self, block: Physical) -> &mut Clock {
        &mut self.clocks.as_mut()[self.extent.sector_of(block)]
    }

    pub fn age(&self, slot: Slot) -> u32 {
        let entry = self[slot];
        entry.age(self.clocks.as_ref()[self.extent.sector_of(entry.physical())].now)
    }

    /// Counts `operations` in the sector of `block`, but none that would take an age past [`MAX_AGE`].
    pub fn age_sector(&mut self, block: Physical, operations: u32) {
        let sector = self.extent.sector_of(block);
        let slots = self.slots().filter(|&slot| self.extent.sector_of(self[slot].physical()) == sector);
        let oldest = slots.fold(0, |oldest, slot| self.age(slot).max(oldest));
        self.clock(block).add(operations.min(MAX_AGE.saturating_sub(oldest)));
    }

    /// Counts the entries that have changed since a journal record last saved them.
    pub fn unsaved(&self) -> u32 {
        self.slots().filter(|&slot| self[slot].is_unsaved()).count() as u32
    }

    /// Returns the bytes of an entry for a journal record, after limiting its age to [`MAX_AGE`]. Every entry
    /// is saved so often that its age cannot wrap round between two of these calls.
    pub fn encode(&mut self, slot: Slot) -> [u8; MapEntry::SIZE] {
        if self.age(slot) > MAX_AGE {
            let now = self.clock(self[slot].physical()).now;
            self[slot].set_stamp(now.wrapping_sub(MAX_AGE));
        }
        self[slot].encode()
    }

    pub fn first_page(&self, slot: Slot) -> u32 {
        self.extent.first_page(self[slot].physical())
    }

    pub fn swap(&mut self, a: Slot, b: Slot) {
        self.entries.as_mut().swap(a.0.into(), b.0.into());
    }

    /// Whether each physical block appears once, and no data lies on a retired one.
    pub fn is_consistent(&self, scratch: &mut [u8; 512]) -> bool {
        scratch.fill(0);
        self.slots().all(|slot| {
            let Physical(block) = self[slot].physical();
            let (byte, bit) = (&mut scratch[usize::from(block / 8)], 1 << (block % 8));
            let first = *byte & bit == 0;
            *byte |= bit;
            first && block < self.extent.slots && !(self.holds_data(slot) && self[slot].is_retired())
        })
    }
}

impl<G: Geometry> Index<Slot> for Table<G> {
    type Output = MapEntry;

    fn index(&self, slot: Slot) -> &MapEntry {
        &self.entries.as_ref()[usize::from(slot.0)]
    }
}

impl<G: Geometry> IndexMut<Slot> for Table<G> {
    fn index_mut(&mut self, slot: Slot) -> &mut MapEntry {
        &mut self.entries.as_mut()[usize::from(slot.0)]
    }
}
