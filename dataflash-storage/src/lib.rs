//! Files, a key-value store and a record log on one AT45 DataFlash chip.
//!
//! [`Storage`] splits a [`DataFlash`](dataflash_core::DataFlash) into three regions that share
//! one wear pool. Nothing here uses a heap. When a call returns, its change is durable; a power
//! cut before that leaves the old state or the new one.
//!
//! ```
//! use dataflash_core::{DataFlash, Spi, geometry::At45db161};
//! use dataflash_storage::{Attributes, Cursor, Layout, Storage, WhenFull};
//! # let sim = dataflash_sim::Sim::new(dataflash_sim::Config::new(dataflash_sim::Model::At45db161e));
//! # let (spi, delay) = (sim.spi(), sim.delay());
//!
//! let flash = DataFlash::new(Spi::new(spi, delay), At45db161);
//! let layout = Layout::new().kv_blocks(16).log_blocks(32, WhenFull::Overwrite);
//! let mut storage: Storage<_, _> = Storage::new(flash, layout);
//! storage.mount()?;
//!
//! storage.kv().set("volume", &7u8)?;
//! assert_eq!(storage.kv().get::<u8>("volume")?, Some(7));
//!
//! let number = storage.log().append(&21.5f32)?;
//! assert_eq!(storage.log().read(&mut Cursor::oldest())?, Some((number, 21.5f32)));
//!
//! let attributes = Attributes::new().time(1_700_000_000).app(&3u16);
//! storage.files().replace_with("table.bin", attributes, |file| file.write(b"1234"))?;
//! storage.files().append("table.bin", b"56")?;
//! assert_eq!(storage.files().read("table.bin", &mut [0; 64])?, b"123456");
//! assert_eq!(storage.files().app_metadata::<u16>("table.bin")?, Some(3));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![no_std]
#![forbid(unsafe_code)]
#![allow(clippy::duplicate_mod)] // See `twice.rs`.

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
mod opaque;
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
    erased::File,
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
