//! Reports on the state of the chip.

use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::journal::head::Head;
use crate::map::table::{MAX_AGE, Slot, Table};
use crate::{Block, Part};

/// The state of a volume, from [`DataFlash::health`](crate::DataFlash::health).
///
/// Ages are upper bounds within the design page's assumptions, and `u32::MAX` from 65,024 on or when
/// unknown. Wear is that of a block's most worn page,
/// and an estimate: a power-off forgets up to a fifth of that boot's erases.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Health {
    /// The erases of the least worn block in use.
    pub min_wear: u32,
    /// The erases of the most worn block in use.
    pub max_wear: u32,
    /// The erases of all blocks outside the journal.
    pub total_wear: u32,
    /// The erases of a journal page.
    pub journal_wear: u32,
    /// The higher of `max_wear` and `journal_wear`, against the rated endurance.
    pub life_used_percent: u32,
    /// The operations that the oldest data has seen in its sector.
    pub oldest_age: u32,
    /// The rewrite limit that is being kept.
    pub rewrite_limit: u32,
    /// The limit that was in force at the last write, or `None` for a chip that has no journal.
    pub recorded_limit: Option<u32>,
    /// The spare blocks left. At zero, the volume is read-only.
    pub spare_blocks: u32,
    /// The blocks that failed, those of the journal included. A journal page that fails is skipped,
    /// and does not count.
    pub retired_blocks: u32,
}

/// What a physical block is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum BlockRole {
    /// It holds this logical block.
    Data(u32),
    /// It waits for the next move.
    Spare,
    /// It failed.
    Retired,
}

/// One physical block, from [`DataFlash::blocks`](crate::DataFlash::blocks).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct BlockHealth {
    /// Its number on the chip.
    pub block: Block,
    /// What it is used for.
    pub role: BlockRole,
    /// Its erases.
    pub wear: u32,
    /// The operations in its sector since its last erase.
    pub age: u32,
}

impl<G: Geometry> Table<G> {
    pub(crate) fn block_health(&self, slot: Slot) -> BlockHealth {
        let role = if self.holds_data(slot) {
            BlockRole::Data(slot.0.into())
        } else if self[slot].is_retired() {
            BlockRole::Retired
        } else {
            BlockRole::Spare
        };
        let block = Block(self.first_page(slot) / BLOCK_PAGES);
        let age = Some(self.age(slot)).filter(|&age| age < MAX_AGE).unwrap_or(u32::MAX);
        BlockHealth { block, role, wear: self[slot].wear(), age }
    }

    pub(crate) fn health(&self, head: &Head, part: Part, limit: u32, recorded_limit: u16) -> Health {
        let dead = head.dead_blocks() as u32;
        let mut health = Health {
            min_wear: u32::MAX,
            max_wear: 0,
            total_wear: 0,
            journal_wear: head.wear(&self.extent),
            life_used_percent: 0,
            oldest_age: 0,
            rewrite_limit: limit,
            recorded_limit: head.exists().then_some(recorded_limit.into()),
            spare_blocks: 0,
            retired_blocks: dead,
        };
        for block in self.slots().map(|slot| self.block_health(slot)) {
            health.total_wear += block.wear;
            match block.role {
                BlockRole::Data(_) => health.oldest_age = health.oldest_age.max(block.age),
                BlockRole::Spare => health.spare_blocks += 1,
                BlockRole::Retired => {
                    health.retired_blocks += 1;
                    continue;
                }
            }
            health.min_wear = health.min_wear.min(block.wear);
            health.max_wear = health.max_wear.max(block.wear);
        }
        health.life_used_percent = health.max_wear.max(health.journal_wear) / (part.endurance() / 100);
        health
    }
}
