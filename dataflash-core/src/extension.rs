//! What a storage layer needs from the driver, beyond reading, writing and erasing.
//!
//! Firmware does not need anything on this page. The `dataflash-storage` crate uses these items to build its
//! files, its key-value store and its log on a [`DataFlash`]. The methods are inherent methods of [`DataFlash`] and
//! of [`asynch::DataFlash`](crate::asynch::DataFlash), so you can call them without an import.
//!
//! # The contract
//!
//! - Offsets and block numbers are logical, as for [`DataFlash::read`].
//! - A method that writes keeps the rewrite rule. After a power cut, an error or a dropped future, the next call
//!   mounts again, as it does after [`DataFlash::write`].
//! - A method that returns no `Result` does not use the bus and does not mount. Call it after
//!   [`DataFlash::mount`]. The next mount forgets any hint or progress that no journal record has saved.
//! - A volume has room for one job, so only one layer may use the job methods.
//!
//! # The items
//!
//! | Purpose | Items |
//! |---|---|
//! | Give hints that save journal records and moves | [`DataFlash::expect_write`], [`DataFlash::defer_upkeep`] |
//! | Prepare a write in idle time | [`DataFlash::prepare_write`], [`DataFlash::prepare_burst`] |
//! | Ask whether a write will be quick | [`DataFlash::is_erased`], [`DataFlash::is_page_trusted`] |
//! | Recover from a power cut | [`DataFlash::settle_reads`], [`DataFlash::has_failed_to_write`] |
//! | Change a block in one step that a power cut cannot split | [`DataFlash::replace_tail`], [`DataFlash::swap_blocks`], [`DataFlash::copy_block`] |
//! | Keep a *job*: 24 bytes that let the next boot finish a long task | [`DataFlash::job`], [`DataFlash::set_job`], [`DataFlash::note_progress`], [`DataFlash::outlive_job`] |
//! | Find and erase old data | [`DataFlash::is_blank_from`], [`DataFlash::erase_spare`], [`DataFlash::purge_spare`], [`DataFlash::purge_journal`] |
//! | Size buffers for a chip | [`Geometry::BlockBits`], [`Geometry::ZERO_BLOCK_BITS`], [`Geometry::flatten`] |
//! | Share code with the driver | [`extend_crc`], [`opaque!`] |

#[cfg(doc)]
use crate::{DataFlash, geometry::Geometry};

pub use crate::checksum::extend_crc;

/// Implements `Debug` so that it prints only the name of a type. A struct that holds the type can then derive `Debug`.
///
/// If the calling crate has a `defmt` feature and that feature is on, the macro implements `defmt::Format` too. Each
/// line gives the name of a type, the generic parameters of the `impl`, and the generic arguments of the type:
///
/// ```text
/// opaque! {
///     Reader [B: Bus] ['_, B];
/// }
/// ```
#[doc(inline)]
pub use crate::__opaque as opaque;

// An exported macro always lies in the crate root. This name is hidden there, so that it has one documented path.
#[doc(hidden)]
#[macro_export]
macro_rules! __opaque {
    ($($name:ident [$($parameters:tt)*] [$($arguments:tt)*];)*) => {$(
        impl<$($parameters)*> core::fmt::Debug for $name<$($arguments)*> {
            fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }

        #[cfg(feature = "defmt")]
        impl<$($parameters)*> defmt::Format for $name<$($arguments)*> {
            fn format(&self, f: defmt::Formatter<'_>) {
                defmt::write!(f, "{=str} {{ .. }}", stringify!($name));
            }
        }
    )*};
}
