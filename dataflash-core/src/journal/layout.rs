//! Where each field of a journal record lies, and how many records hold the whole map.
//!
//! Numbers are little-endian. A record has 512 bytes, or 256 on a chip with smaller pages.
//!
//! ```text
//! offset  bytes
//!      0     12  label: magic, version, sequence number and its complement
//!     12      4  CRC of the previous record
//!     16      2  page size
//!     18      2  first sector of the volume, and the number of its sectors
//!     20      4  dead journal blocks, or FFh
//!     24      2  rewrite limit
//!     26     48  6 extra entries: the two slots of each of the last three map changes
//!     74     32  4 extra entries whose wear or stamp has changed; a job replaces the last 3
//!    106    2 n  clocks of the n sectors, in ticks, with their leases
//!      …    6 m  this record's slice of the map: m entries, and then FFh
//!  end-4      4  CRC of all bytes before it
//! ```
//!
//! An extra entry is a slot number of two bytes, followed by the map entry of that slot.

use crate::map::entry::MapEntry;
use crate::map::extent::Extent;
use crate::map::table::Slot;

/// Each map change stands in this many records before anything depends on it. The map then survives even if
/// one record is torn and the record before it has decayed.
pub const COPIES: usize = 3;

/// A task of the storage layer that takes many writes, and has to be finished after a power cut. The journal
/// only keeps these bytes. If the first byte is zero, there is no job.
pub type Job = [u8; 24];
pub const NO_JOB: Job = [0; 24];

pub const MAX_SIZE: usize = 512;
pub const PAGE_SIZE_AT: usize = 16;
pub const SECTORS_AT: usize = 18;
pub const DEAD_AT: usize = 20;
pub const LIMIT_AT: usize = 24;
pub const HEADER_SIZE: usize = 26;
/// The number of entries that a record holds besides its slice: those of the recent map changes, and then
/// four whose wear or stamp has changed.
pub const EXTRAS: usize = 2 * COPIES + 4;
pub const EXTRA_SIZE: usize = 2 + MapEntry::SIZE;
const CHANGES_END: usize = HEADER_SIZE + 2 * COPIES * EXTRA_SIZE;
pub const CLOCKS_AT: usize = HEADER_SIZE + EXTRAS * EXTRA_SIZE;
/// The number of extra entries in a record with a job, which takes the place of the last three.
pub const EXTRAS_BESIDE_JOB: usize = EXTRAS - size_of::<Job>() / EXTRA_SIZE;
pub const JOB_AT: usize = CLOCKS_AT - size_of::<Job>();
pub const NO_SLOT: u16 = 0xFFFF;

/// The bytes in a record.
pub fn size(extent: &Extent) -> usize {
    if usize::from(extent.page_size) < MAX_SIZE { MAX_SIZE / 2 } else { MAX_SIZE }
}

pub fn slice_at(extent: &Extent) -> usize {
    CLOCKS_AT + 2 * usize::from(extent.sectors)
}

fn slice_len(extent: &Extent) -> u32 {
    ((size(extent) - slice_at(extent) - 4) / MapEntry::SIZE) as u32
}

/// The number of records whose slices together hold the whole map.
pub fn rotation(extent: &Extent) -> u32 {
    u32::from(extent.slots).div_ceil(slice_len(extent))
}

/// How many of the newest records the map may depend on.
pub fn needed(extent: &Extent) -> u32 {
    rotation(extent) + COPIES as u32
}

/// The slots in the slice of the record with this sequence number.
pub fn slice(extent: &Extent, sequence: u32) -> impl Iterator<Item = Slot> + use<> {
    let first = sequence % rotation(extent) * slice_len(extent);
    (first as u16..extent.slots.min((first + slice_len(extent)) as u16)).map(Slot)
}

/// Returns the bits that are 1 in the byte at `offset` of every first record. If a power cut tears the first
/// record, these bits are still 1, but any other bit may be 0.
pub fn set_in_first_record(extent: &Extent, offset: usize) -> u8 {
    match offset.checked_sub(slice_at(extent)) {
        _ if offset >= size(extent) => 0xFF,
        Some(at) if at % MapEntry::SIZE == 0 && offset < size(extent) - 4 => (at / MapEntry::SIZE) as u8,
        None if matches!(offset, DEAD_AT..LIMIT_AT | HEADER_SIZE..CHANGES_END) => 0xFF,
        _ => 0,
    }
}
