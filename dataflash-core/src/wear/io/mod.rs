//! The guarded flash: its state and the calls that do not write data.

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
/// A chip that has no journal yet is taken to be freshly programmed, with logical offsets equal
/// to physical ones. If other data lies where the spares or the journal belong, the first write gives
/// [`Error::JournalDamaged`].
// The fields stay in this order, with the large table last, so that the others have short offsets.
#[repr(C)]
pub struct DataFlash<B, G: Geometry> {
    chip: Chip<B, G>,
    boot: BootState,
    /// The logical pages that were found to read unsteadily, until the next change moves their blocks.
    torn_pages: Recent,
    /// The other fields match the chip. Cleared for the length of each change, so that after an
    /// error or a dropped future they are read again, just as after a power cut.
    validity: Validity,
    rule: RewriteRule,
    journal: journal::State,
    config: Config,
    table: Table<G>,
}

/// What is known only until the next mount.
#[derive(Clone, Copy)]
struct BootState {
    /// The operations that the user has asked for.
    requested_ops: u32,
    /// The erases that wore a block, and how many of them no record has yet.
    erases: u32,
    unsaved_erases: u32,
    /// The present call has worn a block.
    has_added_wear: bool,
    /// The caller has said that another change follows the present one, and can do the upkeep for both.
    defers_upkeep: bool,
    /// Random numbers: one that stays for the boot, and one that moves on.
    boot_random: u32,
    rng_state: u32,
    /// The operations that may pass before any block can fall due.
    ops_until_refresh_check: u32,
    /// Chip pages erased on their own, which are safe to program.
    erased_pages: Recent,
    /// `maintain` is in use, and these slots wait for it to level them.
    is_maintained: bool,
    worn_slots: Recent,
    /// The slots that this boot is likely to write. The next lease covers their sectors too.
    expected_slots: Recent,
    /// A record has leased for such a slot, so its change may need no record at all.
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
        is_maintained: false,
        worn_slots: Recent::EMPTY,
        expected_slots: Recent::EMPTY,
        has_shared_lease: false,
    };
}

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// The whole chip, with the default [`Config`]. Nothing is sent yet.
    pub const fn new(bus: B, geometry: G) -> Self {
        Self::with_config(bus, geometry, Config::new())
    }

    /// Nothing is sent yet; [`mount`](Self::mount) reports a configuration that does not suit
    /// the chip.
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

    /// The bare chip, for its registers and for sectors outside [`Config::sectors`]. Erasing or
    /// programming the volume's own sectors through it destroys data. Any call on the volume, even one that
    /// only reads, may overwrite the chip's buffers.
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

    /// The bytes left for data. With [`Any`](crate::geometry::Any), mount first.
    pub fn capacity(&self) -> usize {
        Extent::new(self.chip.shape(), self.config.sectors).map_or(0, |extent| extent.capacity() as usize)
    }

    /// Reads any bytes, once. They are what the bus gave: see [`read_confirmed`](Self::read_confirmed).
    pub async fn read(&mut self, offset: u32, data: &mut [u8]) -> Result<(), B> {
        self.read_span(offset, data, Readings::One).await
    }

    /// Reads any bytes twice, and again where the two differ, so that a bit that arrives wrong
    /// once is not believed. Use it for bytes that have no checksum, and that a write depends on.
    ///
    /// A poor contact reads as all FFh or all 00h. Such bytes are proven through the chip's buffer 1, which
    /// takes 0.3 ms for every 88 of them.
    pub async fn read_confirmed(&mut self, offset: u32, data: &mut [u8]) -> Result<(), B> {
        self.read_span(offset, data, Readings::TwoThatAgree(IfBlank::Prove)).await
    }

    /// Whether the volume has been written through this driver. A factory image has not.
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
        // A block that a recent move has vacated may yet be needed. There are always more spares than those.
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

    /// Puts the chip in its deepest sleep. The next call wakes it; nothing is mounted again.
    ///
    /// Its supply may be switched off until then, so the next write waits 5 ms first, or 20 ms on a D part.
    /// Protection that was turned on by command is off after the supply has been.
    pub async fn sleep(&mut self) -> Result<(), B> {
        let deepest = if self.chip.identify().await?.has_byte_writes() {
            PowerDown::UltraDeep
        } else {
            PowerDown::Deep
        };
        self.chip.power_down(deepest).await
    }

    /// Wakes the chip ahead of the next call.
    pub async fn wake(&mut self) -> Result<(), B> {
        self.chip.wake().await
    }

    /// Wear, age, spares and life used.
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

    /// Each block outside the journal: the data blocks in logical order, then the rest.
    pub async fn blocks(&mut self) -> Result<impl Iterator<Item = BlockHealth>, B> {
        self.mount().await?;
        Ok(self.table.slots().map(|slot| self.table.block_health(slot)))
    }

    fn journal(&mut self) -> Journal<'_, B, G> {
        Journal { chip: &mut self.chip, table: &mut self.table, state: &mut self.journal }
    }

    fn locate(&self, offset: u32) -> (Slot, u32) {
        (Slot((offset / self.block_size()) as u16), offset % self.block_size())
    }

    /// The chip's byte offset of a slot's block.
    fn address(&self, slot: Slot) -> u32 {
        self.table.first_page(slot) * self.page_size()
    }

    async fn data_slot(&mut self, block: u32) -> Result<Slot, B> {
        self.mount().await?;
        if block < self.table.extent.data_blocks.into() {
            Ok(Slot(block as u16))
        } else {
            Err(Error::OutOfBounds)
        }
    }

    async fn spare_slot(&mut self, number: u32) -> Result<Option<Slot>, B> {
        self.mount().await?;
        let slot = u32::from(self.table.extent.data_blocks).saturating_add(number);
        Ok((slot < self.table.extent.slots.into()).then_some(Slot(slot as u16)))
    }
}
