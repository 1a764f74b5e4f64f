//! How the blocks are divided between the regions.

use core::ops::Range;

use dataflash_core::Config;
use dataflash_core::geometry::Fixed;

use crate::Region;

/// What an append does when the log is full. It is not stored, so it may change between boots, and
/// `Storage::stored_layout` cannot know it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum WhenFull {
    /// Drops the oldest block of records.
    Overwrite,
    /// Gives [`Error::Full`](crate::Error::Full) until records are discarded.
    Refuse,
}

/// The sizes of the regions, in erase blocks. Files get what the other two leave.
///
/// The sizes are stored on the chip. After that, a layout with other sizes is refused until you call
/// `Storage::resize`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Layout {
    kv: u16,
    log: u16,
    pub(crate) overwrites: bool,
}

impl Default for Layout {
    fn default() -> Self {
        Self::new()
    }
}

impl Layout {
    /// A layout that gives all blocks to the files.
    pub const fn new() -> Self {
        Self { kv: 0, log: 0, overwrites: false }
    }

    /// Sets the size of the key-value store. A store needs at least two blocks, and one of them is always kept
    /// free.
    pub const fn kv_blocks(mut self, blocks: u16) -> Self {
        self.kv = blocks;
        self
    }

    /// Sets the size of the log, and what it does when it is full. A log needs at least three blocks, and one of
    /// them is always kept free.
    pub const fn log_blocks(mut self, blocks: u16, when_full: WhenFull) -> Self {
        self.log = blocks;
        self.overwrites = matches!(when_full, WhenFull::Overwrite);
        self
    }

    /// Sets what a full log does, and keeps the sizes. Use it on the result of `Storage::stored_layout`.
    pub const fn when_full(self, when_full: WhenFull) -> Self {
        self.log_blocks(self.log, when_full)
    }

    /// The logical blocks of `region` on a volume of `total` blocks, if this layout suits it.
    pub fn blocks(self, region: Region, total: u32) -> Option<Range<u32>> {
        self.fit(total).map(|sizes| sizes.blocks(region))
    }

    /// The blocks that are left for files, on a chip of geometry `G` that is used with this `config`. In a `const`, it
    /// gives the `BLOCKS` of the littlefs2 adapter.
    ///
    /// ```
    /// use dataflash_core::{Config, geometry::At45db161};
    /// use dataflash_storage::Layout;
    ///
    /// const LAYOUT: Layout = Layout::new().kv_blocks(16);
    /// const BLOCKS: usize = LAYOUT.file_blocks::<At45db161>(Config::new());
    /// assert_eq!(BLOCKS, 472);
    /// ```
    pub const fn file_blocks<G: Fixed>(self, config: Config) -> usize {
        config.blocks::<G>().saturating_sub(self.kv as usize + self.log as usize)
    }

    pub(crate) fn fit(self, total: u32) -> Option<Sizes> {
        let files = total.checked_sub(u32::from(self.kv) + u32::from(self.log))? as u16;
        let usable = files != 1 && self.kv != 1 && !(1..3).contains(&self.log);
        usable.then_some(Sizes([files, self.kv, self.log]))
    }
}

/// The number of blocks in each region, as the chip stores them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sizes(pub [u16; 3]);

impl Sizes {
    pub(crate) fn blocks(self, region: Region) -> Range<u32> {
        let [files, kv, log] = self.0.map(u32::from);
        match region {
            Region::Files => 0..files,
            Region::Kv => files..files + kv,
            Region::Log => files + kv..files + kv + log,
        }
    }

    pub(crate) fn total(self) -> u32 {
        self.blocks(Region::Log).end
    }

    /// The logical block of a ring's block with this number.
    pub(crate) fn place(self, region: Region, number: u32) -> u32 {
        self.blocks(region).start + number % u32::from(self.0[region as usize]).max(1)
    }

    pub(crate) fn layout(self) -> Layout {
        Layout::new().kv_blocks(self.0[1]).log_blocks(self.0[2], WhenFull::Refuse)
    }
}
