//! What the tests, the long runs and the fuzz targets share.
//!
//! There are two models: [`flash_model`] says what a `DataFlash` must hold, and [`storage_model`] what a
//! whole `Storage` must. Both get their faults from the one scheduler in [`faults`].

pub mod contents;
pub mod damage;
pub mod either;
mod ekv_pages;
pub mod faults;
pub mod flash_model;
pub mod frozen;
pub mod littlefs_image;
pub mod logger;
pub mod storage_model;
mod tampered_bus;

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use dataflash_core::geometry::Any;
use dataflash_core::{Config, DataFlash, Part, Spi};
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Layout, Storage};

pub use ekv_pages::EkvPages;
pub use tampered_bus::TamperedBus;

/// The simulator as a bus.
pub type SimBus<'a> = Spi<dataflash_sim::Spi<'a>, dataflash_sim::Delay<'a>>;
/// The driver on whichever part is simulated.
pub type Flash<'a> = DataFlash<SimBus<'a>, Any>;
/// The storage stack on it.
pub type Store<'a> = Storage<SimBus<'a>, Any, 256>;
/// An error from the driver.
pub type FlashError = dataflash_core::Error<dataflash_sim::BusError>;
/// An error from the storage stack.
pub type StoreError = dataflash_storage::Error<dataflash_sim::BusError>;

/// The four parts whose datasheets the simulator was written from.
pub const MAIN_MODELS: [Model; 4] =
    [Model::At45db041d, Model::At45db161d, Model::At45db161e, Model::At45dq161];
/// One part of each generation.
pub const D_AND_E: [Model; 2] = [Model::At45db161d, Model::At45db161e];

/// A new chip with the default settings.
pub fn chip(model: Model) -> Sim<'static> {
    Sim::new(dataflash_sim::Config::new(model))
}

/// The driver's row for a simulated part.
pub fn part(model: Model) -> Part {
    *Part::ALL.iter().find(|part| part.name() == model.name()).expect("the driver knows every simulated part")
}

/// A bus to `sim`.
pub fn bus<'a>(sim: &'a Sim<'_>) -> SimBus<'a> {
    Spi::new(sim.spi(), sim.delay())
}

/// A driver that has not mounted yet.
pub fn flash<'a>(sim: &'a Sim<'_>, config: Config) -> Flash<'a> {
    DataFlash::with_config(bus(sim), Any, config)
}

/// A driver that has mounted.
#[track_caller]
pub fn mounted<'a>(sim: &'a Sim<'_>, config: Config) -> Flash<'a> {
    let mut flash = flash(sim, config);
    flash.mount().unwrap();
    flash
}

/// A storage stack that has not mounted yet.
pub fn store<'a>(sim: &'a Sim<'_>, config: Config, layout: Layout) -> Store<'a> {
    Storage::new(flash(sim, config), layout)
}

/// Bytes that do not repeat, and differ for each seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Bytes of a kind that `seed` chooses. Half are noise. The others are what a check could mistake for blank
/// cells, a dead line or other bytes with the same CRC.
pub fn payload(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = noise(seed, len);
    match seed % 10 {
        0 => bytes.fill(0xFF),
        1 => bytes.fill(0),
        2 => bytes[len.min(seed as usize / 10 % 64)..].fill(0xFF),
        3 => bytes[..len - len.min(seed as usize / 10 % 64)].fill(0),
        4 if len >= 4 => {
            let crc = crc32fast::hash(&bytes[..len - 4]);
            bytes[len - 4..].copy_from_slice(&crc.to_le_bytes());
        }
        _ => {}
    }
    bytes
}

/// The chip's offset of the only copy of some bytes.
pub fn find(sim: &Sim<'_>, bytes: &[u8]) -> usize {
    let image = sim.image();
    let mut places = image.windows(bytes.len()).enumerate().filter(|(_, window)| *window == bytes);
    let (at, _) = places.next().expect("the bytes are on the chip");
    assert!(places.next().is_none());
    at
}

/// The simulator's byte offset of a logical one.
pub fn physical(flash: &mut Flash<'_>, offset: u32) -> usize {
    let size = flash.block_size();
    let block = flash.blocks().unwrap().nth((offset / size) as usize).unwrap().block;
    (block.0 * size + offset % size) as usize
}

/// Flips bits of one byte behind the chip's back.
pub fn flip(sim: &Sim<'_>, offset: usize, bits: u8) {
    let mut byte = [0];
    sim.peek(offset, &mut byte);
    sim.poke(offset, &[byte[0] ^ bits]);
}

/// Polls a future up to `polls` times, and drops it.
pub fn poll_then_drop<T>(future: impl Future<Output = T>, polls: usize) -> Option<T> {
    let mut future = pin!(future);
    (0..polls).find_map(|_| match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => Some(value),
        Poll::Pending => None,
    })
}

/// A delay that oversleeps, so that a wait has a few polls instead of hundreds
/// of identical ones.
pub struct CoarseDelay<'a>(pub dataflash_sim::Delay<'a>);

impl embedded_hal::delay::DelayNs for CoarseDelay<'_> {
    fn delay_ns(&mut self, ns: u32) {
        embedded_hal::delay::DelayNs::delay_ns(&mut self.0, oversleep(ns));
    }
}

impl embedded_hal_async::delay::DelayNs for CoarseDelay<'_> {
    async fn delay_ns(&mut self, ns: u32) {
        self.0.delay_ns(oversleep(ns)).await;
    }
}

fn oversleep(ns: u32) -> u32 {
    ns.saturating_mul(64).min(ns.max(25_000_000))
}

/// A delay of at least half a millisecond, which saves most polls and adds little to the chip's time.
pub struct SlowTick<'a>(pub dataflash_sim::Delay<'a>);

impl embedded_hal::delay::DelayNs for SlowTick<'_> {
    fn delay_ns(&mut self, ns: u32) {
        embedded_hal::delay::DelayNs::delay_ns(&mut self.0, ns.max(500_000));
    }
}

impl embedded_hal_async::delay::DelayNs for SlowTick<'_> {
    async fn delay_ns(&mut self, ns: u32) {
        self.0.delay_ns(ns.max(500_000)).await;
    }
}

/// The simulator as a bus, for long runs.
pub type QuickBus<'a> = Spi<dataflash_sim::Spi<'a>, SlowTick<'a>>;

/// A bus to `sim` for long runs.
pub fn quick_bus<'a>(sim: &'a Sim<'_>) -> QuickBus<'a> {
    Spi::new(sim.spi(), SlowTick(sim.delay()))
}

/// A driver for long runs, which has not mounted yet.
pub fn quick_flash<'a>(sim: &'a Sim<'_>, config: Config) -> DataFlash<QuickBus<'a>, Any> {
    DataFlash::with_config(quick_bus(sim), Any, config)
}

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../../docs/guide.md")]
struct Guide;

#[cfg(doctest)]
#[doc = include_str!("../../docs/keys.md")]
struct Keys;

#[cfg(doctest)]
#[doc = include_str!("../../docs/log.md")]
struct Log;

#[cfg(doctest)]
#[doc = include_str!("../../docs/files.md")]
struct Files;

#[cfg(doctest)]
#[doc = include_str!("../../docs/regions.md")]
struct Regions;

#[cfg(doctest)]
#[doc = include_str!("../../docs/latency.md")]
struct Latency;

#[cfg(doctest)]
#[doc = include_str!("../../docs/sleep.md")]
struct Sleep;

#[cfg(doctest)]
#[doc = include_str!("../../docs/async.md")]
struct Async;

#[cfg(doctest)]
#[doc = include_str!("../../docs/littlefs2.md")]
struct Littlefs2;

#[cfg(doctest)]
#[doc = include_str!("../../docs/open-files.md")]
struct OpenFiles;

#[cfg(doctest)]
#[doc = include_str!("../../docs/updates.md")]
struct Updates;

#[cfg(doctest)]
#[doc = include_str!("../../docs/reset.md")]
struct Reset;

#[cfg(doctest)]
#[doc = include_str!("../../docs/take-over.md")]
struct TakeOver;

#[cfg(doctest)]
#[doc = include_str!("../../docs/bridge.md")]
struct Bridge;
