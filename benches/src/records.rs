//! Our store and log beside sequential-storage and ekv.
//!
//! Every contender gets the same 8-byte keys and 32-byte values in the same seeded order, and is
//! timed only after its blocks have gone round, so that erases and compaction are paid for.

use dataflash_core::asynch;
use dataflash_core::geometry::At45db161;
use dataflash_sim::Sim;
use dataflash_storage::{Layout, Raw, Storage, WhenFull};
use dataflash_tests::noise;
use embassy_futures::block_on;
use embassy_sync::blocking_mutex::raw::NoopRawMutex;
use embedded_storage_async::nor_flash::NorFlash;
use sequential_storage::cache::key_pointers::ArrayKeyPointers;
use sequential_storage::cache::page_pointers::ArrayPagePointers;
use sequential_storage::cache::page_states::ArrayPageStates;
use sequential_storage::cache::{Cache, Uncached};
use sequential_storage::map::{MapConfig, MapStorage};
use sequential_storage::queue::{QueueConfig, QueueStorage};

use crate::bare::Bare;
use crate::{BLOCK, Setup, timed};

/// The keys in the store.
pub const KEYS: usize = 200;
/// The bytes in a value.
pub const VALUE: usize = 32;
const BLOCKS: usize = 16;
/// The blocks that our regions get. Leases are shorter there, beside the journal.
const RANGE: std::ops::Range<u32> = ((488 - BLOCKS) * BLOCK) as u32..(488 * BLOCK) as u32;
/// Rounds of updates, in multiples of the keys: before the clock starts, and timed.
const ROUNDS: usize = 20;

/// Mean times.
#[derive(Clone, Copy, Debug, Default)]
pub struct KvTimes {
    /// One set.
    pub set: f64,
    /// One get.
    pub get: f64,
    /// A cold start that reads every key.
    pub load: f64,
    /// The same, when each key has been set only once.
    pub first_load: f64,
}

fn key(number: usize) -> String {
    format!("key{number:05}")
}

/// A store that is opened anew for each step, as after a reboot.
trait Contender {
    /// Makes the sets, with the clock running over the second half, and then gets every key.
    fn update(&self, sim: &Sim<'static>, sets: &[(String, Vec<u8>)], keys: usize) -> (f64, f64);
    fn load(&self, sim: &Sim<'static>, keys: usize);
}

fn measure(setup: Setup, contender: &dyn Contender, keys: usize) -> KvTimes {
    let (sim, mut rng) = (setup.sim(), fastrand::Rng::with_seed(1));
    let fill: Vec<_> = (0..keys).map(|number| (key(number), noise(number as u64, VALUE))).collect();
    contender.update(&sim, &fill, keys);
    let first_load = timed(&sim, || contender.load(&sim, keys));
    let sets: Vec<_> =
        (0..2 * ROUNDS * keys).map(|_| (key(rng.usize(..keys)), noise(rng.u64(..), VALUE))).collect();
    let (set, get) = contender.update(&sim, &sets, keys);
    KvTimes { set, get, load: timed(&sim, || contender.load(&sim, keys)), first_load }
}

/// Makes `count` steps, and returns the mean time of the second half.
fn steady(sim: &Sim<'_>, count: usize, mut step: impl FnMut(usize)) -> f64 {
    (0..count / 2).for_each(&mut step);
    mean(sim, count - count / 2, |number| step(count / 2 + number))
}

fn mean(sim: &Sim<'_>, count: usize, step: impl FnMut(usize)) -> f64 {
    timed(sim, || (0..count).for_each(step)) / count as f64
}

struct Ours(Setup, u16);

impl Ours {
    fn open<'a>(&self, sim: &'a Sim<'_>) -> Storage<dataflash_tests::SimBus<'a>, At45db161, { 10 * KEYS }> {
        Storage::new(self.0.flash(sim), Layout::new().kv_blocks(self.1))
    }
}

impl Contender for Ours {
    fn update(&self, sim: &Sim<'static>, sets: &[(String, Vec<u8>)], keys: usize) -> (f64, f64) {
        let mut storage = self.open(sim);
        let set = steady(sim, sets.len(), |n| storage.kv().set_raw(&sets[n].0, &sets[n].1).unwrap());
        (set, mean(sim, keys, |n| assert!(storage.kv().get::<[u8; VALUE]>(&key(n)).unwrap().is_some())))
    }

    fn load(&self, sim: &Sim<'static>, keys: usize) {
        let mut storage = self.open(sim);
        (0..keys).for_each(|n| assert!(storage.kv().get::<[u8; VALUE]>(&key(n)).unwrap().is_some()));
    }
}

/// Our store, with `scale` times the keys and the blocks.
pub fn our_kv(setup: Setup, scale: usize) -> KvTimes {
    measure(setup, &Ours(setup, (scale * BLOCKS) as u16), scale * KEYS)
}

/// What a peer runs on. Both need byte writes.
#[derive(Clone, Copy, Debug)]
pub enum Base {
    /// The byte view of `DataFlash`.
    DataFlash,
    /// The bare chip.
    Bare,
}

/// Runs `$body` with `$flash` bound to a freshly mounted `NorFlash`.
macro_rules! on_base {
    ($setup:expr, $base:expr, $sim:expr, |$flash:ident| $body:expr) => {
        match $base {
            Base::Bare => {
                let $flash = Bare($sim);
                $body
            }
            Base::DataFlash => {
                let mut whole = asynch::DataFlash::with_config($setup.bus($sim), At45db161, $setup.config());
                let $flash = block_on(whole.bytes()).unwrap();
                $body
            }
        }
    };
}

/// A fixed-size key spares sequential-storage the two length bytes that a string would cost it.
fn fixed(key: &str) -> [u8; 8] {
    key.as_bytes().try_into().unwrap()
}

type MapCache =
    Cache<ArrayPageStates<BLOCKS>, ArrayPagePointers<BLOCKS>, ArrayKeyPointers<[u8; 8], KEYS>, [u8; 8]>;

fn map<F: NorFlash>(flash: F) -> MapStorage<[u8; 8], F, MapCache> {
    MapStorage::new(
        flash,
        MapConfig::new(RANGE),
        Cache::new(ArrayPageStates::new(), ArrayPagePointers::new(), ArrayKeyPointers::new()),
    )
}

struct Sequential(Setup, Base);

impl Contender for Sequential {
    fn update(&self, sim: &Sim<'static>, sets: &[(String, Vec<u8>)], keys: usize) -> (f64, f64) {
        on_base!(self.0, self.1, sim, |flash| {
            let (mut map, mut buffer) = (map(flash), [0; 64]);
            let set = steady(sim, sets.len(), |n| {
                block_on(map.store_item(&mut buffer, &fixed(&sets[n].0), &&sets[n].1[..])).unwrap()
            });
            // The first half warms the key cache.
            let get = |n| {
                assert!(
                    block_on(map.fetch_item::<&[u8]>(&mut buffer, &fixed(&key(n % keys)))).unwrap().is_some()
                )
            };
            (set, steady(sim, 2 * keys, get))
        })
    }

    fn load(&self, sim: &Sim<'static>, keys: usize) {
        on_base!(self.0, self.1, sim, |flash| {
            let (mut map, mut buffer, mut seen) = (map(flash), [0; 64], 0);
            let mut items = block_on(map.fetch_all_items(&mut buffer)).unwrap();
            while block_on(items.next::<&[u8]>(&mut buffer)).unwrap().is_some() {
                seen += 1;
            }
            assert!(seen >= keys);
        });
    }
}

/// sequential-storage's map with all its caches. Its cold start is its one-pass load.
pub fn sequential_kv(setup: Setup, base: Base) -> KvTimes {
    measure(setup, &Sequential(setup, base), KEYS)
}

struct Ekv;

fn database<'a>(sim: &'a Sim<'static>) -> ekv::Database<dataflash_tests::EkvPages<Bare<'a>>, NoopRawMutex> {
    // Twice the blocks, as its merges want free room.
    ekv::Database::new(dataflash_tests::EkvPages(Bare(sim), 2 * BLOCKS), ekv::Config::default())
}

impl Contender for Ekv {
    fn update(&self, sim: &Sim<'static>, sets: &[(String, Vec<u8>)], keys: usize) -> (f64, f64) {
        let database = database(sim);
        if block_on(database.mount()).is_err() {
            block_on(database.format()).unwrap();
        }
        let set = async |n: usize| {
            let mut transaction = database.write_transaction().await;
            transaction.write(sets[n].0.as_bytes(), &sets[n].1).await.unwrap();
            transaction.commit().await.unwrap();
        };
        let get = async |n| {
            database.read_transaction().await.read(key(n).as_bytes(), &mut [0; VALUE]).await.unwrap()
        };
        (
            steady(sim, sets.len(), |n| block_on(set(n))),
            mean(sim, keys, |n| assert_eq!(block_on(get(n)), VALUE)),
        )
    }

    fn load(&self, sim: &Sim<'static>, keys: usize) {
        let database = database(sim);
        block_on(async {
            let (transaction, mut seen) = (database.read_transaction().await, 0);
            let mut cursor = transaction.read_all().await.unwrap();
            while cursor.next(&mut [0; 8], &mut [0; VALUE]).await.unwrap().is_some() {
                seen += 1;
            }
            assert_eq!(seen, keys);
        });
    }
}

/// ekv on the bare chip.
pub fn ekv_kv(setup: Setup) -> KvTimes {
    measure(setup, &Ekv, KEYS)
}

const APPENDS: usize = 8_000;

fn our_log<'a>(
    setup: Setup,
    sim: &'a Sim<'_>,
    scale: usize,
) -> Storage<dataflash_tests::SimBus<'a>, At45db161> {
    Storage::new(setup.flash(sim), Layout::new().log_blocks((scale * BLOCKS) as u16, WhenFull::Overwrite))
}

/// One durable append, with `scale` times the records and the blocks.
pub fn our_append(setup: Setup, scale: usize) -> f64 {
    let sim = setup.sim();
    let mut storage = our_log(setup, &sim, scale);
    steady(&sim, scale * APPENDS, |n| {
        assert_eq!(storage.log().append_raw(&noise(n as u64, VALUE)), Ok(n as u64))
    })
}

/// One record of `size` bytes, in batches of 1,000.
pub fn our_batched_append(setup: Setup, size: usize) -> f64 {
    let (sim, record) = (setup.sim(), noise(1, size));
    let mut storage = our_log(setup, &sim, 1);
    steady(&sim, APPENDS / 1_000, |_| assert!(storage.log().append_all([Raw(&record); 1_000]).is_ok()))
        / 1_000.0
}

/// One push to sequential-storage's queue, with its caches.
pub fn sequential_append(setup: Setup, base: Base, size: usize) -> f64 {
    let sim = &setup.sim();
    on_base!(setup, base, sim, |flash| {
        let cache =
            Cache::new(ArrayPageStates::<BLOCKS>::new(), ArrayPagePointers::<BLOCKS>::new(), Uncached);
        let mut queue = QueueStorage::new(flash, QueueConfig::new(RANGE), cache);
        steady(sim, APPENDS, |n| block_on(queue.push(&noise(n as u64, size), true)).unwrap())
    })
}
