//! Reports on the state of the chip.

use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::journal::head::Head;
use crate::map::table::{MAX_AGE, Slot, Table};
use crate::{Block, Part};

/// The state of a volume, from [`DataFlash::health`](crate::DataFlash::health).
///
/// The *age* of a block is the number of page erases and page programs in its sector since the block was last
/// erased. The reported age is never too low, under the conditions that `docs/safety.md` in the repository
/// lists. It is `u32::MAX` if the age is unknown, or has reached 65,024.
///
/// The *wear* of a block is the erase count of its most worn page. It is an estimate, because a power-off
/// loses up to a fifth of the erases that were counted in that boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct Health {
    /// The erase count of the least worn data block or spare.
    pub min_wear: u32,
    /// The erase count of the most worn data block or spare.
    pub max_wear: u32,
    /// The sum of the erase counts of all blocks outside the journal.
    pub total_wear: u32,
    /// The erase count of each journal page. The driver writes these pages in turn, so they wear equally.
    pub journal_wear: u32,
    /// The higher of `max_wear` and `journal_wear`, as a percentage of the rated endurance.
    pub life_used_percent: u32,
    /// The age of the oldest block that holds data.
    pub oldest_age: u32,
    /// The rewrite limit that the driver keeps.
    pub rewrite_limit: u32,
    /// The limit that was in force at the last write, or `None` for a chip that has no journal.
    pub recorded_limit: Option<u32>,
    /// The spare blocks left. At zero, the volume is read-only.
    pub spare_blocks: u32,
    /// The number of blocks that have failed, including blocks of the journal. The driver skips a single
    /// journal page that fails, and does not count it here.
    pub retired_blocks: u32,
}

/// What a physical block is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum BlockRole {
    /// The block holds the logical block with this number.
    Data(u32),
    /// The block holds no data. The driver can move data to it.
    Spare,
    /// The block has failed, and the driver does not move data to it.
    Retired,
}

/// One physical block, from [`DataFlash::blocks`](crate::DataFlash::blocks).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct BlockHealth {
    /// The number of the block on the chip.
    pub block: Block,
    /// What the block is used for.
    pub role: BlockRole,
    /// How often the block has been erased.
    pub wear: u32,
    /// The number of operations in the block's sector since the block was last erased.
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
