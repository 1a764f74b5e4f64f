//! The `io` folder of each subject, which is compiled twice: from `blocking.rs` and from `asynch.rs`.
//!
//! It is written as async code, and `#[bisync]` strips the `async` and `.await` for the blocking
//! build. All else in a subject is decisions with no I/O, which both builds share.

#[cfg(feature = "bridge")]
#[path = "bridge/io.rs"]
mod bridge;
#[path = "chip/io/mod.rs"]
mod chip;
#[path = "journal/io/mod.rs"]
mod journal;
#[path = "partition.rs"]
mod partition;
#[path = "partition_writer.rs"]
mod partition_writer;
#[path = "wear/io/mod.rs"]
mod wear;

use super::flavor::{DelayNs, NorFlash, ReadNorFlash, SpiDevice, bisync};

#[cfg(feature = "bridge")]
pub use bridge::Bridge;
pub use chip::{Bus, Chip};
pub use partition::{Partition, PartitionHost};
pub use partition_writer::PartitionWriter;
pub use wear::{Bytes, DataFlash};

type Result<T, B> = core::result::Result<T, crate::Error<<B as Bus>::Error>>;

/// `Debug` and `defmt::Format` that give only the type's name, so that a struct that holds one can
/// derive them.
macro_rules! opaque {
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

opaque! {
    Chip [B, G] [B, G];
    DataFlash [B, G: crate::geometry::Geometry] [B, G];
    Partition [H] [H];
    PartitionWriter [H: PartitionHost] [H];
    Bytes [B, G: crate::geometry::Geometry] ['_, B, G];
}

#[cfg(feature = "bridge")]
opaque! {
    Bridge [B] ['_, B];
}
