//! The parts and their datasheet figures.

/// A part of the AT45 family.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Model {
    /// 1 Mbit, 264-byte pages, one buffer.
    At45db011d,
    /// 2 Mbit, 264-byte pages, one buffer, no suspend.
    At45db021e,
    /// 4 Mbit, 264-byte pages.
    At45db041d,
    /// 4 Mbit, 264-byte pages.
    At45db041e,
    /// 8 Mbit, 264-byte pages.
    At45db081d,
    /// 8 Mbit, 264-byte pages.
    At45db081e,
    /// 16 Mbit, 528-byte pages, RDY/BUSY pin.
    At45db161d,
    /// 16 Mbit, 528-byte pages.
    At45db161e,
    /// 16 Mbit, 528-byte pages, dual and quad transfers.
    At45dq161,
    /// 32 Mbit, 528-byte pages, RDY/BUSY pin.
    At45db321d,
    /// 32 Mbit, 528-byte pages.
    At45db321e,
    /// 64 Mbit, 264-byte pages.
    At45db641e,
    /// 64 Mbit, 1056-byte pages, RDY/BUSY pin.
    At45db642d,
}

impl Model {
    /// Every part, smallest first.
    pub const ALL: &'static [Model] = &[
        Self::At45db011d,
        Self::At45db021e,
        Self::At45db041d,
        Self::At45db041e,
        Self::At45db081d,
        Self::At45db081e,
        Self::At45db161d,
        Self::At45db161e,
        Self::At45dq161,
        Self::At45db321d,
        Self::At45db321e,
        Self::At45db641e,
        Self::At45db642d,
    ];

    /// The part number, such as `"AT45DB161E"`.
    pub const fn name(self) -> &'static str {
        self.part().name
    }

    pub(crate) const fn part(self) -> &'static Part {
        &PARTS[self as usize]
    }

    pub(crate) fn buffers(self) -> usize {
        if matches!(self, Self::At45db011d | Self::At45db021e) { 1 } else { 2 }
    }

    pub(crate) fn can_suspend(self) -> bool {
        self.part().series != Series::D && self != Self::At45db021e
    }

    pub(crate) fn has_ready_pin(self) -> bool {
        matches!(self, Self::At45db161d | Self::At45db321d | Self::At45db642d)
    }

    /// tXUDPD in microseconds.
    pub(crate) fn ultra_deep_exit_us(self) -> u32 {
        match self {
            Self::At45db021e | Self::At45db041e => 240,
            Self::At45dq161 => 120,
            _ => 180,
        }
    }
}

/// The largest page of any part.
pub(crate) const MAX_PAGE: usize = 1056;
/// The most sectors of any part, with 0a and 0b as one.
pub(crate) const MAX_SECTORS: usize = 64;
/// The pages of a block, and of sector 0a.
pub(crate) const BLOCK_PAGES: u32 = 8;

/// A typical time and a maximum time, in microseconds.
pub(crate) type Span = [u32; 2];

/// A generation, which fixes the command set.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Series {
    D,
    E,
    Dq,
}

/// The times that a whole generation shares (161E sections 16.1, 18.4 and 18.5).
pub(crate) struct Delays {
    pub power_up: u32,
    pub transfer: Span,
    pub compare: Span,
    pub suspend_program: Span,
    pub suspend_erase: Span,
    pub freeze: u32,
    pub software_reset: u32,
}

impl Series {
    pub fn delays(self) -> &'static Delays {
        const E: Delays = Delays {
            power_up: 3_000,
            transfer: [200, 200],
            compare: [200, 200],
            suspend_program: [10, 15],
            suspend_erase: [20, 30],
            freeze: 100,
            software_reset: 35,
        };
        match self {
            Self::D => &Delays { power_up: 20_000, transfer: [200, 400], compare: [200, 400], ..E },
            Self::E => &E,
            Self::Dq => &Delays {
                power_up: 5_000,
                transfer: [200, 200],
                compare: [220, 220],
                suspend_program: [10, 20],
                suspend_erase: [20, 40],
                freeze: 200,
                software_reset: 30,
            },
        }
    }
}

pub(crate) struct Part {
    pub name: &'static str,
    pub series: Series,
    pub device_id: [u8; 2],
    pub pages: u32,
    /// The bytes of a physical page, whichever page mode is set.
    pub page_bytes: usize,
    pub sector_pages: u32,
    pub rewrite_limit: u32,
    pub erase_program: Span,
    pub program: Span,
    pub page_erase: Span,
    pub block_erase: Span,
    pub sector_erase: Span,
    pub chip_erase: Span,
}

impl Part {
    pub fn sectors(&self) -> usize {
        self.sector_of(self.pages)
    }

    pub fn sector_of(&self, page: u32) -> usize {
        (page >> self.sector_pages.trailing_zeros()) as usize
    }

    pub fn pages_of(&self, sector: usize) -> core::ops::Range<u32> {
        let first = sector as u32 * self.sector_pages;
        first..first + self.sector_pages
    }

    pub fn binary_page_bytes(&self) -> usize {
        1 << self.page_bytes.ilog2()
    }
}

/// `geometry` is pages, bytes a page and pages a sector. `times` is tEP, tP, tPE, tBE, tSE and tCE
/// in milliseconds.
const fn part(
    name: &'static str,
    series: Series,
    device_id: [u8; 2],
    geometry: (u32, usize, u32),
    rewrite_limit: u32,
    times: [(f64, f64); 6],
) -> Part {
    const fn micros((typical, maximum): (f64, f64)) -> Span {
        [(typical * 1e3) as u32, (maximum * 1e3) as u32]
    }
    Part {
        name,
        series,
        device_id,
        pages: geometry.0,
        page_bytes: geometry.1,
        sector_pages: geometry.2,
        rewrite_limit,
        erase_program: micros(times[0]),
        program: micros(times[1]),
        page_erase: micros(times[2]),
        block_erase: micros(times[3]),
        sector_erase: micros(times[4]),
        chip_erase: micros(times[5]),
    }
}

/// The figures of each part, in the order of [`Model`].
#[rustfmt::skip]
static PARTS: [Part; Model::ALL.len()] = {
    use Series::{D, Dq, E};
    [
        part("AT45DB011D", D,  [0x22, 0], (512, 264, 128),    20_000, [(14., 35.), (2., 4.),  (13., 32.), (18., 35.),  (400., 700.),   (1.2e3, 3e3)]),
        part("AT45DB021E", E,  [0x23, 0], (1024, 264, 128),   50_000, [(10., 35.), (1.5, 3.), (6., 25.),  (25., 35.),  (350., 550.),   (3e3, 4e3)]),
        part("AT45DB041D", D,  [0x24, 0], (2048, 264, 256),   20_000, [(14., 35.), (2., 4.),  (13., 32.), (30., 75.),  (700., 1300.),  (5e3, 12e3)]),
        part("AT45DB041E", E,  [0x24, 0], (2048, 264, 256),   50_000, [(10., 25.), (1.5, 3.), (12., 25.), (30., 35.),  (700., 1100.),  (6e3, 17e3)]),
        part("AT45DB081D", D,  [0x25, 0], (4096, 264, 256),   10_000, [(14., 35.), (2., 4.),  (13., 32.), (30., 75.),  (1600., 5000.), (25.6e3, 80e3)]),
        part("AT45DB081E", E,  [0x25, 0], (4096, 264, 256),   50_000, [(15., 40.), (2., 4.),  (12., 35.), (30., 75.),  (700., 1300.),  (10e3, 20e3)]),
        part("AT45DB161D", D,  [0x26, 0], (4096, 528, 256),   20_000, [(17., 40.), (3., 6.),  (15., 35.), (45., 100.), (700., 1300.),  (12e3, 25e3)]),
        part("AT45DB161E", E,  [0x26, 0], (4096, 528, 256),   50_000, [(17., 25.), (3., 4.),  (12., 35.), (45., 100.), (1400., 2000.), (22e3, 40e3)]),
        part("AT45DQ161",  Dq, [0x26, 0], (4096, 528, 256),   20_000, [(15., 40.), (3., 6.),  (12., 35.), (45., 100.), (1400., 3500.), (22e3, 40e3)]),
        part("AT45DB321D", D,  [0x27, 1], (8192, 528, 128),   20_000, [(17., 40.), (3., 6.),  (15., 35.), (45., 100.), (700., 1300.),  (12e3, 25e3)]),
        part("AT45DB321E", E,  [0x27, 1], (8192, 528, 128),   50_000, [(17., 35.), (3., 4.),  (12., 35.), (45., 100.), (700., 1400.),  (45e3, 80e3)]),
        part("AT45DB641E", E,  [0x28, 0], (32768, 264, 1024), 50_000, [(10., 35.), (1.5, 5.), (7., 35.),  (25., 50.),  (2500., 6500.), (80e3, 208e3)]),
        part("AT45DB642D", D,  [0x28, 0], (8192, 1056, 256),  10_000, [(17., 40.), (3., 6.),  (15., 35.), (45., 100.), (1600., 5000.), (51.2e3, 160e3)]),
    ]
};
