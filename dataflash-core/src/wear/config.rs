//! The choices that [`DataFlash`](crate::DataFlash) offers.

use core::ops::Range;

use crate::Part;
use crate::geometry::Fixed;
use crate::map::extent::Extent;

/// Options for [`DataFlash::with_config`](crate::DataFlash::with_config).
///
/// ```
/// use dataflash_core::{Config, Part};
///
/// // Sectors 0 and 1 hold a boot image.
/// const CONFIG: Config = Config::new().part(Part::AT45DB161E).sectors(2..16);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Config {
    /// Not an `Option`, whose `None` would not be zero.
    named: bool,
    part: Part,
    pub(crate) rewrite_limit: Option<u32>,
    pub(crate) sectors: Option<(u8, u8)>,
}

impl Default for Config {
    fn default() -> Self {
        Self::new()
    }
}

impl Config {
    /// The whole chip, with the lowest rewrite limit of any part that has its ID.
    pub const fn new() -> Self {
        Self { named: false, part: Part::AT45DB011D, rewrite_limit: None, sectors: None }
    }

    /// Names the exact part, which then gets its own rewrite limit and commands. A chip with
    /// another ID is refused.
    pub const fn part(mut self, part: Part) -> Self {
        (self.named, self.part) = (true, part);
        self
    }

    /// Keeps a lower rewrite limit than the part's. It may differ from one boot to the next.
    pub const fn rewrite_limit(mut self, operations: u32) -> Self {
        self.rewrite_limit = Some(operations);
        self
    }

    /// Uses only these sectors, with 0a and 0b taken as sector 0. The rest stay at fixed
    /// addresses, for [`DataFlash::chip`](crate::DataFlash::chip). The choice is recorded on the
    /// chip at the first write, and any other is then refused.
    pub const fn sectors(mut self, sectors: Range<u8>) -> Self {
        self.sectors = Some((sectors.start, sectors.end));
        self
    }

    /// The logical blocks of a volume with this configuration, on a chip of geometry `G`. It is zero if the
    /// sectors do not suit the chip.
    pub const fn blocks<G: Fixed>(&self) -> usize {
        let Some(shape) = G::SHAPE else { return 0 };
        match Extent::new(shape, self.sectors) {
            Some(extent) => extent.data_blocks as usize,
            None => 0,
        }
    }

    pub(crate) const fn named_part(&self) -> Option<Part> {
        if self.named { Some(self.part) } else { None }
    }
}
