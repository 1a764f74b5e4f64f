//! The journal's position in its ring of pages.

use super::layout::{self, COPIES};
use crate::geometry::BLOCK_PAGES;
use crate::map::extent::Extent;
use crate::map::table::Slot;

const BLOCK: u16 = BLOCK_PAGES as u16;
const UNUSED: u8 = 0xFF;

/// The two slots that a move swapped. The retirement of a spare names the same slot twice.
pub type MapChange = Option<[Slot; 2]>;

/// What the newest record says of the journal itself.
#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub index: u16,
    pub sequence: u32,
    pub crc: u32,
    /// The CRC of the previous record. It exposes a torn record that an earlier boot ignored, and that now
    /// reads correctly.
    pub previous_crc: u32,
    /// The dead blocks of the journal. A block is dead if one of its pages failed so badly that a reader
    /// cannot recognise it.
    pub dead: [u8; 4],
    /// The changes that this record and the two before it made, newest first.
    pub recent: [MapChange; COPIES],
}

impl Head {
    /// A placeholder until the first mount.
    pub const ZERO: Self =
        Self { index: 0, sequence: 0, crc: 0, previous_crc: 0, dead: [0; 4], recent: [None; COPIES] };

    /// The state before the first record.
    pub const fn before_first(extent: &Extent) -> Self {
        Self {
            index: extent.journal_pages().wrapping_sub(1),
            sequence: u32::MAX,
            dead: [UNUSED; 4],
            ..Self::ZERO
        }
    }

    pub const fn exists(&self) -> bool {
        self.sequence != u32::MAX
    }

    /// Whether the pages after the head have never been written.
    pub const fn on_first_lap(&self) -> bool {
        self.sequence <= self.index as u32
    }

    pub fn is_dead(&self, index: u16) -> bool {
        self.dead.iter().any(|&block| u16::from(block) == index / BLOCK)
    }

    pub fn dead_blocks(&self) -> usize {
        self.dead.iter().filter(|&&block| block != UNUSED).count()
    }

    /// The number of pages that are not dead, and hold no record that the map depends on.
    pub fn free_pages(&self, extent: &Extent) -> u16 {
        let taken = self.dead_blocks() as u16 * BLOCK + layout::needed(extent) as u16;
        extent.journal_pages().saturating_sub(taken)
    }

    /// The next usable page.
    pub fn after(&self, index: u16, extent: &Extent) -> u16 {
        self.step(index, 1, extent)
    }

    /// The usable page before.
    pub fn before(&self, index: u16, extent: &Extent) -> u16 {
        self.step(index, extent.journal_pages() - 1, extent)
    }

    fn step(&self, mut index: u16, by: u16, extent: &Extent) -> u16 {
        // The loop is bounded, because a record from the chip could name every block as dead.
        for _ in 0..extent.journal_pages() {
            index = (index + by) % extent.journal_pages();
            if !self.is_dead(index) {
                break;
            }
        }
        index
    }

    /// The first usable page of a later block.
    pub fn after_block(&self, index: u16, extent: &Extent) -> u16 {
        self.after(index | (BLOCK - 1), extent)
    }

    /// Turns this head into the head of the next record, which is the first to hold `change`.
    pub fn advance(&mut self, change: MapChange, extent: &Extent) {
        self.index = self.after(self.index, extent);
        self.sequence = self.sequence.wrapping_add(1);
        self.previous_crc = self.crc;
        self.recent = [change, self.recent[0], self.recent[1]];
    }

    /// Marks the head's block as dead, unless too few blocks would be left.
    pub fn abandon_block(&mut self, extent: &Extent) {
        if self.dead_blocks() < usize::from(extent.journal_blocks / 2)
            && let Some(free) = self.dead.iter_mut().find(|block| **block == UNUSED)
        {
            *free = (self.index / BLOCK) as u8;
        }
    }

    /// Puts the dead block that contains journal page `index` back to use.
    pub fn revive_block(&mut self, index: u16) {
        self.dead = self.dead.map(|block| if u16::from(block) == index / BLOCK { UNUSED } else { block });
    }

    /// The erases of a page of the journal.
    pub fn wear(&self, extent: &Extent) -> u32 {
        let dead_pages = self.dead_blocks() as u32 * BLOCK_PAGES;
        self.sequence
            .wrapping_add(1)
            .div_ceil(u32::from(extent.journal_pages()).saturating_sub(dead_pages).max(1))
    }

    /// Whether one of the recent changes is to this slot.
    pub fn is_recently_changed(&self, slot: Slot) -> bool {
        self.recent.iter().any(|change| change.is_some_and(|[a, b]| a == slot || b == slot))
    }

    /// Whether the slot's place is not yet in [`COPIES`] records.
    pub fn is_unconfirmed(&self, slot: Slot) -> bool {
        self.recent[..COPIES - 1].iter().any(|change| change.is_some_and(|[a, b]| a == slot || b == slot))
    }
}
