//! A `no_std` driver for AT45 DataFlash chips. It needs no heap.
//!
//! An AT45 page can lose its data unless it is rewritten within a certain number of writes to the other pages
//! of its sector. [`DataFlash`] keeps this *rewrite rule* for you. It also levels the wear, replaces blocks that
//! fail, and survives a power cut at any moment. It implements the
//! [`NorFlash`](embedded_storage::nor_flash::NorFlash) trait of embedded-storage.
//!
//! The driver has been tested against a simulator that was written from the datasheets. It has not yet run on a
//! real chip.
//!
//! # Storing data
//!
//! Wrap an [`SpiDevice`](embedded_hal::spi::SpiDevice) and a [`DelayNs`](embedded_hal::delay::DelayNs) in an
//! [`Spi`], and name the chip's size with a type from [`geometry`]. The examples take the device and the delay
//! from the simulator, [`dataflash-sim`](https://docs.rs/dataflash-sim), so that they run on a PC.
//!
//! ```
//! use dataflash_core::{DataFlash, Spi, geometry::At45db161};
//! use dataflash_sim::{Config, Model, Sim};
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // On a board, `spi` and `delay` come from your HAL.
//!     let sim = Sim::new(Config::new(Model::At45db161e));
//!     let (spi, delay) = (sim.spi(), sim.delay());
//!
//!     let mut flash = DataFlash::new(Spi::new(spi, delay), At45db161);
//!     flash.mount()?;
//!     // This chip erases blocks of 4224 bytes, and writes pages of 528 bytes.
//!     flash.erase(0, 4224)?;
//!     flash.write(0, &[0x5A; 528])?;
//!
//!     let mut bytes = [0; 4];
//!     flash.read(100, &mut bytes)?;
//!     assert_eq!(bytes, [0x5A; 4]);
//!     Ok(())
//! }
//! ```
//!
//! # Sending the datasheet's commands
//!
//! [`Chip`] is the layer below [`DataFlash`]. It works at fixed addresses, and leaves the rewrite rule to you. It
//! can start an [`Operation`] and return while the chip is busy:
//!
//! ```
//! use dataflash_core::{Block, Chip, Operation, Spi, geometry::At45db161};
//! use dataflash_sim::{Config, Model, Sim};
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     let sim = Sim::new(Config::new(Model::At45db161e));
//!     let (spi, delay) = (sim.spi(), sim.delay());
//!
//!     let mut chip = Chip::new(Spi::new(spi, delay), At45db161);
//!     assert_eq!(chip.identify()?.name(), "AT45DB161E");
//!     chip.start(Operation::EraseBlock(Block(7)))?;
//!     assert!(!chip.poll()?);
//!     chip.wait()?;
//!     Ok(())
//! }
//! ```
//!
//! # Where to go next
//!
//! | You want to | Use |
//! |---|---|
//! | Write async firmware. The types on this page are blocking. | [`asynch`] |
//! | Store files, keys and values, or a log | the [`dataflash-storage`](https://docs.rs/dataflash-storage) crate |
//! | Name the exact [`Part`], or use only some sectors | [`Config`] |
//! | Keep a firmware update at a fixed address | [`Partition`] and [`PartitionWriter`] |
//! | See how worn the chip is | [`DataFlash::health`] |
//! | Use a dual or quad SPI controller | [`Bus`] |
//! | Know what can fail | [`Error`] |
//! | Build your own storage layer | [`extension`] |
//!
//! # Cargo features
//!
//! No feature is on by default.
//!
//! - `defmt` implements [`defmt::Format`](https://docs.rs/defmt/latest/defmt/trait.Format.html) for the public types.
//! - `generic-array` gives each [`Fixed`](geometry::Fixed) geometry its page size as a type, which
//!   [littlefs2](https://docs.rs/littlefs2) needs.
#![cfg_attr(
    feature = "bridge",
    doc = " - `bridge` adds [`Bridge`], through which a PC can read and write the whole chip."
)]
#![cfg_attr(
    not(feature = "bridge"),
    doc = " - `bridge` adds `Bridge`, through which a PC can read and write the whole chip."
)]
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
