//! The layout of a littlefs that other firmware wrote.

/// The position and the geometry of another firmware's littlefs, for [`ForeignFiles`](crate::ForeignFiles).
/// Take the numbers from that firmware's `lfs_config` and its block device.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct ForeignLayout {
    pub(crate) block_size: u32,
    pub(crate) first_page: u32,
    pub(crate) page_bytes: Option<u32>,
}

impl ForeignLayout {
    /// A layout with blocks of `block_size` bytes. It starts at the start of the chip, and uses every byte of
    /// each page.
    pub const fn new(block_size: u32) -> Self {
        Self { block_size, first_page: 0, page_bytes: None }
    }

    /// Sets the page at which the filesystem starts.
    pub const fn first_page(mut self, page: u32) -> Self {
        self.first_page = page;
        self
    }

    /// Sets how many bytes at the start of each page the filesystem uses, such as 512 of 528.
    pub const fn page_bytes(mut self, bytes: u32) -> Self {
        self.page_bytes = Some(bytes);
        self
    }
}
