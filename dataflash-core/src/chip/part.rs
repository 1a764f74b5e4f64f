//! One row of figures for each part.

use core::fmt;

struct Row {
    /// Bytes 2 to 4 of the ID. The last is 0 on D parts and 1 on later ones.
    id: [u8; 3],
    features: u8,
    pages: u16,
    page_size: u16,
    sector_pages: u16,
    limit: u16,
    /// Typical times, indexed by `Timed`: in 0.1 ms up to a block erase, then in 10 ms.
    typical: [u16; 6],
}

/// The self-timed operations whose typical time differs between parts.
#[derive(Clone, Copy)]
pub(crate) enum Timed {
    EraseAndProgram,
    Program,
    PageErase,
    BlockErase,
    SectorErase,
    ChipErase,
}

/// Bits for the features that only some parts have.
pub(crate) mod feature {
    pub const ALWAYS: u8 = 0;
    pub const SECOND_BUFFER: u8 = 1;
    /// 01h, 02h, 1Bh, ultra-deep power-down, reset, freeze and the second status byte.
    pub const E_SERIES: u8 = 2;
    pub const SUSPEND: u8 = 4;
    /// 58h with data.
    pub const MODIFY: u8 = 8;
    /// Dual and quad transfers, and the configuration register.
    pub const WIDE: u8 = 16;
}

use feature::{E_SERIES, MODIFY, SECOND_BUFFER, SUSPEND, WIDE};

const D: u8 = SECOND_BUFFER;
const E: u8 = SECOND_BUFFER | E_SERIES | SUSPEND | MODIFY;
const DQ: u8 = SECOND_BUFFER | E_SERIES | SUSPEND | WIDE;

macro_rules! parts {
    ($($name:ident $id:expr, $features:expr, $pages:expr, $size:expr, $sector:expr, $limit:expr, $typical:expr;)*) => {
        /// A member of the AT45 family, with its datasheet figures.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[cfg_attr(feature = "defmt", derive(defmt::Format))]
        #[non_exhaustive]
        pub enum Part {
            $(
                #[doc = concat!("The ", stringify!($name), ".")]
                $name,
            )*
        }

        impl Part {
            /// Every part that the driver knows.
            pub const ALL: &'static [Part] = &[$(Part::$name),*];

            /// The part number, such as `AT45DB161E`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                }
            }

            const fn row(self) -> &'static Row {
                const ROWS: &[Row] = &[$(Row {
                    id: $id,
                    features: $features,
                    pages: $pages,
                    page_size: $size,
                    sector_pages: $sector,
                    limit: $limit,
                    typical: $typical,
                }),*];
                &ROWS[self as usize]
            }
        }
    };
}

// The row of the 321D uses the times of the 161D. Where a datasheet gives no time for a chip erase, the row
// has the time for erasing all sectors.
parts! {
    AT45DB011D [0x22, 0, 0], 0,        512,   264,  128,  20_000, [140, 20, 130, 180, 40, 120];
    AT45DB021E [0x23, 0, 1], E_SERIES, 1024,  264,  128,  50_000, [100, 15, 60, 250, 35, 300];
    AT45DB041D [0x24, 0, 0], D,        2048,  264,  256,  20_000, [140, 20, 130, 300, 70, 500];
    AT45DB041E [0x24, 0, 1], E,        2048,  264,  256,  50_000, [100, 15, 120, 300, 70, 600];
    AT45DB081D [0x25, 0, 0], D,        4096,  264,  256,  10_000, [140, 20, 130, 300, 160, 2560];
    AT45DB081E [0x25, 0, 1], E,        4096,  264,  256,  50_000, [150, 20, 120, 300, 70, 1000];
    AT45DB161D [0x26, 0, 0], D,        4096,  528,  256,  20_000, [170, 30, 150, 450, 70, 1200];
    AT45DB161E [0x26, 0, 1], E,        4096,  528,  256,  50_000, [170, 30, 120, 450, 140, 2200];
    AT45DQ161  [0x26, 0, 1], DQ,       4096,  528,  256,  20_000, [150, 30, 120, 450, 140, 2200];
    AT45DB321D [0x27, 1, 0], D,        8192,  528,  128,  20_000, [170, 30, 150, 450, 70, 4480];
    AT45DB321E [0x27, 1, 1], E,        8192,  528,  128,  50_000, [170, 30, 120, 450, 70, 4500];
    AT45DB641E [0x28, 0, 1], E,        32768, 264,  1024, 50_000, [100, 15, 70, 250, 250, 8000];
    AT45DB642D [0x28, 0, 0], D,        8192,  1056, 256,  10_000, [170, 30, 150, 450, 160, 5120];
}

impl Part {
    /// The number of pages.
    pub const fn pages(self) -> u32 {
        self.row().pages as u32
    }

    /// The bytes in a page as shipped: 264, 528 or 1056.
    pub const fn standard_page_size(self) -> u32 {
        self.row().page_size as u32
    }

    /// The bytes in a page in binary mode: 256, 512 or 1024.
    pub const fn binary_page_size(self) -> u32 {
        self.standard_page_size() / 33 * 32
    }

    /// The pages in a sector, with 0a and 0b taken as one.
    pub const fn sector_pages(self) -> u32 {
        self.row().sector_pages as u32
    }

    /// The operations in a sector within which each of its pages must be rewritten.
    pub const fn rewrite_limit(self) -> u32 {
        self.row().limit as u32
    }

    /// The erases that a page is rated for.
    pub const fn endurance(self) -> u32 {
        100_000
    }

    /// Whether the part can program single bytes (E and DQ parts).
    pub const fn has_byte_writes(self) -> bool {
        self.has(E_SERIES)
    }

    pub(crate) const fn has(self, features: u8) -> bool {
        self.row().features & features == features
    }

    /// Bytes 2 to 4 of the ID.
    pub(crate) const fn id(self) -> [u8; 3] {
        self.row().id
    }

    /// The lowest limit of any part or revision that has this part's ID.
    pub(crate) const fn limit_by_id(self) -> u32 {
        if self.has(E_SERIES) { 20_000 } else { 10_000 }
    }

    /// Bits 5 to 2 of the status register: 0011 for 1 Mbit, and two more for each doubling.
    pub(crate) const fn density(self) -> u8 {
        (self.row().id[0] - 0x21) * 2 + 1
    }

    pub(crate) const fn typical_us(self, operation: Timed) -> u32 {
        let unit = match operation {
            Timed::SectorErase | Timed::ChipErase => 10_000,
            _ => 100,
        };
        self.row().typical[operation as usize] as u32 * unit
    }
}

impl fmt::Display for Part {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
