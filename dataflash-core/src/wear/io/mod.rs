//! The `DataFlash` type: its state, and the calls that do not write.
//!
//! A write passes through these modules. It starts in `write`, and `change` begins the change. Before each
//! erase or program, `leases` counts the operations and `counting` counts the wear. `failures` repeats a step
//! that fails. If that does not help, `moves` and `copy` put the data in a spare. `upkeep` ends the change.

mod change;
mod copy;
mod counting;
mod failures;
mod format;
mod idle;
mod leases;
mod lend;
mod mount;
mod moves;
mod nor_flash;
mod purge;
mod torn;
mod upkeep;
mod write;

// This module comes last, so that rustdoc lists its methods after those for firmware.
mod extension;

pub use nor_flash::Bytes;

use super::chip::{Bus, CHUNK, Cells, Check, Chip, IfBlank, Outcome, PageRun, Readings, TRIES};
use super::journal::Journal;
use super::{NorFlash, ReadNorFlash, Result, bisync};
use crate::error::check_span;
use crate::geometry::{BLOCK_PAGES, Geometry};
use crate::journal;
use crate::map::extent::Extent;
use crate::map::table::{Slot, Table};
use crate::validity::Validity;
use crate::wear::plan::RewriteRule;
use crate::wear::recent::Recent;
use crate::{BlockHealth, Config, Error, Health, PowerDown};

/// An AT45 as a `NorFlash` that keeps the rewrite rule, levels wear and retires failing blocks.
///
/// - Offsets are logical. Writes take whole pages, and erases whole blocks of eight pages.
/// - When a call returns, its data is verified and durable.
/// - A power cut, a restart of the chip, an error or a dropped future can only affect the bytes
///   that the interrupted call was changing. The next call recovers, and may simply repeat it.
///
/// If the chip has no journal yet, the driver treats it as a factory image, whose logical offsets equal its
/// physical offsets. If other data lies where the spares or the journal belong, the first write gives
/// [`Error::JournalDamaged`].
// `repr(C)` keeps the large table last. The other fields then have small offsets, which need less code.
#[repr(C)]
pub struct DataFlash<B, G: Geometry> {
    chip: Chip<B, G>,
    boot: BootState,
    /// The logical pages that were found to be torn. The next change moves their blocks, and empties this
    /// list.
    torn_pages: Recent,
    /// Whether the other fields match the chip. If they may not, the next call mounts again.
    validity: Validity,
    rule: RewriteRule,
    journal: journal::State,
    config: Config,
    table: Table<G>,
}

/// The counters and hints that start again at each mount.
#[derive(Clone, Copy)]
struct BootState {
    /// The operations that the firmware has asked for.
    requested_ops: u32,
    /// The block erases of this boot, including those that sampling left out of the wear. An erase of a
    /// single page is included if it stands for an erase of its block.
    erases: u32,
    /// How many of those erases were added to the wear, and are not yet saved in a journal record.
    unsaved_erases: u32,
    /// A block has been erased since the last upkeep, so levelling may be needed.
    has_added_wear: bool,
    /// The caller has said that another change follows the present one, and can do the upkeep for both.
    defers_upkeep: bool,
    /// A random number that stays the same for the whole boot.
    boot_random: u32,
    /// The state of the random number generator that samples the wear.
    rng_state: u32,
    /// No block can become due within this many operations, so the driver need not search the map until then.
    ops_until_refresh_check: u32,
    /// The physical pages that were last erased singly. They cannot be torn, so they are safe to program.
    erased_pages: Recent,
    /// The firmware has called `maintain` in this boot.
    has_called_maintain: bool,
    /// The slots whose blocks need levelling, which writes have left to `maintain`.
    worn_slots: Recent,
    /// The slots that this boot is likely to write. The next lease covers their sectors too.
    expected_slots: Recent,
    /// A journal record has leased operations for one of the expected slots. A write to that slot may thus
    /// happen without any further record, and no record would save its wear.
    has_shared_lease: bool,
}

impl BootState {
    const NEW: Self = Self {
        requested_ops: 0,
        erases: 0,
        unsaved_erases: 0,
        has_added_wear: false,
        defers_upkeep: false,
        boot_random: 0,
        rng_state: 0,
        ops_until_refresh_check: 0,
        erased_pages: Recent::EMPTY,
        has_called_maintain: false,
        worn_slots: Recent::EMPTY,
        expected_slots: Recent::EMPTY,
        has_shared_lease: false,
    };
}

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Creates a driver for the whole chip, with the default [`Config`]. This does not use the bus.
    pub const fn new(bus: B, geometry: G) -> Self {
        Self::with_config(bus, geometry, Config::new())
    }

    /// Creates a driver with the given configuration. This does not use the bus, so it is
    /// [`mount`](Self::mount) that reports a configuration that does not suit the chip.
    pub const fn with_config(bus: B, geometry: G, config: Config) -> Self {
        Self {
            chip: Chip::build(bus, geometry, config.named_part()),
            config,
            table: Table::EMPTY,
            rule: RewriteRule::NONE,
            journal: journal::State::EMPTY,
            boot: BootState::NEW,
            torn_pages: Recent::EMPTY,
            validity: Validity::LOST,
        }
    }

    /// Gives back the bus. There is nothing to flush.
    pub fn release(self) -> B {
        self.chip.release()
    }

    /// Returns the bare chip, so that you can reach its registers and the sectors outside
    /// [`Config::sectors`].
    ///
    /// Erasing or programming the volume's own sectors through the chip destroys data. Any call on the
    /// volume, even one that only reads, may overwrite the chip's buffers.
    pub fn chip(&mut self) -> &mut Chip<B, G> {
        &mut self.chip
    }

    /// The bytes in a page. With [`Any`](crate::geometry::Any), mount first.
    pub fn page_size(&self) -> u32 {
        self.chip.page_size()
    }

    /// The bytes in an erase block. With [`Any`](crate::geometry::Any), mount first.
    pub fn block_size(&self) -> u32 {
        self.page_size() * BLOCK_PAGES
    }

    /// The number of bytes that the volume can store. With [`Any`](crate::geometry::Any), mount first.
    pub fn capacity(&self) -> usize {
        Extent::new(self.chip.shape(), self.config.sectors).map_or(0, |extent| extent.capacity() as usize)
    }

    /// Reads bytes at any offset. The driver reads them once, so it does not notice an error on the bus. Use
    /// [`read_confirmed`](Self::read_confirmed) to detect such errors.
    pub async fn read(&mut self, offset: u32, data: &mut [u8]) -> Result<(), B> {
        self.read_span(offset, data, Readings::One).await
    }

    /// Reads bytes at any offset until two readings agree, so that one misread bit does no harm. Use it for
    /// bytes that have no checksum, and that a write depends on.
    ///
    /// An open contact reads as all FFh or all 00h. The driver therefore checks such bytes through the chip's
    /// buffer 1, which takes 0.3 ms for every 88 bytes.
    pub async fn read_confirmed(&mut self, offset: u32, data: &mut [u8]) -> Result<(), B> {
        self.read_span(offset, data, Readings::TwoThatAgree(IfBlank::Prove)).await
    }

    /// Whether this driver has ever written to the volume. The answer is false for a factory image.
    pub async fn has_journal(&mut self) -> Result<bool, B> {
        self.mount().await?;
        Ok(self.journal.head.exists())
    }

    pub(super) fn configured_sectors(&self) -> Option<(u8, u8)> {
        self.config.sectors
    }

    async fn read_span(&mut self, mut offset: u32, mut data: &mut [u8], readings: Readings) -> Result<(), B> {
        self.mount().await?;
        check_span(offset, data.len(), self.table.extent.capacity(), 1)?;
        // To check a blank reading, the chip layer writes a marker byte to a buffer. One wrong bit in that
        // command would write to the flash instead, at the *marker page*, so that page must lie in a spare.
        // It must not be the old block of a recent move, because the map points to that block again if
        // records are lost. There is always another spare.
        let mut spares = (self.table.extent.data_blocks..self.table.extent.slots).map(Slot);
        if let Some(spare) = spares.find(|&slot| !self.journal.head.is_recently_changed(slot)) {
            self.chip.set_marker_page(self.table.first_page(spare));
        }
        while !data.is_empty() {
            let (slot, within) = self.locate(offset);
            let unit = if self.torn_pages.newest().is_some() { self.page_size() } else { self.block_size() };
            let len = data.len().min((unit - within % unit) as usize);
            let ((chunk, rest), address) = (data.split_at_mut(len), self.address(slot) + within);
            if self.is_torn(offset) {
                self.chip.read_unsteady(IfBlank::Prove, address, chunk).await?;
            } else {
                self.chip.read_as(readings, address, chunk).await?;
            }
            (offset, data) = (offset + len as u32, rest);
        }
        Ok(())
    }

    /// Puts the chip in its deepest sleep. The next call wakes the chip, and does not have to mount again.
    ///
    /// You may switch the chip's supply off while it sleeps. The next write therefore first waits for 5 ms,
    /// or for 20 ms on a D part. Switching the supply off also ends any protection that was turned on by
    /// command.
    pub async fn sleep(&mut self) -> Result<(), B> {
        let deepest = if self.chip.identify().await?.has_byte_writes() {
            PowerDown::UltraDeep
        } else {
            PowerDown::Deep
        };
        self.chip.power_down(deepest).await
    }

    /// Wakes the chip now, so that the next call does not have to.
    pub async fn wake(&mut self) -> Result<(), B> {
        self.chip.wake().await
    }

    /// Reports the wear, the age of the oldest data, the spares that are left and the share of the chip's
    /// life that is used.
    pub async fn health(&mut self) -> Result<Health, B> {
        self.mount().await?;
        let health = self.table.health(
            &self.journal.head,
            self.chip.part(),
            self.rule.limit,
            self.journal.recorded_limit,
        );
        Ok(if self.journal.is_worn_out { Health { spare_blocks: 0, ..health } } else { health })
    }

    /// Reports on each block outside the journal. The data blocks come first, in logical order, and then the
    /// spare and retired blocks.
    pub async fn blocks(&mut self) -> Result<impl Iterator<Item = BlockHealth>, B> {
        self.mount().await?;
        Ok(self.table.slots().map(|slot| self.table.block_health(slot)))
    }

    fn journal(&mut self) -> Journal<'_, B, G> {
        Journal { chip: &mut self.chip, table: &mut self.table, state: &mut self.journal }
    }

    /// Splits a logical offset into the slot of its block and the offset within that block.
    fn locate(&self, offset: u32) -> (Slot, u32) {
        (Slot((offset / self.block_size()) as u16), offset % self.block_size())
    }

    /// The byte offset on the chip at which the block of `slot` starts.
    fn address(&self, slot: Slot) -> u32 {
        self.table.first_page(slot) * self.page_size()
    }

    /// The slot of the logical block with this number.
    async fn data_slot(&mut self, block: u32) -> Result<Slot, B> {
        self.mount().await?;
        if block < self.table.extent.data_blocks.into() {
            Ok(Slot(block as u16))
        } else {
            Err(Error::OutOfBounds)
        }
    }

    /// The slot of the spare or retired block with this number, counted from zero.
    async fn spare_slot(&mut self, number: u32) -> Result<Option<Slot>, B> {
        self.mount().await?;
        let slot = u32::from(self.table.extent.data_blocks).saturating_add(number);
        Ok((slot < self.table.extent.slots.into()).then_some(Slot(slot as u16)))
    }
}
