//! One entry of the map: a physical block with its state, its stamp and its wear.
//!
//! An entry is three 16-bit words, which a journal record stores little-endian:
//!
//! ```text
//!           15       14        13       12   11                  0
//! word 0  | page field                     | physical block       |
//! word 1  | wear 16 | unsaved | marked | stamp, in ticks          |
//! word 2  | wear, bits 15 to 0                                    |
//! ```
//!
//! The marked bit and the page field together hold a [`BlockState`]. They mean different things in RAM and
//! in a record, because a record must not say that a block is erased: a power cut may tear the block later.
//!
//! | State | RAM: marked, page field | Record: marked, page field |
//! |---|---|---|
//! | `Unknown` | 0, 0 | 0, 0 |
//! | `Erased` | 0, first blank page + 1 | 0, 0 |
//! | `Sampled` | 1, sampled page + 1 | 0, sampled page + 1 |
//! | `Retired` | 1, 0 | 1, 0 |
//!
//! The unsaved bit is always zero in a record.

use crate::geometry::Zero;
use crate::map::extent::Physical;

/// Stamps and stored clocks count in steps of this many operations.
pub const TICK: u32 = 16;
/// A count of ticks has 13 bits.
pub const TICK_MASK: u16 = 0x1FFF;

const PHYSICAL: u16 = 0x0FFF;
const PAGE_FIELD_SHIFT: u32 = 12;
const MARKED: u16 = 0x2000;
const UNSAVED: u16 = 0x4000;
const MAX_WEAR: u32 = 0x1_FFFF;
/// When another page than the sampled page is erased, it becomes the sampled page once in this many times.
const RESAMPLING_ODDS: u32 = 64;

/// Decides whether a page that is erased on its own becomes the sampled page of its block.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum PageSampling {
    ByChance,
    Always,
}

/// What the driver knows about the pages of a block. Page numbers count from the start of the block.
#[derive(Clone, Copy)]
enum BlockState {
    /// Any page may hold data or be torn.
    Unknown,
    /// The block was erased since the mount, so no page is torn. The pages from `blank_from` on are unwritten.
    Erased { blank_from: u32 },
    /// Pages are being erased singly, and the erases of `page` count as the wear of the block. As in the
    /// `Unknown` state, any page may hold data or be torn.
    Sampled { page: u32 },
    /// The block has failed.
    Retired,
}

/// All that the driver knows about one physical block, in six bytes. A move swaps two entries.
#[derive(Clone, Copy, Debug)]
pub struct MapEntry([u16; 3]);

impl Zero for MapEntry {
    const ZERO: Self = Self([0; 3]);
}

impl MapEntry {
    pub const SIZE: usize = 6;

    /// The entry of a block that no journal record has mentioned.
    pub const fn initial(block: Physical) -> Self {
        Self([block.0, UNSAVED, 0])
    }

    pub fn decode(bytes: &[u8]) -> Self {
        let mut entry = Self(core::array::from_fn(|i| u16::from_le_bytes([bytes[2 * i], bytes[2 * i + 1]])));
        entry.mark_saved();
        match entry.state_bits() {
            (true, _) => entry.set_state(BlockState::Retired),
            (false, 0) => {}
            (false, field) => entry.set_state(BlockState::Sampled { page: field - 1 }),
        }
        entry
    }

    pub(super) fn encode(mut self) -> [u8; Self::SIZE] {
        self.mark_saved();
        match self.state() {
            BlockState::Unknown | BlockState::Erased { .. } => self.set_state_bits(false, 0),
            BlockState::Sampled { page } => self.set_state_bits(false, page + 1),
            BlockState::Retired => {}
        }
        let [[a, b], [c, d], [e, f]] = self.0.map(u16::to_le_bytes);
        [a, b, c, d, e, f]
    }

    // Inlining lets each caller keep only the test for the state that it asks about.
    #[inline(always)]
    const fn state(self) -> BlockState {
        match self.state_bits() {
            (false, 0) => BlockState::Unknown,
            (false, field) => BlockState::Erased { blank_from: field - 1 },
            (true, 0) => BlockState::Retired,
            (true, field) => BlockState::Sampled { page: field - 1 },
        }
    }

    #[inline(always)]
    const fn set_state(&mut self, state: BlockState) {
        match state {
            BlockState::Unknown => self.set_state_bits(false, 0),
            BlockState::Erased { blank_from } => self.set_state_bits(false, blank_from + 1),
            BlockState::Retired => self.set_state_bits(true, 0),
            BlockState::Sampled { page } => self.set_state_bits(true, page + 1),
        }
    }

    /// The marked bit and the page field.
    const fn state_bits(self) -> (bool, u32) {
        (self.0[1] & MARKED != 0, self.0[0] as u32 >> PAGE_FIELD_SHIFT)
    }

    const fn set_state_bits(&mut self, is_marked: bool, page_field: u32) {
        self.0[0] = self.0[0] & PHYSICAL | (page_field as u16) << PAGE_FIELD_SHIFT;
        self.0[1] = self.0[1] & !MARKED | if is_marked { MARKED } else { 0 };
    }

    pub const fn physical(self) -> Physical {
        Physical(self.0[0] & PHYSICAL)
    }

    /// The page from which the rest of the block is unwritten, if the block was erased since the mount.
    pub const fn blank_from(self) -> Option<u32> {
        match self.state() {
            BlockState::Erased { blank_from } => Some(blank_from),
            _ => None,
        }
    }

    /// Forgets that the block was erased since the mount.
    pub const fn forget_erase(&mut self) {
        if let BlockState::Erased { .. } = self.state() {
            self.set_state(BlockState::Unknown);
        }
    }

    /// Notes an erase of one page, and returns whether the erase counts as wear of the block.
    ///
    /// An entry has no room for the wear of each page, so only the erases of the sampled page count. The more
    /// often a page is erased, the more likely it is to be the sampled page. If `random` is zero, the page always
    /// becomes the sampled page.
    pub const fn note_page_erase(&mut self, index: u32, random: u32) -> bool {
        let counts = match self.state() {
            BlockState::Unknown | BlockState::Erased { .. } => true,
            BlockState::Sampled { page } => page == index,
            BlockState::Retired => return false,
        };
        if counts || random < u32::MAX / RESAMPLING_ODDS {
            self.set_state(BlockState::Sampled { page: index });
            self.0[1] |= UNSAVED;
        }
        counts
    }

    pub const fn is_sampled_page(self, index: u32) -> bool {
        matches!(self.state(), BlockState::Sampled { page } if page == index)
    }

    /// Forgets the sampled page, and returns whether the block had one.
    pub const fn clear_sampled_page(&mut self) -> bool {
        let had_one = matches!(self.state(), BlockState::Sampled { .. });
        if had_one {
            self.set_state(BlockState::Unknown);
        }
        had_one
    }

    /// Notes that the pages before `end` may now hold data.
    pub fn mark_written(&mut self, end: u32) {
        if let BlockState::Erased { blank_from } = self.state() {
            self.set_state(BlockState::Erased { blank_from: blank_from.max(end) });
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

    /// Notes a completed erase that began when the sector's clock read `now`. A retired block becomes a spare again.
    pub const fn stamp(&mut self, now: u32) {
        self.set_stamp(now);
        self.set_state(BlockState::Erased { blank_from: 0 });
    }

    pub(super) const fn set_stamp(&mut self, now: u32) {
        self.0[1] = self.0[1] & !TICK_MASK | (now / TICK) as u16 & TICK_MASK | UNSAVED;
    }

    pub const fn age(self, now: u32) -> u32 {
        now.wrapping_sub((self.0[1] & TICK_MASK) as u32 * TICK) % ((TICK_MASK as u32 + 1) * TICK)
    }

    pub const fn is_retired(self) -> bool {
        matches!(self.state(), BlockState::Retired)
    }

    pub const fn retire(&mut self) {
        self.set_state(BlockState::Retired);
    }

    /// Whether the entry has changed since a journal record last saved it.
    pub const fn is_unsaved(self) -> bool {
        self.0[1] & UNSAVED != 0
    }

    pub const fn mark_saved(&mut self) {
        self.0[1] &= !UNSAVED;
    }
}
