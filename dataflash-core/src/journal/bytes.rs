//! Encoding and decoding a journal record. `layout` has the diagram of its bytes.

use crc::CRC_32_ISO_HDLC;

use super::label::{self, Label, RECORD_MAGIC, VERSION, VERSION_WITH_JOB, u16_at, u32_at};
use super::layout::{
    CLOCKS_AT, DEAD_AT, EXTRA_SIZE, EXTRAS, EXTRAS_BESIDE_JOB, HEADER_SIZE, JOB_AT, Job, LIMIT_AT, NO_JOB,
    NO_SLOT, PAGE_SIZE_AT, SECTORS_AT, size, slice, slice_at,
};
use super::state::State;
use crate::checksum::extend_crc;
use crate::geometry::Geometry;
use crate::journal::head::Head;
use crate::map::entry::{MapEntry, TICK, TICK_MASK};
use crate::map::table::{Clock, Slot, Table};

/// The writer encodes this many bytes of a record at a time. That saves stack in the driver's deepest call.
pub const PIECE: usize = 128;
/// The CRC of any bytes that end with their own correct CRC.
pub const WHOLE_CRC: u32 = !CRC_32_ISO_HDLC.residue;

/// The slots whose entries a record holds besides its slice.
pub struct ExtraSlots([u16; EXTRAS]);

impl ExtraSlots {
    /// Chooses the slots of the recent map changes, and then slots with unsaved entries. The search for those
    /// starts at `save_first`.
    pub fn choose<G: Geometry>(table: &Table<G>, state: &State, save_first: Slot) -> Self {
        let (slots, head) = (table.extent.slots, &state.head);
        let mut candidates = (0..slots).map(|step| Slot((save_first.0 + step) % slots));
        Self(core::array::from_fn(|extra| {
            let slot = match head.recent.get(extra / 2) {
                Some(change) => change.map(|slots| slots[extra % 2]),
                None if extra >= EXTRAS_BESIDE_JOB && state.has_job() => None,
                None => candidates.find(|&slot| table[slot].is_unsaved() && !head.is_recently_changed(slot)),
            };
            slot.map_or(NO_SLOT, |slot| slot.0)
        }))
    }

    /// Marks all entries of the record with this `sequence` number as saved, once that record is on the chip.
    pub fn note_saved<G: Geometry>(&self, sequence: u32, table: &mut Table<G>) {
        let extras = self.0.iter().filter(|&&slot| slot != NO_SLOT).map(|&slot| Slot(slot));
        extras.chain(slice(&table.extent, sequence)).for_each(|slot| table[slot].mark_saved());
    }
}

/// Encodes the piece that starts at offset `from` of the head's record. `piece` must be filled with FFh.
///
/// Encode the pieces in order, because each call continues the CRC in `state.head`.
pub fn encode<G: Geometry>(
    piece: &mut [u8; PIECE],
    from: usize,
    table: &mut Table<G>,
    state: &mut State,
    extras: &ExtraSlots,
) {
    let (extent, has_job) = (table.extent, state.has_job());
    let head = &mut state.head;
    let mut at = from.wrapping_neg();
    let mut put = |bytes: &[u8]| {
        for &byte in bytes {
            if let Some(place) = piece.get_mut(at) {
                *place = byte;
            }
            at = at.wrapping_add(1);
        }
    };
    let mut magic = RECORD_MAGIC;
    magic[3] = if has_job { VERSION_WITH_JOB } else { VERSION };
    put(&label::encode(magic, head.sequence));
    put(&head.previous_crc.to_le_bytes());
    put(&extent.page_size.to_le_bytes());
    put(&[extent.first_sector, extent.sectors]);
    put(&head.dead);
    put(&state.limit.to_le_bytes());
    for &slot in &extras.0[..if has_job { EXTRAS_BESIDE_JOB } else { EXTRAS }] {
        put(&slot.to_le_bytes());
        put(&if slot == NO_SLOT { [0xFF; MapEntry::SIZE] } else { table.encode(Slot(slot)) });
    }
    if has_job {
        put(&state.job);
    }
    for clock in table.clocks() {
        let ticks = clock.now.wrapping_add(clock.lease + TICK - 1) / TICK;
        put(&(ticks as u16 & TICK_MASK).to_le_bytes());
    }
    for slot in slice(&extent, head.sequence) {
        put(&table.encode(slot));
    }
    let (body, trailer) = piece.split_at_mut(PIECE.min(size(&extent) - 4 - from));
    head.crc = extend_crc(if from == 0 { 0 } else { head.crc }, body);
    trailer.iter_mut().zip(head.crc.to_le_bytes()).for_each(|(place, byte)| *place = byte);
}

/// A record with a valid CRC. Check its version, [`volume`](Self::volume) and [`page_size`](Self::page_size)
/// before you use any other field, because the layout depends on them.
#[derive(Clone, Copy)]
pub struct Record<'a>(&'a [u8]);

impl<'a> Record<'a> {
    pub fn decode(bytes: &'a [u8]) -> Option<Self> {
        (Label::decode(bytes).is_record() && extend_crc(0, bytes) == WHOLE_CRC).then_some(Self(bytes))
    }

    /// Wraps bytes that [`decode`](Self::decode) has already accepted.
    pub const fn checked(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn version(self) -> u8 {
        self.0[3]
    }

    pub fn sequence(self) -> u32 {
        u32_at(self.0, 4)
    }

    pub fn crc(self) -> u32 {
        u32_at(self.0, self.0.len() - 4)
    }

    pub fn previous_crc(self) -> u32 {
        u32_at(self.0, label::SIZE)
    }

    pub fn page_size(self) -> u16 {
        u16_at(self.0, PAGE_SIZE_AT)
    }

    /// The first sector, and one past the last.
    pub fn volume(self) -> (u8, u8) {
        (self.0[SECTORS_AT], self.0[SECTORS_AT].saturating_add(self.0[SECTORS_AT + 1]))
    }

    pub fn limit(self) -> u16 {
        u16_at(self.0, LIMIT_AT)
    }

    pub fn has_job(self) -> bool {
        self.version() == VERSION_WITH_JOB
    }

    pub fn job(self) -> Job {
        self.0[JOB_AT..].first_chunk().filter(|_| self.has_job()).copied().unwrap_or(NO_JOB)
    }

    /// Whether this is the first record of a move, of a retirement, or of the start or the end of a job.
    pub fn has_change(self) -> bool {
        self.extra(0).0 != NO_SLOT
    }

    fn extra(self, index: usize) -> (u16, &'a [u8]) {
        let at = HEADER_SIZE + index * EXTRA_SIZE;
        (u16_at(self.0, at), &self.0[at + 2..at + EXTRA_SIZE])
    }

    /// Resets the map, loads the clocks from this record, and returns the record as the head. `index` is its
    /// journal page.
    pub fn load_as_head<G: Geometry>(self, index: u16, table: &mut Table<G>) -> Head {
        table.reset();
        for (sector, clock) in table.clocks().iter_mut().enumerate() {
            *clock = Clock { now: u32::from(u16_at(self.0, CLOCKS_AT + 2 * sector)) * TICK, lease: 0 };
        }
        let change = |age: usize| {
            let slots = [self.extra(2 * age).0, self.extra(2 * age + 1).0];
            slots.iter().all(|&slot| slot < table.extent.slots).then_some(slots.map(Slot))
        };
        Head {
            index,
            sequence: self.sequence(),
            crc: self.crc(),
            previous_crc: self.previous_crc(),
            dead: u32_at(self.0, DEAD_AT).to_le_bytes(),
            recent: core::array::from_fn(change),
        }
    }

    /// Loads the entries that no newer record has given. Returns `None` if the record names a slot that does
    /// not exist.
    pub fn replay<G: Geometry>(self, table: &mut Table<G>) -> Option<()> {
        let extent = table.extent;
        let mut learn = |slot: Slot, bytes: &[u8]| {
            if table[slot].is_unsaved() {
                table[slot] = MapEntry::decode(bytes);
            }
        };
        for index in 0..if self.has_job() { EXTRAS_BESIDE_JOB } else { EXTRAS } {
            match self.extra(index) {
                (NO_SLOT, _) => {}
                (slot, bytes) if slot < extent.slots => learn(Slot(slot), bytes),
                _ => return None,
            }
        }
        let entries = self.0[slice_at(&extent)..].chunks_exact(MapEntry::SIZE);
        slice(&extent, self.sequence()).zip(entries).for_each(|(slot, bytes)| learn(slot, bytes));
        Some(())
    }
}
