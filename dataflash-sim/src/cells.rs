//! What erases, programs, tears and faults do to the cells of one page.
//!
//! An unstable page has two versions. The array holds the content that the interrupted operation would have
//! left, and a spare page of memory, its shadow, holds the earlier content.

use crate::{
    Tear,
    chip::Chip,
    memory::{Record, SHADOWS, STUCK_BITS},
    model::MAX_PAGE,
};
use core::ops::Range;
use fastrand::Rng;

/// The bytes of a page that a program addresses. They may wrap round its end.
#[derive(Clone, Copy)]
pub(crate) struct Extent {
    pub start: usize,
    pub len: usize,
}

impl Extent {
    fn ranges(self, page_size: usize) -> [Range<usize>; 2] {
        let end = self.start + self.len;
        [self.start..end.min(page_size), 0..end.saturating_sub(page_size)]
    }
}

/// Which page owns each shadow, and since when.
#[derive(Clone)]
pub(crate) struct Shadows {
    pages: [u16; SHADOWS],
    /// When the page took this shadow. It is zero for a free shadow.
    serials: [u64; SHADOWS],
    last_serial: u64,
}

impl Shadows {
    pub fn new() -> Self {
        Self { pages: [0; SHADOWS], serials: [0; SHADOWS], last_serial: 0 }
    }
}

/// Draws the same random number on 32-bit and 64-bit targets, which `Rng::usize` does not.
fn below(rng: &mut Rng, bound: usize) -> usize {
    rng.u32(..bound as u32) as usize
}

/// The loop has no early exit, so that the compiler can vectorise it.
fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().fold(0xFF, |all, byte| all & byte) == 0xFF
}

fn clear_bits(cells: &mut [u8], data: &[u8]) {
    cells.iter_mut().zip(data).for_each(|(cell, byte)| *cell &= byte);
}

/// Gives a few of the bits in which `bytes` differs from `other` the value they have there.
fn stray(rng: &mut Rng, bytes: &mut [u8], other: &[u8]) {
    for _ in 0..rng.u8(1..=3) {
        let from = below(rng, bytes.len());
        if let Some(i) = (from..bytes.len()).chain(0..from).find(|&i| bytes[i] != other[i]) {
            let turn = rng.u32(..8);
            let lowest = (bytes[i] ^ other[i]).rotate_right(turn).trailing_zeros();
            bytes[i] ^= 1u8.rotate_left(lowest + turn);
        }
    }
}

/// Turns `new` into a state between `old` and `new`.
fn mix(rng: &mut Rng, old: &[u8], new: &mut [u8]) {
    let mut changed = (0..new.len()).filter(|&i| old[i] != new[i]);
    let Some(first) = changed.next() else { return };
    let last = changed.next_back().unwrap_or(first);
    let (old, new) = (&old[first..=last], &mut new[first..=last]);
    match rng.u8(..4) {
        0 => new.iter_mut().zip(old).for_each(|(new, old)| *new ^= (*new ^ old) & rng.u8(..)),
        1 => stray(rng, new, old),
        2 => {
            let mut goal = [0; MAX_PAGE];
            goal[..new.len()].copy_from_slice(new);
            new.copy_from_slice(old);
            stray(rng, new, &goal);
        }
        _ => {
            let done = below(rng, new.len());
            new[done..].copy_from_slice(&old[done..]);
        }
    }
}

impl Chip<'_> {
    /// The cells that the page mode exposes.
    pub fn page(&mut self, page: u32) -> &mut [u8] {
        &mut self.memory.cells(page)[..self.state.page_size]
    }

    /// Puts into `state.view` the bytes that one access to the page sees.
    pub fn sample(&mut self, page: u32) {
        let size = self.state.page_size;
        let view = &mut self.state.view[..size];
        view.copy_from_slice(&self.memory.cells(page)[..size]);
        if let Some(shadow) = self.memory.record(page).shadow {
            let before = &self.memory.shadow(shadow)[..size];
            match self.state.rng.u8(..3) {
                0 => {}
                1 => view.copy_from_slice(before),
                _ => mix(&mut self.state.rng, before, view),
            }
        }
    }

    /// The first addressed byte that is not fit to program.
    pub fn first_unerased(&mut self, page: u32, extent: Extent) -> Option<usize> {
        let torn = self.memory.record(page).has(Record::TORN);
        let ranges = extent.ranges(self.state.page_size);
        if !torn && ranges.iter().all(|range| is_blank(&self.page(page)[range.clone()])) {
            return None;
        }
        ranges.into_iter().flatten().find(|&byte| {
            self.page(page)[byte] != 0xFF || self.memory.torn(page)[byte / 8] >> (byte % 8) & 1 != 0
        })
    }

    /// Erases a page, or starts to. Returns whether it ends up blank.
    pub fn erase_cells(&mut self, page: u32, tear: Option<Tear>) -> bool {
        let size = self.state.page_size;
        if tear.is_some() {
            self.sample(page);
        }
        self.heal(page);
        self.memory.update(page, |record| record.wear = record.wear.saturating_add(1));
        self.memory.cells(page).fill(0xFF);
        if self.fails(page, Record::FAILS_ERASE) {
            stray(&mut self.state.rng, &mut self.memory.cells(page)[..size], &[0; MAX_PAGE]);
        }
        if let Some(tear) = tear {
            let old = self.state.view;
            let old = &old[..size];
            self.mark_torn(page, Extent { start: 0, len: size });
            match tear {
                Tear::Partial => mix(&mut self.state.rng, old, &mut self.memory.cells(page)[..size]),
                Tear::Unstable if old != self.page(page) => {
                    let shadow = self.cast_shadow(page);
                    self.memory.shadow(shadow)[..size].copy_from_slice(old);
                }
                _ => {}
            }
        }
        self.force_stuck_bits(page);
        is_blank(self.page(page))
    }

    /// Programs from a buffer, or starts to. Returns whether the cells end up matching it.
    pub fn program_cells(&mut self, page: u32, buffer: usize, extent: Extent, tear: Option<Tear>) -> bool {
        const BLANK: [u8; MAX_PAGE] = [0xFF; MAX_PAGE];
        let size = self.state.page_size;
        let mut data = BLANK;
        let data = &mut data[..size];
        for range in extent.ranges(size) {
            data[range.clone()].copy_from_slice(&self.state.buffers[buffer][range]);
        }
        if self.next_is_weak() || self.fails(page, Record::FAILS_PROGRAM) {
            stray(&mut self.state.rng, data, &BLANK);
        }
        let mut shadow = self.memory.record(page).shadow;
        match tear {
            None | Some(Tear::Finished) => {}
            Some(Tear::Blank) => data.fill(0xFF),
            Some(Tear::Partial) => mix(&mut self.state.rng, &BLANK, data),
            Some(Tear::Unstable) => {
                if shadow.take().is_none() {
                    self.cast_shadow(page);
                }
            }
        }
        if tear.is_some() {
            self.mark_torn(page, extent);
        }
        clear_bits(self.page(page), data);
        // Bytes programmed beside unstable ones are themselves stable.
        if let Some(shadow) = shadow {
            clear_bits(self.memory.shadow(shadow), data);
        }
        self.force_stuck_bits(page);
        let (cells, wanted) = (self.memory.cells(page), &self.state.buffers[buffer]);
        extent.ranges(size).into_iter().all(|range| cells[range.clone()] == wanted[range])
    }

    /// Sets cells directly. Stuck bits keep their value.
    pub fn overwrite(&mut self, page: u32, byte: usize, data: &[u8]) {
        self.page(page)[byte..][..data.len()].copy_from_slice(data);
        if let Some(shadow) = self.memory.record(page).shadow {
            self.memory.shadow(shadow)[byte..][..data.len()].copy_from_slice(data);
        }
        self.force_stuck_bits(page);
    }

    /// Forgets that the page was torn.
    pub fn heal(&mut self, page: u32) {
        if self.memory.record(page).has(Record::TORN) {
            self.drop_shadow(page);
            self.memory.torn(page).fill(0);
            self.memory.update(page, |record| record.flags &= !Record::TORN);
        }
    }

    /// Returns false if the page has no room for another stuck bit.
    pub fn stick_bit(&mut self, page: u32, byte: u16, bit: u8, value: bool) -> bool {
        let code = byte << 4 | u16::from(bit) << 1 | u16::from(value);
        let count = usize::from(self.memory.record(page).stuck_bits);
        let table = self.memory.stuck(page);
        let same_bit = |entry: &[u8; 2]| u16::from_le_bytes(*entry) >> 1 == code >> 1;
        let index = table[..count].iter().position(same_bit).unwrap_or(count);
        if index == STUCK_BITS {
            return false;
        }
        table[index] = code.to_le_bytes();
        self.memory.update(page, |record| record.stuck_bits += u8::from(index == count));
        self.force_stuck_bits(page);
        true
    }

    fn force_stuck_bits(&mut self, page: u32) {
        let record = self.memory.record(page);
        for index in 0..usize::from(record.stuck_bits) {
            let code = usize::from(u16::from_le_bytes(self.memory.stuck(page)[index]));
            let (byte, bit, value) = (code >> 4, code >> 1 & 7, code as u8 & 1);
            let force = |cells: &mut [u8]| cells[byte] = cells[byte] & !(1 << bit) | value << bit;
            force(self.memory.cells(page));
            if let Some(shadow) = record.shadow {
                force(self.memory.shadow(shadow));
            }
        }
    }

    fn next_is_weak(&mut self) -> bool {
        match &mut self.state.faults.weak {
            (_, 0) => return false,
            (0, left) => *left -= 1,
            (good, _) => {
                *good -= 1;
                return false;
            }
        }
        self.state.stats.passing_faults += 1;
        true
    }

    fn fails(&self, page: u32, fault: u8) -> bool {
        let record = self.memory.record(page);
        record.has(fault) || record.wear > self.state.config.endurance
    }

    fn mark_torn(&mut self, page: u32, extent: Extent) {
        self.memory.update(page, |record| record.flags |= Record::TORN);
        let torn = self.memory.torn(page);
        for byte in extent.ranges(self.state.page_size).into_iter().flatten() {
            torn[byte / 8] |= 1 << (byte % 8);
        }
    }

    /// Copies the page to a shadow. If no shadow is free, the oldest unstable page becomes stable and gives
    /// up its shadow.
    fn cast_shadow(&mut self, page: u32) -> u8 {
        let serials = &self.state.shadows.serials;
        let index = (0..SHADOWS).min_by_key(|&index| serials[index]).unwrap_or(0);
        let mut copy = [0; MAX_PAGE];
        if serials[index] != 0 {
            let oldest = self.state.shadows.pages[index].into();
            let size = self.state.page_size;
            self.sample(oldest);
            self.memory.cells(oldest)[..size].copy_from_slice(&self.state.view[..size]);
            self.drop_shadow(oldest);
        }
        let shadows = &mut self.state.shadows;
        shadows.last_serial += 1;
        shadows.serials[index] = shadows.last_serial;
        shadows.pages[index] = page as u16;
        let shadow = index as u8;
        let copy = &mut copy[..self.state.part.page_bytes];
        copy.copy_from_slice(self.memory.cells(page));
        self.memory.shadow(shadow).copy_from_slice(copy);
        self.memory.update(page, |record| record.shadow = Some(shadow));
        shadow
    }

    fn drop_shadow(&mut self, page: u32) {
        if let Some(shadow) = self.memory.record(page).shadow {
            self.state.shadows.serials[usize::from(shadow)] = 0;
            self.memory.update(page, |record| record.shadow = None);
        }
    }
}
