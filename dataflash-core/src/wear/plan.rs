//! Which block moves next, where to, and how much to lease.

use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::journal::head::Head;
use crate::journal::layout;
use crate::map::entry::TICK;
use crate::map::extent::{Extent, Physical};
use crate::map::table::{Slot, Table};

/// The most operations in one step: a block erased and filled, or eight pages replaced.
pub const MAX_STEP_OPS: u32 = 16;

/// The operations of a block erase that had to be repeated, with the program between the two.
const LONGEST_ERASE: u32 = 2 * BLOCK_PAGES + 1;

/// How far a block's wear may run ahead of the least worn one's.
const WEAR_GAP: u32 = 256;

const LOWEST_LIMIT: u32 = 4096;
const LIMIT_FOR_EACH_BLOCK: u32 = 128;
/// A stamp must be saved again long before its 13 bits of ticks wrap.
const LEASED_IN_A_ROTATION: u32 = 32_768;

/// The erases after each of which levelling is tried in any boot.
const LEVELLING_TRIES: u32 = 4;
/// The erases for which levelling is left to `maintain`, in a boot that calls it.
pub const ERASES_LEFT_TO_MAINTAIN: u32 = 16;
/// A boot that has asked for this many operations is a long one.
const LONG_BOOT: u32 = 256;
/// Of the other boots, one in so many tries it.
const SHORT_BOOT_ODDS: u32 = 16;
/// A power-off may forget one in so many of its boot's erases.
const FORGETTABLE_ERASES: u32 = 5;
/// What one record leases for the files, the store and the log together.
pub const SHARED_LEASES: u32 = 3 * MAX_STEP_OPS;
/// A boot that writes very little counts one in so many of its erases, and that one so many times.
const SAMPLING_ODDS: u32 = 8;
/// Demand is not counted beyond this.
pub const MAX_REQUESTED_OPS: u32 = u32::MAX / 4;

/// The thresholds that follow from a rewrite limit.
#[derive(Clone, Copy, Debug)]
pub struct RewriteRule {
    pub limit: u32,
    /// From this age, each call refreshes one block.
    pub due: u32,
    /// From this age, nothing else is written until the block has been refreshed.
    pub overdue: u32,
    pub max_lease: u16,
    /// For the sector that data shares with the journal.
    shared_lease: u16,
}

impl RewriteRule {
    pub const NONE: Self = Self { limit: 0, due: 0, overdue: 0, max_lease: 0, shared_lease: 0 };

    /// Below this, refreshing a sector would itself make it due again.
    pub const fn min_limit(extent: &Extent) -> u32 {
        let floor = LIMIT_FOR_EACH_BLOCK * extent.sector_blocks();
        if floor < LOWEST_LIMIT { LOWEST_LIMIT } else { floor }
    }

    /// `docs/internals/design.md` accounts for each margin.
    pub fn new(limit: u32, extent: &Extent) -> Self {
        let blocks = extent.sector_blocks();
        let (lost_lease, cut_moves) = (limit / 20, limit / 32);
        let max_lease = lost_lease.min(LEASED_IN_A_ROTATION / layout::rotation(extent));
        let overdue = limit - lost_lease - cut_moves - (2 * LONGEST_ERASE + BLOCK_PAGES) * blocks;
        // The journal must go round once within the limit, at one record for each lease.
        let per_record = (limit - limit / 8) / u32::from(extent.journal_pages());
        Self {
            limit,
            due: overdue - lost_lease - (MAX_STEP_OPS - 2) * blocks,
            overdue,
            max_lease: max_lease as u16,
            shared_lease: per_record.saturating_sub(4).min(max_lease) as u16,
        }
    }

    /// The age from which idle time is used for refreshing.
    pub const fn idle_due(&self) -> u32 {
        self.due - self.limit / 8
    }

    /// The lease for the sector of `block`, after `requested_ops` operations were asked for since the
    /// mount. A reboot counts all of it as spent, so it starts small.
    pub fn lease(&self, extent: &Extent, block: Physical, requested_ops: u32) -> u32 {
        let shared = extent.sector_of(block) == extent.sector_of(Physical(extent.slots));
        let most = if shared { self.shared_lease } else { self.max_lease };
        requested_ops.saturating_mul(2).next_multiple_of(TICK).min(most.into()).max(MAX_STEP_OPS)
    }
}

/// What a move carries, which decides the spare that suits it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Temperature {
    /// Data that is being rewritten: it gets the least worn spare.
    Hot,
    /// Data that has lain still: it gives the most worn spare a rest.
    Cold,
}

/// What levelling asks for before a block is erased.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Levelling {
    Nothing,
    /// It is due, but can wait for idle time.
    Later,
    /// Move the block's user to a spare.
    MoveToSpare,
    /// No spare is fresh enough. Free this little-worn block to be the next one.
    Evict(Slot),
}

/// The answer to "what needs refreshing?".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    Overdue(Slot),
    Due(Slot),
    /// Nothing, for at least this many operations.
    NotFor(u32),
}

impl<G: Geometry> Table<G> {
    /// The oldest block that has reached `due`.
    pub fn next_refresh(&self, rule: &RewriteRule, due: u32) -> Refresh {
        // A block that was just vacated is old too. Give the next move time to erase it anyway.
        let grace = MAX_STEP_OPS * self.extent.sector_blocks();
        let (mut ops_until_refresh_check, mut oldest) = (u32::MAX, None);
        for slot in self.slots() {
            let age = self.age(slot);
            let left = (due + if self.holds_data(slot) { 0 } else { grace }).saturating_sub(age);
            ops_until_refresh_check = ops_until_refresh_check.min(left);
            if left == 0 && oldest.is_none_or(|(_, most)| age > most) {
                oldest = Some((slot, age));
            }
        }
        match oldest {
            Some((slot, age)) if age >= rule.overdue => Refresh::Overdue(slot),
            Some((slot, _)) => Refresh::Due(slot),
            None => Refresh::NotFor(ops_until_refresh_check),
        }
    }

    /// The spare to move to. One that was just vacated comes last, as it costs records to reuse.
    /// So does one that has just failed.
    pub fn best_spare(
        &self,
        temperature: Temperature,
        rule: &RewriteRule,
        head: &Head,
        failed: Option<Slot>,
    ) -> Option<Slot> {
        lowest(&mut self.spares(), &|slot| {
            let wear = self[slot].wear();
            let rank = match temperature {
                Temperature::Hot => wear,
                Temperature::Cold if self.age(slot) >= rule.idle_due() => 0,
                Temperature::Cold => (1 << 20) - wear,
            };
            // A freshly evicted block is the very one that hot data is waiting for.
            let costly = temperature == Temperature::Cold && head.is_unconfirmed(slot);
            u32::from(failed == Some(slot)) << 25 | u32::from(costly) << 24 | rank
        })
        .map(|(slot, _)| slot)
    }

    /// The retired block to try again when there is no spare.
    pub fn next_to_retry(&self, rule: &RewriteRule) -> Option<Slot> {
        let data = self.extent.data_blocks;
        if (0..data).any(|slot| self.age(Slot(slot)) >= rule.overdue) {
            return None;
        }
        // The one that has waited longest.
        lowest(&mut (data..self.extent.slots).map(Slot), &|slot| !self.age(slot)).map(|(slot, _)| slot)
    }

    /// The little-worn data block to free, if every spare is far more worn.
    pub fn next_eviction(&self) -> Option<Slot> {
        let (coldest, least) = self.least_worn_data();
        self.spares().all(|spare| self[spare].wear() > least + WEAR_GAP / 2).then_some(coldest)
    }

    /// A move that is cut in one boot may be cut in all, and keep each from its next write. So it gets a
    /// few chances, and then waits for a boot that [has time](has_time). They follow so many erases of `grace`.
    pub fn levelling(&self, slot: Slot, grace: u32, may_retry_levelling: bool) -> Levelling {
        let wear = self[slot].wear();
        let least_spare =
            lowest(&mut self.spares(), &|spare| self[spare].wear()).map_or(wear, |(_, least)| least);
        if wear < WEAR_GAP {
            return Levelling::Nothing;
        }
        match wear.checked_sub(self.least_worn_data().1.min(least_spare) + WEAR_GAP) {
            Some(excess) if excess < grace => Levelling::Later,
            Some(excess) if excess < grace + LEVELLING_TRIES || may_retry_levelling => {
                self.next_eviction().map_or(Levelling::MoveToSpare, Levelling::Evict)
            }
            _ => Levelling::Nothing,
        }
    }

    fn least_worn_data(&self) -> (Slot, u32) {
        lowest(&mut (0..self.extent.data_blocks).map(Slot), &|slot| self[slot].wear()).unwrap_or((Slot(0), 0))
    }
}

/// `min_by_key` would cost its size in flash for each use.
fn lowest(slots: &mut dyn Iterator<Item = Slot>, key: &dyn Fn(Slot) -> u32) -> Option<(Slot, u32)> {
    let mut best = None;
    for slot in slots {
        let key = key(slot);
        if best.is_none_or(|(_, least)| key < least) {
            best = Some((slot, key));
        }
    }
    best
}

/// The next of a row of numbers that look random.
pub const fn next_random(random: u32) -> u32 {
    (random ^ random >> 15).wrapping_add(1).wrapping_mul(0x9E37_79B1)
}

/// Whether a boot has shown that it has time for upkeep.
pub const fn is_long_boot(requested_ops: u32) -> bool {
    requested_ops >= LONG_BOOT
}

/// Whether a boot is taken to have time for levelling that earlier boots did not finish.
pub const fn may_retry_levelling(requested_ops: u32, boot_random: u32) -> bool {
    is_long_boot(requested_ops) || boot_random < u32::MAX / SHORT_BOOT_ODDS
}

/// What one erase adds to its block's wear, in a boot that counts only a sample of them.
pub const fn sampled_erases(random: u32) -> u32 {
    if random < u32::MAX / SAMPLING_ODDS { SAMPLING_ODDS } else { 0 }
}

/// Whether wear is due for a record of its own. A device that erases once in each boot counts every
/// erase, and one that erases all day pays almost nothing.
pub const fn must_save_wear(unsaved_erases: u32, erases: u32) -> bool {
    unsaved_erases > erases / FORGETTABLE_ERASES
}
