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
    /// Whether the user has named `part`. This is not an `Option<Part>`, because its `None` would not be all
    /// zeros. The initial value of a static `DataFlash` would then take space in the MCU's flash.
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
    /// Returns the default configuration. It uses the whole chip, and obeys the lowest rewrite limit of all
    /// parts that have the same ID as the chip.
    pub const fn new() -> Self {
        Self { named: false, part: Part::AT45DB011D, rewrite_limit: None, sectors: None }
    }

    /// Names the exact part, so that the driver can use that part's own rewrite limit and commands. The
    /// driver refuses a chip with another ID.
    pub const fn part(mut self, part: Part) -> Self {
        (self.named, self.part) = (true, part);
        self
    }

    /// Sets a lower rewrite limit than that of the part. The limit may differ from one boot to the next.
    pub const fn rewrite_limit(mut self, operations: u32) -> Self {
        self.rewrite_limit = Some(operations);
        self
    }

    /// Puts the volume on these sectors only. Sectors 0a and 0b together count as sector 0. The other sectors
    /// stay at fixed addresses, and you can reach them through [`DataFlash::chip`](crate::DataFlash::chip).
    ///
    /// The first write records the range on the chip. From then on, the driver refuses any other range.
    pub const fn sectors(mut self, sectors: Range<u8>) -> Self {
        self.sectors = Some((sectors.start, sectors.end));
        self
    }

    /// Returns the number of logical blocks that this configuration gives on a chip of geometry `G`. The
    /// number is zero if the sectors do not suit the chip.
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
