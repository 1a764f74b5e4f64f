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
// `io` is compiled twice on purpose: once blocking, once async.
#![allow(clippy::duplicate_mod)]

pub mod asynch;
mod blocking;
mod bus;
mod command;
mod config;
mod error;
pub mod geometry;
mod layer;
mod part;
mod registers;

pub use blocking::{Bus, Bytes, Chip, DataFlash};
pub use bus::{Lanes, NoPin, Spi};
pub use command::{Block, Buffer, Operation, Page, Permanent, PowerDown, ReadCommand, Sector};
pub use config::Config;
pub use error::Error;
pub use layer::health::{BlockHealth, BlockRole, Health};
pub use part::Part;
pub use registers::{SectorSet, Status};
