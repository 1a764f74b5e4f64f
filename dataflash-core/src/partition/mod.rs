//! Partitions: sectors outside the volume, at fixed addresses.
//!
//! A bootloader must find a firmware update without reading the block map, and it expects sizes that are
//! powers of two. A partition therefore has no map and no journal, and it leaves the last bytes of each
//! page unused. It verifies each write, but it never moves data.
//!
//! ```text
//! 0                          512      528
//! | bytes of the partition    | FFh    |     one page of an AT45DB161
//! ```

/// The bytes that a partition uses of each page: the largest power of two that fits.
pub const fn used_bytes(page_size: u32) -> u32 {
    1 << page_size.ilog2()
}
