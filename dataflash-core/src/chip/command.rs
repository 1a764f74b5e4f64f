//! The chip's commands as data: opcodes, what each needs, and how long it takes.
//! Section numbers are those of the AT45DB161E datasheet, 8782J.

use crate::chip::part::Timed;
use crate::chip::part::feature::{ALWAYS, E_SERIES, MODIFY, WIDE};
use crate::geometry::{BLOCK_PAGES, Shape};
use crate::{Lanes, Part};

/// A physical page number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Page(pub u32);

/// A physical block number. A block is eight pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Block(pub u32);

/// A sector, as erase, protection and lockdown see them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub enum Sector {
    /// Sector 0a: the first eight pages.
    ZeroA,
    /// Sector 0b: the rest of sector 0.
    ZeroB,
    /// Sector 1 or a later one.
    Number(u8),
}

impl Sector {
    pub(crate) fn of(page: u32, shape: Shape) -> Self {
        match page / shape.sector_pages {
            0 if page < BLOCK_PAGES => Self::ZeroA,
            0 => Self::ZeroB,
            n => Self::Number(n as u8),
        }
    }

    /// The first page of the sector. For the invalid `Number(0)`, the result lies past the end of any chip.
    pub(crate) fn first_page(self, shape: Shape) -> u32 {
        match self {
            Self::ZeroA => 0,
            Self::ZeroB => BLOCK_PAGES,
            Self::Number(0) => u32::MAX,
            Self::Number(n) => u32::from(n) * shape.sector_pages,
        }
    }
}

/// One of the chip's SRAM page buffers. The 011D and the 021E have only the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub enum Buffer {
    /// Buffer 1.
    One,
    /// Buffer 2.
    Two,
}

impl Buffer {
    pub(crate) const fn pick(self, one: u8, two: u8) -> u8 {
        match self {
            Self::One => one,
            Self::Two => two,
        }
    }
}

/// A set of the buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Buffers(u8);

impl Buffers {
    pub const NONE: Self = Self(0);

    pub const fn of(buffer: Buffer) -> Self {
        Self(buffer.pick(1, 2))
    }

    pub const fn meets(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }
}

/// How deeply the chip sleeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub enum PowerDown {
    /// B9h. The buffers are kept.
    Deep,
    /// 79h, on E and DQ parts. The buffers are lost.
    UltraDeep,
}

/// Proof that the caller means to change the chip for good.
#[derive(Debug)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Permanent(());

impl Permanent {
    /// Allows one operation that nothing can undo.
    pub const fn this_cannot_be_undone() -> Self {
        Self(())
    }
}

/// The ways to read the array (§5; AT45DQ161 §5.8, §5.9).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum ReadCommand {
    /// 01h, on E and DQ parts, up to 10 MHz.
    LowPower,
    /// 03h, up to 33 MHz on D parts and 40 MHz on later ones.
    LowFrequency,
    /// 0Bh.
    HighFrequency,
    /// 1Bh, on E and DQ parts.
    HighestFrequency,
    /// E8h.
    Legacy,
    /// D2h, within one page.
    Page,
    /// 3Bh, on the DQ161 with a dual bus.
    Dual,
    /// 6Bh, on the DQ161 with a quad bus.
    Quad,
}

pub(crate) struct ReadSpec {
    pub opcode: u8,
    pub dummies: u8,
    pub lanes: Lanes,
    pub needs: u8,
    /// The clock limit of D parts at 2.7 V or more, and then the lowest limit of any later part.
    /// `docs/parts.md` lists the limits that the user must check.
    pub max_mhz: [u8; 2],
}

impl ReadCommand {
    pub(crate) const fn spec(self) -> &'static ReadSpec {
        const fn spec(opcode: u8, dummies: u8, lanes: Lanes, needs: u8, max_mhz: [u8; 2]) -> ReadSpec {
            ReadSpec { opcode, dummies, lanes, needs, max_mhz }
        }
        const SPECS: [ReadSpec; 8] = [
            spec(0x01, 0, Lanes::One, E_SERIES, [0, 10]),
            spec(0x03, 0, Lanes::One, ALWAYS, [33, 40]),
            spec(0x0B, 1, Lanes::One, ALWAYS, [66, 70]),
            spec(0x1B, 2, Lanes::One, E_SERIES, [0, 85]),
            spec(0xE8, 4, Lanes::One, ALWAYS, [66, 70]),
            spec(0xD2, 4, Lanes::One, ALWAYS, [66, 70]),
            spec(0x3B, 1, Lanes::Two, WIDE, [0, 70]),
            spec(0x6B, 1, Lanes::Four, WIDE, [0, 70]),
        ];
        &SPECS[self as usize]
    }

    pub(crate) fn max_mhz(self, part: Part) -> u8 {
        self.spec().max_mhz[usize::from(part.has(E_SERIES))]
    }

    pub(crate) fn suits(self, part: Part, clock_hz: u32) -> bool {
        clock_hz <= u32::from(self.max_mhz(part)) * 1_000_000
    }

    /// The command for this bus whose opcode is not one bit away from an erase or a program.
    ///
    /// 01h, 03h and 1Bh are one bit from 81h, 83h and 9Bh. 0Bh works at any clock at which the chip's
    /// other commands do (§18.4).
    pub(crate) fn bit_error_safe(lanes: Lanes) -> Self {
        match lanes {
            Lanes::Four => Self::Quad,
            Lanes::Two => Self::Dual,
            Lanes::One => Self::HighFrequency,
        }
    }

    /// The cheapest command for this bus.
    pub(crate) fn choose(part: Part, lanes: Lanes, clock_hz: Option<u32>) -> Self {
        match (lanes, clock_hz) {
            (Lanes::Four | Lanes::Two, _) => Self::bit_error_safe(lanes),
            (_, Some(hz)) if part.has(E_SERIES) && Self::LowPower.suits(part, hz) => Self::LowPower,
            (_, Some(hz)) if Self::LowFrequency.suits(part, hz) => Self::LowFrequency,
            (_, Some(hz)) if part.has(E_SERIES) && !Self::HighFrequency.suits(part, hz) => {
                Self::HighestFrequency
            }
            _ => Self::HighFrequency,
        }
    }
}

/// A self-timed operation on the array, for [`Chip::run`](crate::Chip::run) or
/// [`Chip::start`](crate::Chip::start). A `u32` is a byte offset within the page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Operation<'a> {
    /// Programs an erased page from a buffer (88h, 89h).
    Program(Buffer, Page),
    /// Erases a page and programs it from a buffer (83h, 86h).
    EraseAndProgram(Buffer, Page),
    /// Puts bytes in a buffer, then erases the page and programs it from the *whole* buffer
    /// (82h, 85h).
    ProgramThroughBuffer(Buffer, Page, u32, &'a [u8]),
    /// Programs only these erased bytes, through buffer 1 (02h). E and DQ parts.
    ProgramBytes(Page, u32, &'a [u8]),
    /// Changes these bytes and keeps the rest of the page (58h, 59h with data). It needs an E
    /// part that was named. A power cut loses the whole page.
    ReadModifyWrite(Buffer, Page, u32, &'a [u8]),
    /// Auto page rewrite (58h, 59h). A power cut loses the page.
    Rewrite(Buffer, Page),
    /// Copies a page to a buffer (53h, 55h).
    Transfer(Buffer, Page),
    /// Compares a page with a buffer (60h, 61h). The status register has the result.
    Compare(Buffer, Page),
    /// Erases a page (81h).
    ErasePage(Page),
    /// Erases a block (50h).
    EraseBlock(Block),
    /// Erases a sector (7Ch).
    EraseSector(Sector),
    /// Erases the chip (C7h 94h 80h 9Ah). It is refused if any sector is protected. Early D
    /// parts have an erratum here, so prefer [`Chip::erase`](crate::Chip::erase).
    EraseChip,
}

/// What a running operation does, which decides what may happen beside it (§14, table 6-4).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ActivityKind {
    /// A transfer or a compare. The numbers start at 1, so that an `Option` can use zero for `None`.
    Read = 1,
    /// A program without erase.
    Program,
    EraseAndProgram,
    /// A page rewrite, which cannot be suspended.
    Rewrite,
    Erase,
    EraseChip,
    /// A register write (command group D), during which only the status may be read.
    Register,
}

/// What the driver remembers of an operation while it runs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Activity {
    pub kind: ActivityKind,
    pub buffer: Buffers,
    pub page: u32,
    pub typical_us: u32,
}

impl Activity {
    pub const fn register(typical_us: u32) -> Self {
        Self { kind: ActivityKind::Register, buffer: Buffers::NONE, page: 0, typical_us }
    }

    /// The time after which the chip counts as stuck.
    ///
    /// No current datasheet gives a maximum of more than six times the typical time, and no old revision
    /// gives more than eight times. The added constant covers the operations that take only microseconds.
    pub const fn timeout_us(self) -> u32 {
        self.typical_us * 10 + 10_000
    }
}

pub(crate) struct Command<'a> {
    pub activity: Activity,
    pub opcode: u8,
    pub offset: u32,
    pub data: Option<&'a [u8]>,
    pub needs: u8,
}

impl<'a> Operation<'a> {
    #[inline]
    pub(crate) fn command(self, part: Part, shape: Shape) -> Command<'a> {
        /// tXFR, tCOMP and tBP (§18.4, §18.5).
        const TRANSFER_US: u32 = 200;
        const BYTE_US: u32 = 8;
        let time = |timed| part.typical_us(timed);
        let plain = |opcode, kind, buffer, page, typical_us| Command {
            activity: Activity { kind, buffer, page, typical_us },
            opcode,
            offset: 0,
            data: None,
            needs: ALWAYS,
        };
        let via = |b: Buffer, one, two, kind, page: Page, us| {
            plain(b.pick(one, two), kind, Buffers::of(b), page.0, us)
        };
        let cycle = time(Timed::EraseAndProgram);
        match self {
            Self::Program(b, page) => via(b, 0x88, 0x89, ActivityKind::Program, page, time(Timed::Program)),
            Self::EraseAndProgram(b, page) => via(b, 0x83, 0x86, ActivityKind::EraseAndProgram, page, cycle),
            Self::ProgramThroughBuffer(b, page, offset, data) => Command {
                offset,
                data: Some(data),
                ..via(b, 0x82, 0x85, ActivityKind::EraseAndProgram, page, cycle)
            },
            Self::ProgramBytes(page, offset, data) => {
                let us = time(Timed::Program).min((data.len() as u32).saturating_mul(BYTE_US));
                let base = plain(0x02, ActivityKind::Program, Buffers::of(Buffer::One), page.0, us);
                Command { offset, data: Some(data), needs: E_SERIES, ..base }
            }
            Self::ReadModifyWrite(b, page, offset, data) => Command {
                offset,
                data: Some(data),
                needs: MODIFY,
                ..via(b, 0x58, 0x59, ActivityKind::Rewrite, page, cycle)
            },
            Self::Rewrite(b, page) => via(b, 0x58, 0x59, ActivityKind::Rewrite, page, cycle),
            Self::Transfer(b, page) => via(b, 0x53, 0x55, ActivityKind::Read, page, TRANSFER_US),
            Self::Compare(b, page) => via(b, 0x60, 0x61, ActivityKind::Read, page, TRANSFER_US),
            Self::ErasePage(page) => {
                plain(0x81, ActivityKind::Erase, Buffers::NONE, page.0, time(Timed::PageErase))
            }
            Self::EraseBlock(block) => plain(
                0x50,
                ActivityKind::Erase,
                Buffers::NONE,
                block.0.saturating_mul(BLOCK_PAGES),
                time(Timed::BlockErase),
            ),
            Self::EraseSector(sector) => plain(
                0x7C,
                ActivityKind::Erase,
                Buffers::NONE,
                sector.first_page(shape),
                time(Timed::SectorErase),
            ),
            Self::EraseChip => plain(0xC7, ActivityKind::EraseChip, Buffers::NONE, 0, time(Timed::ChipErase)),
        }
    }

    /// Chooses the first command of the fastest way to erase exactly the pages `page..end`. Returns the
    /// command and the number of pages that it erases.
    pub(crate) fn first_erase(part: Part, shape: Shape, page: u32, end: u32) -> (Self, u32) {
        let by_blocks = |pages: u32| pages / BLOCK_PAGES * part.typical_us(Timed::BlockErase);
        let sector_us = part.typical_us(Timed::SectorErase);
        let best = |pages| by_blocks(pages).min(sector_us);
        let by_sectors = by_blocks(BLOCK_PAGES)
            + best(shape.sector_pages - BLOCK_PAGES)
            + best(shape.sector_pages) * (shape.sectors() - 1);
        // A D part never gets a chip erase, because early D parts have an erratum for that command.
        if end - page == shape.pages && part.has(E_SERIES) && part.typical_us(Timed::ChipErase) < by_sectors {
            return (Self::EraseChip, shape.pages);
        }
        let sector = Sector::of(page, shape);
        let rest = shape.sector_pages - page % shape.sector_pages;
        let whole = sector != Sector::ZeroA && page == sector.first_page(shape) && page + rest <= end;
        if whole && sector_us < by_blocks(rest) {
            (Self::EraseSector(sector), rest)
        } else if page.is_multiple_of(BLOCK_PAGES) && page + BLOCK_PAGES <= end {
            (Self::EraseBlock(Block(page / BLOCK_PAGES)), BLOCK_PAGES)
        } else {
            (Self::ErasePage(Page(page)), 1)
        }
    }
}
