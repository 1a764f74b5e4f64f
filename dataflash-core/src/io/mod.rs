//! Everything that touches the bus. It is written as async code; `#[bisync]` strips the
//! `async` and `.await` for the blocking build.

mod bus;
mod chip;
mod flash;

use super::flavor::{DelayNs, NorFlash, ReadNorFlash, SpiDevice, bisync};

pub use bus::Bus;
pub use chip::Chip;
pub use flash::{Bytes, DataFlash};

type Result<T, B> = core::result::Result<T, crate::Error<<B as Bus>::Error>>;
