//! The `io` folder of each subject, which is compiled twice: from `blocking.rs` and from `asynch.rs`.
//!
//! It is written as async code, and `#[bisync]` strips the `async` and `.await` for the blocking
//! build. All else in a subject is decisions with no I/O, which both builds share.

#[cfg(feature = "bridge")]
#[path = "bridge/io/mod.rs"]
mod bridge;
#[path = "chip/io/mod.rs"]
mod chip;
#[path = "journal/io/mod.rs"]
mod journal;
#[path = "partition/io/mod.rs"]
mod partition;
#[path = "wear/io/mod.rs"]
mod wear;

use super::flavor::{DelayNs, NorFlash, ReadNorFlash, SpiDevice, bisync};
use crate::extension::opaque;

#[cfg(feature = "bridge")]
pub use bridge::Bridge;
pub use chip::{Bus, Chip};
pub use partition::{Partition, PartitionHost, PartitionWriter};
pub use wear::{Bytes, DataFlash};

type Result<T, B> = core::result::Result<T, crate::Error<<B as Bus>::Error>>;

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
