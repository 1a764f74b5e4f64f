//! The block map, with each block's wear and age.

use core::ops::{Index, IndexMut};

use crate::geometry::{Geometry, Zero};
use crate::map::extent::{Extent, Physical};

/// A row of the map. The first rows are the user's logical blocks; the rest are spare or retired.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Slot(pub u16);

/// Stamps and stored clocks count in steps of this many operations.
pub const TICK: u32 = 16;
/// They have 13 bits.
pub const TICK_MASK: u16 = 0x1FFF;

/// An age is kept from going far beyond this, where it would wrap round. It is above every limit.
pub const MAX_AGE: u32 = 65_024;

const PHYSICAL: u16 = 0x0FFF;
/// On the chip, this bit means retired. In memory it does so only if the four bits above the block's
/// number are zero, and else says that they name the watched page and not the first blank one.
const MARKED: u16 = 0x2000;
/// One in so many erases of another page makes that one the watched page.
const WATCH_ODDS: u32 = 64;
const UNSAVED: u16 = 0x4000;
const MAX_WEAR: u32 = 0x1_FFFF;

/// Whether a page that is erased on its own becomes the one that stands for its block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Watch {
    ByChance,
    Always,
}

/// All that is known of one physical block, in six bytes. A move swaps two entries.
#[derive(Clone, Copy, Debug)]
pub struct Entry([u16; 3]);

impl Zero for Entry {
    const ZERO: Self = Self([0; 3]);
}

impl Entry {
    pub const SIZE: usize = 6;

    /// The entry of a slot that no record has mentioned.
    pub const fn initial(slot: Slot) -> Self {
        Self([slot.0, UNSAVED, 0])
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let mut entry = Self(core::array::from_fn(|i| u16::from_le_bytes([bytes[2 * i], bytes[2 * i + 1]])));
        entry.mark_saved();
        match (entry.0[1] & MARKED != 0, entry.nibble()) {
            (true, _) => entry.retire(),
            (false, 0) => {}
            (false, watched) => entry.set_nibble(MARKED, watched),
        }
        entry
    }

    fn encode(mut self) -> [u8; Self::SIZE] {
        self.mark_saved();
        if !self.is_retired() {
            self.set_nibble(0, if self.0[1] & MARKED != 0 { self.nibble() } else { 0 });
        }
        let [[a, b], [c, d], [e, f]] = self.0.map(u16::to_le_bytes);
        [a, b, c, d, e, f]
    }

    const fn nibble(self) -> u32 {
        self.0[0] as u32 >> 12
    }

    const fn set_nibble(&mut self, marked: u16, nibble: u32) {
        self.0[0] = self.0[0] & PHYSICAL | (nibble as u16) << 12;
        self.0[1] = self.0[1] & !MARKED | marked;
    }

    pub const fn physical(self) -> Physical {
        Physical(self.0[0] & PHYSICAL)
    }

    /// For a block that was erased since the mount, and so has no torn page: the page from which
    /// on nothing has been written.
    pub const fn blank_from(self) -> Option<u32> {
        if self.0[1] & MARKED == 0 { self.nibble().checked_sub(1) } else { None }
    }

    const fn set_blank_from(&mut self, page: u32) {
        self.set_nibble(0, page + 1);
    }

    /// Forgets that the block was erased since the mount.
    pub const fn distrust(&mut self) {
        if self.blank_from().is_some() {
            self.set_nibble(0, 0);
        }
    }

    /// Notes an erase of one page, and says whether it counts as wear.
    ///
    /// There is no room to count for each page. So the erases of one page stand for the block, and the
    /// more often a page is erased, the likelier it is to be that one.
    pub const fn watches_page(&mut self, index: u32, dice: u32) -> bool {
        let counts = self.0[1] & MARKED == 0 || self.is_watching(index);
        if counts || dice < u32::MAX / WATCH_ODDS {
            self.set_nibble(MARKED, index + 1);
            self.0[1] |= UNSAVED;
        }
        counts
    }

    pub const fn is_watching(self, index: u32) -> bool {
        self.0[1] & MARKED != 0 && self.nibble() == index + 1
    }

    /// Says whether a page was being watched.
    pub const fn stop_watching(&mut self) -> bool {
        let was = self.0[1] & MARKED != 0 && self.nibble() != 0;
        if was {
            self.set_nibble(0, 0);
        }
        was
    }

    /// Notes that the pages before `end` may now hold data.
    pub fn mark_written(&mut self, end: u32) {
        if let Some(blank) = self.blank_from() {
            self.set_blank_from(blank.max(end));
        }
    }

    pub const fn wear(self) -> u32 {
        (self.0[1] as u32 >> 15) << 16 | self.0[2] as u32
    }

    pub fn add_wear(&mut self, erases: u32) {
        let wear = (self.wear() + erases).min(MAX_WEAR);
        self.0[1] |= ((wear >> 16) as u16) << 15 | UNSAVED;
        self.0[2] = wear as u16;
    }

    /// Notes a completed erase that began when the sector's clock read `now`.
    pub const fn stamp(&mut self, now: u32) {
        self.set_stamp(now);
        self.set_blank_from(0);
    }

    const fn set_stamp(&mut self, now: u32) {
        self.0[1] = self.0[1] & !TICK_MASK | (now / TICK) as u16 & TICK_MASK | UNSAVED;
    }

    pub const fn age(self, now: u32) -> u32 {
        now.wrapping_sub((self.0[1] & TICK_MASK) as u32 * TICK) % ((TICK_MASK as u32 + 1) * TICK)
    }

    pub const fn is_retired(self) -> bool {
        self.0[1] & MARKED != 0 && self.nibble() == 0
    }

    pub const fn retire(&mut self) {
        self.set_nibble(MARKED, 0);
    }

    /// The journal does not have this entry as it is now.
    pub const fn is_unsaved(self) -> bool {
        self.0[1] & UNSAVED != 0
    }

    pub const fn mark_saved(&mut self) {
        self.0[1] &= !UNSAVED;
    }
}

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
    entries: G::PerBlock<Entry>,
}

impl<G: Geometry> Table<G> {
    pub const EMPTY: Self = Self { extent: Extent::EMPTY, entries: Zero::ZERO, clocks: Zero::ZERO };

    /// The identity map, with no wear and no age.
    pub fn reset(&mut self) {
        for (slot, entry) in self.entries.as_mut().iter_mut().enumerate() {
            *entry = Entry::initial(Slot(slot as u16));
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

    /// The entries that the journal does not have as they are now.
    pub fn unsaved(&self) -> u32 {
        self.slots().filter(|&slot| self[slot].is_unsaved()).count() as u32
    }

    /// The bytes of an entry. Each is saved long before its age could wrap round from [`MAX_AGE`].
    pub fn encode(&mut self, slot: Slot) -> [u8; Entry::SIZE] {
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
    type Output = Entry;

    fn index(&self, slot: Slot) -> &Entry {
        &self.entries.as_ref()[usize::from(slot.0)]
    }
}

impl<G: Geometry> IndexMut<Slot> for Table<G> {
    fn index_mut(&mut self, slot: Slot) -> &mut Entry {
        &mut self.entries.as_mut()[usize::from(slot.0)]
    }
}
