//! The decisions of the wear layer: which block moves next, which spare it moves to, and how large a lease
//! is. Nothing here does I/O.

use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::journal::head::Head;
use crate::journal::layout;
use crate::map::entry::TICK;
use crate::map::extent::{Extent, Physical};
use crate::map::table::{Slot, Table};

/// The most operations that one step of a change takes. The largest steps erase and fill a block, or erase
/// and program eight single pages.
pub const MAX_STEP_OPS: u32 = 16;

/// The operations of a block erase that had to be repeated: two erases, and one page program between them.
const LONGEST_ERASE: u32 = 2 * BLOCK_PAGES + 1;

/// A block is levelled when it has this many more erases than the least worn block.
const WEAR_GAP: u32 = 256;

/// The lowest rewrite limit that the driver accepts on any part.
const LOWEST_LIMIT: u32 = 4096;
/// The rewrite limit must also be at least this number times the blocks in a sector.
const MIN_LIMIT_PER_BLOCK: u32 = 128;
/// The most operations that may be leased in one *rotation*, which is the run of records that saves the whole
/// map once. A block's *stamp* is the clock at its last erase. A stamp has only 13 bits, so the journal must
/// save it again long before the clock wraps round.
const LEASED_IN_A_ROTATION: u32 = 32_768;

/// When a block needs levelling, the driver tries to level it after each of this many erases. If power cuts
/// interrupt all of those tries, [`may_retry_levelling`] decides.
const LEVELLING_TRIES: u32 = 4;
/// In a boot that calls `maintain`, a write levels a block only after this many further erases. That gives
/// `maintain` the time to level the block first.
pub const ERASES_LEFT_TO_MAINTAIN: u32 = 16;
/// A boot counts as long once the firmware has asked for this many operations.
const LONG_BOOT: u32 = 256;
/// One in this many short boots tries again to level a block whose earlier tries were interrupted.
const SHORT_BOOT_ODDS: u32 = 16;
/// The erases that no record has saved may be at most the boot's erases divided by this number. A power-off
/// loses the unsaved erases.
const FORGETTABLE_ERASES: u32 = 5;
/// The operations that one journal record leases for the files, the store and the log together.
pub const SHARED_LEASES: u32 = 3 * MAX_STEP_OPS;
/// A boot that writes very little counts only one in this many erases. Each counted erase then adds this
/// number to the wear.
const SAMPLING_ODDS: u32 = 8;
/// The count of requested operations stops here, so that it cannot overflow.
pub const MAX_REQUESTED_OPS: u32 = u32::MAX / 4;

/// The ages and lease sizes that follow from a rewrite limit.
#[derive(Clone, Copy, Debug)]
pub struct RewriteRule {
    pub limit: u32,
    /// From this age on, a block is due. After a change, the driver refreshes one due block for each block
    /// that was changed.
    pub due: u32,
    /// From this age on, a block is overdue. The driver writes nothing else until it has refreshed the block.
    pub overdue: u32,
    pub max_lease: u16,
    /// The largest lease in the sector that holds both data blocks and the journal.
    journal_sector_lease: u16,
}

impl RewriteRule {
    pub const NONE: Self = Self { limit: 0, due: 0, overdue: 0, max_lease: 0, journal_sector_lease: 0 };

    /// The lowest rewrite limit that the driver can keep. With a lower limit, the operations that refresh a
    /// sector would make the same sector due again.
    pub const fn min_limit(extent: &Extent) -> u32 {
        let floor = MIN_LIMIT_PER_BLOCK * extent.sector_blocks();
        if floor < LOWEST_LIMIT { LOWEST_LIMIT } else { floor }
    }

    /// Computes the thresholds. "Why the rule holds" in `docs/internals/design.md` explains each margin.
    pub fn new(limit: u32, extent: &Extent) -> Self {
        let blocks = extent.sector_blocks();
        let (lost_lease, interrupted_moves) = (limit / 20, limit / 32);
        let max_lease = lost_lease.min(LEASED_IN_A_ROTATION / layout::rotation(extent));
        let overdue = limit - lost_lease - interrupted_moves - (2 * LONGEST_ERASE + BLOCK_PAGES) * blocks;
        // Journal pages age too, and each is rewritten once in a lap. Each lease writes one record, so the
        // leases of a whole lap must add up to less than the limit. Writing the record itself is allowed 4 of
        // the operations in `per_record`.
        let per_record = (limit - limit / 8) / u32::from(extent.journal_pages());
        Self {
            limit,
            due: overdue - lost_lease - (MAX_STEP_OPS - 2) * blocks,
            overdue,
            max_lease: max_lease as u16,
            journal_sector_lease: per_record.saturating_sub(4).min(max_lease) as u16,
        }
    }

    /// The age from which `maintain` refreshes a block. It is lower than `due`.
    pub const fn idle_due(&self) -> u32 {
        self.due - self.limit / 8
    }

    /// The size of the next lease for the sector of `block`. `requested_ops` is the number of operations that
    /// the firmware has asked for since the mount.
    ///
    /// The next boot counts the whole lease as used. A lease therefore starts small, and grows with
    /// `requested_ops`.
    pub fn lease(&self, extent: &Extent, block: Physical, requested_ops: u32) -> u32 {
        let shared = extent.sector_of(block) == extent.sector_of(Physical(extent.slots));
        let most = if shared { self.journal_sector_lease } else { self.max_lease };
        requested_ops.saturating_mul(2).next_multiple_of(TICK).min(most.into()).max(MAX_STEP_OPS)
    }
}

/// How often the data of a move changes. This decides which spare suits the data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Temperature {
    /// The firmware is rewriting the data, so it gets the least worn spare.
    Hot,
    /// The data rarely changes, so it gets the most worn spare, which can then rest. A spare that will soon
    /// need a refresh comes first, because the move erases it anyway.
    Cold,
}

/// What levelling asks the driver to do about a block that the firmware has erased.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Levelling {
    Nothing,
    /// The block needs levelling, but `maintain` can do that later.
    Later,
    /// Move the block's data to the least worn spare.
    MoveToSpare,
    /// All spares are well worn too. Move the data out of this little-worn block, so that it becomes a spare.
    Evict(Slot),
}

/// The block that most needs a refresh, if there is one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refresh {
    Overdue(Slot),
    Due(Slot),
    /// No block can become due within this many operations.
    NotFor(u32),
}

impl<G: Geometry> Table<G> {
    /// Finds the oldest block whose age has reached `due`.
    pub fn next_refresh(&self, rule: &RewriteRule, due: u32) -> Refresh {
        // A refresh turns an old block into an old spare. A later move will probably erase that spare anyway,
        // so a spare becomes due later than a data block.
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

    /// Chooses the spare for a move.
    ///
    /// The spare that has just `failed` is the last choice. Cold data also avoids a spare that a recent move
    /// has freed, because the driver must write more journal records before it may erase that spare.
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
            // Hot data does not avoid a spare that was freed recently, because levelling may have freed that
            // spare for this same data.
            let costly = temperature == Temperature::Cold && head.is_unconfirmed(slot);
            u32::from(failed == Some(slot)) << 25 | u32::from(costly) << 24 | rank
        })
        .map(|(slot, _)| slot)
    }

    /// Chooses the retired block to test again when there is no spare. Returns `None` if a data block is
    /// overdue, because the tests would age that block further.
    pub fn next_to_retry(&self, rule: &RewriteRule) -> Option<Slot> {
        let data = self.extent.data_blocks;
        if (0..data).any(|slot| self.age(Slot(slot)) >= rule.overdue) {
            return None;
        }
        // Each test resets a block's age, so the oldest block has waited longest for a test.
        lowest(&mut (data..self.extent.slots).map(Slot), &|slot| !self.age(slot)).map(|(slot, _)| slot)
    }

    /// Returns the least worn data block, if every spare is far more worn. Moving its data gives a
    /// little-worn spare.
    pub fn next_eviction(&self) -> Option<Slot> {
        let (coldest, least) = self.least_worn_data();
        self.spares().all(|spare| self[spare].wear() > least + WEAR_GAP / 2).then_some(coldest)
    }

    /// Decides whether the block in `slot` needs levelling.
    ///
    /// The driver first lets `grace` further erases pass. It then asks for a move after each of the next
    /// [`LEVELLING_TRIES`] erases. After those, it asks only if `may_retry_levelling` is true. The reason is
    /// that a device may lose power during the move in every boot, and would then never reach its next write.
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

/// Returns the slot with the lowest key, and that key. `min_by_key` would be compiled again for each caller,
/// which costs flash.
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

/// Returns the pseudo-random number that follows `random`.
pub const fn next_random(random: u32) -> u32 {
    (random ^ random >> 15).wrapping_add(1).wrapping_mul(0x9E37_79B1)
}

/// Whether this boot has run for so long that it probably has time for upkeep.
pub const fn is_long_boot(requested_ops: u32) -> bool {
    requested_ops >= LONG_BOOT
}

/// Whether this boot may try levelling that power cuts interrupted in earlier boots. Every long boot may, and
/// so may a random few of the short boots.
pub const fn may_retry_levelling(requested_ops: u32, boot_random: u32) -> bool {
    is_long_boot(requested_ops) || boot_random < u32::MAX / SHORT_BOOT_ODDS
}

/// Returns what one erase adds to its block's wear, in a boot that counts only a random sample of its erases.
pub const fn sampled_erases(random: u32) -> u32 {
    if random < u32::MAX / SAMPLING_ODDS { SAMPLING_ODDS } else { 0 }
}

/// Whether so many erases are unsaved that the driver must write a journal record just to save the wear.
///
/// The threshold grows with the `erases` of this boot. A device that erases once in each boot thus saves
/// every erase, and a device that erases all day writes few extra records.
pub const fn must_save_wear(unsaved_erases: u32, erases: u32) -> bool {
    unsaved_erases > erases / FORGETTABLE_ERASES
}
