//! How the per-page state is laid out in one byte slice.

use crate::model::Part;
use core::ops::Range;

/// How many pages can be unstable at once.
pub(crate) const SHADOWS: usize = 256;
/// How many bits of one page can be stuck.
pub(crate) const STUCK_BITS: usize = 8;

const RECORD: usize = 16;
const STUCK_RECORD: usize = 2 * STUCK_BITS;

/// The cells come first, then each of these tables.
#[derive(Clone, Copy)]
pub(crate) struct Layout {
    page: usize,
    records: usize,
    stuck: usize,
    torn: usize,
    shadows: usize,
    pub size: usize,
}

impl Layout {
    pub const fn new(part: &Part) -> Self {
        let (pages, page) = (part.pages as usize, part.page_bytes);
        let records = pages * page;
        let stuck = records + pages * RECORD;
        let torn = stuck + pages * STUCK_RECORD;
        let shadows = torn + pages * (page / 8);
        Self { page, records, stuck, torn, shadows, size: shadows + SHADOWS * page }
    }
}

/// A page's bookkeeping. All zeros is a new page.
#[derive(Clone, Copy)]
pub(crate) struct Record {
    /// The sector's clock at the last completed erase.
    pub stamp: u64,
    pub wear: u32,
    /// The shadow that holds an unstable page's other content.
    pub shadow: Option<u8>,
    pub flags: u8,
    pub stuck_bits: u8,
}

impl Record {
    pub const TORN: u8 = 1;
    pub const OVERDUE: u8 = 2;
    pub const FAILS_ERASE: u8 = 4;
    pub const FAILS_PROGRAM: u8 = 8;

    pub fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

pub(crate) struct Memory<'a> {
    pub bytes: &'a mut [u8],
    pub layout: Layout,
}

fn entry(table: usize, index: u32, size: usize) -> Range<usize> {
    let start = table + index as usize * size;
    start..start + size
}

impl Memory<'_> {
    /// Makes this the memory of a new, blank chip.
    pub fn format(&mut self) {
        let (cells, tables) = self.bytes.split_at_mut(self.layout.records);
        cells.fill(0xFF);
        tables.fill(0);
    }

    /// The bytes of a whole physical page.
    pub fn cells(&mut self, page: u32) -> &mut [u8] {
        &mut self.bytes[entry(0, page, self.layout.page)]
    }

    /// One bit for each byte of the page.
    pub fn torn(&mut self, page: u32) -> &mut [u8] {
        &mut self.bytes[entry(self.layout.torn, page, self.layout.page / 8)]
    }

    pub fn stuck(&mut self, page: u32) -> &mut [[u8; 2]] {
        self.bytes[entry(self.layout.stuck, page, STUCK_RECORD)].as_chunks_mut().0
    }

    pub fn shadow(&mut self, shadow: u8) -> &mut [u8] {
        &mut self.bytes[entry(self.layout.shadows, shadow.into(), self.layout.page)]
    }

    pub fn record(&self, page: u32) -> Record {
        let raw = &self.bytes[entry(self.layout.records, page, RECORD)];
        Record {
            stamp: u64::from_le_bytes(core::array::from_fn(|i| raw[i])),
            wear: u32::from_le_bytes(core::array::from_fn(|i| raw[8 + i])),
            shadow: (raw[12] != 0).then_some(raw[13]),
            flags: raw[14],
            stuck_bits: raw[15],
        }
    }

    pub fn update(&mut self, page: u32, change: impl FnOnce(&mut Record)) {
        let mut record = self.record(page);
        change(&mut record);
        let raw = &mut self.bytes[entry(self.layout.records, page, RECORD)];
        raw[..8].copy_from_slice(&record.stamp.to_le_bytes());
        raw[8..12].copy_from_slice(&record.wear.to_le_bytes());
        raw[12] = record.shadow.is_some().into();
        raw[13] = record.shadow.unwrap_or(0);
        raw[14] = record.flags;
        raw[15] = record.stuck_bits;
    }
}
