//! A `no_std` driver for AT45 DataFlash chips.
//!
//! [`DataFlash`] is the type to reach for. It is an embedded-storage `NorFlash` that rewrites
//! every page before the datasheet's limit, levels wear, retires blocks that fail and survives
//! a power cut at any moment. [`Chip`] is the bare command set beneath it. Both are blocking;
//! [`asynch`] has the same types for async firmware.
//!
//! ```
//! use dataflash_core::{DataFlash, Spi, geometry::At45db161};
//! # let sim = dataflash_sim::Sim::new(dataflash_sim::Config::new(dataflash_sim::Model::At45db161e));
//! # let (spi, delay) = (sim.spi(), sim.delay());
//!
//! let mut flash = DataFlash::new(Spi::new(spi, delay), At45db161);
//! flash.mount()?;
//! flash.erase(0, 4224)?;
//! flash.write(0, &[0x5A; 528])?;
//!
//! let mut bytes = [0; 4];
//! flash.read(100, &mut bytes)?;
//! assert_eq!(bytes, [0x5A; 4]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! [`Chip`] can start an operation and come back to it:
//!
//! ```
//! use dataflash_core::{Block, Chip, Operation, Spi, geometry::At45db161};
//! # let sim = dataflash_sim::Sim::new(dataflash_sim::Config::new(dataflash_sim::Model::At45db161e));
//! # let (spi, delay) = (sim.spi(), sim.delay());
//!
//! let mut chip = Chip::new(Spi::new(spi, delay), At45db161);
//! assert_eq!(chip.identify()?.name(), "AT45DB161E");
//! chip.start(Operation::EraseBlock(Block(7)))?;
//! assert!(!chip.poll()?);
//! chip.wait()?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]
#![allow(clippy::duplicate_mod)] // See `twice.rs`.

pub mod asynch;
mod blocking;
#[cfg(feature = "bridge")]
mod bridge;
mod checksum;
mod chip;
mod error;
pub mod extension;
mod journal;
mod map;
mod partition;
mod validity;
mod wear;

#[cfg(feature = "bridge")]
pub use blocking::Bridge;
pub use blocking::{Bus, Bytes, Chip, DataFlash, Partition, PartitionHost, PartitionWriter};
pub use chip::command::{Block, Buffer, Operation, Page, Permanent, PowerDown, ReadCommand, Sector};
pub use chip::geometry;
pub use chip::part::Part;
pub use chip::registers::{SectorSet, Status};
pub use chip::spi::{Lanes, NoPin, Spi};
pub use error::Error;
#[doc(no_inline)]
pub use extension::extend_crc;
pub use wear::config::Config;
pub use wear::health::{BlockHealth, BlockRole, Health};
