//! Files, a key-value store and a record log on one AT45 DataFlash chip, for `no_std` firmware with no heap.
//!
//! When a call returns `Ok`, its change is on the chip. If the power fails before that, the next boot finds either
//! the old state or the new state. The library has been tested against a simulator, but not yet on a real chip.
//!
//! [`Storage`] owns the driver, which is a [`DataFlash`](dataflash_core::DataFlash) from [`dataflash_core`]. A
//! [`Layout`] divides the chip into three regions, and the driver levels the wear across all of them.
//!
//! | Region | Call | Use it for |
//! |---|---|---|
//! | [`Kv`] | [`Storage::kv`] | settings and counters: small values with string keys |
//! | [`Log`] | [`Storage::log`] | events and samples: numbered records that you read with a [`Cursor`] |
//! | [`Files`] | [`Storage::files`] | larger data: files and folders in the littlefs format |
//!
//! Values and records can have any type that [`serde`] supports, and are stored with [`postcard`]. A call that fails
//! returns an [`Error`]. The types on this page block, and [`asynch`] has the same calls for async firmware.
//!
//! # Example
//!
//! This program runs on a PC, with a simulated chip from the crate `dataflash-sim`.
//!
//! ```
//! use dataflash_core::{DataFlash, Spi, geometry::At45db161};
//! use dataflash_sim::{Config, Model, Sim};
//! use dataflash_storage::{Cursor, Layout, Storage, WhenFull};
//!
//! fn main() -> Result<(), Box<dyn std::error::Error>> {
//!     // On a board, use the `SpiDevice` and the `DelayNs` of your HAL instead.
//!     let chip = Sim::new(Config::new(Model::At45db161e));
//!     let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
//!
//!     // The files get all blocks that the store and the log leave.
//!     let layout = Layout::new().kv_blocks(16).log_blocks(32, WhenFull::Overwrite);
//!     let mut storage: Storage<_, _> = Storage::new(flash, layout);
//!     storage.mount()?; // This formats only the regions that are blank.
//!
//!     storage.kv().set("volume", &7u8)?;
//!     assert_eq!(storage.kv().get::<u8>("volume")?, Some(7));
//!
//!     let number = storage.log().append(&21.5f32)?;
//!     assert_eq!(storage.log().read(&mut Cursor::oldest())?, Some((number, 21.5f32)));
//!
//!     storage.files().replace("table.bin", b"1234")?;
//!     storage.files().append("table.bin", b"56")?;
//!     assert_eq!(storage.files().read("table.bin", &mut [0; 64])?, b"123456");
//!     Ok(())
//! }
//! ```
//!
//! Next, see [`Storage::maintain`] to keep writes short, [`Storage::resize`] to change the layout of a chip that holds
//! data, and [`Storage::purge`] to erase the bytes of removed data.
//!
//! # Cargo features
//!
//! The store and the log need no feature.
//!
//! | Feature | What it adds |
//! |---|---|
//! | `files` | [`Files`], in pure Rust. |
//! | `littlefs2` | `files`, and the [`Littlefs2`] adapter for code that uses the [`littlefs2`] crate. It needs a C compiler and libclang. |
//! | `littlefs` (default) | `littlefs2`. On a core without compare-and-swap, it also turns on portable-atomic's `critical-section` mode. That mode conflicts with esp-hal, so choose `files` or `littlefs2` there. |
//! | `defmt` | `defmt::Format` on the public types. |

#![no_std]
#![forbid(unsafe_code)]
#![allow(clippy::duplicate_mod)] // See `twice.rs`.
// The front page links to items that only the default features provide.
#![cfg_attr(not(feature = "littlefs2"), allow(rustdoc::broken_intra_doc_links))]

#[cfg(feature = "littlefs2")]
mod adapter;
pub mod asynch;
mod blocking;
mod encoding;
mod error;
#[cfg(feature = "files")]
mod files;
#[cfg(feature = "files")]
#[doc(hidden)]
pub mod host_tool;
mod kv;
#[doc(hidden)]
#[allow(missing_docs)]
pub mod littlefs;
mod log;
mod region;
mod ring;
mod small_error;
mod storage;
mod volume;

#[cfg(feature = "littlefs2")]
pub use adapter::{Littlefs2, Littlefs2Metadata};
#[cfg(feature = "files")]
pub use blocking::{Files, ForeignFiles, OpenFile};
pub use blocking::{Kv, Log, Storage};
pub use encoding::key::MAX_KEY_LEN;
pub use encoding::value::Raw;
pub use error::Error;
#[cfg(feature = "files")]
pub use files::{
    attributes::{Attributes, DirEntry, Stat},
    dyn_file::File,
    foreign::ForeignLayout,
    handle::{Handle, Open},
    path::MAX_PATH_LEN,
};
pub use kv::change::Change;
pub use kv::keys::Keys;
#[cfg(feature = "littlefs2")]
pub use littlefs2;
pub use log::cursor::Cursor;
pub use region::Region;
pub use volume::layout::{Layout, WhenFull};
