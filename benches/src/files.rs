//! Our files beside littlefs2 on the bare chip.

use std::marker::PhantomData;

use dataflash_sim::Sim;
use dataflash_storage::{Layout, Open, Storage};
use dataflash_tests::noise;
use littlefs2::fs::Filesystem;
use littlefs2::path::PathBuf;
use typenum::{B0, U8, U528, UInt};

use crate::bare::Bare;
use crate::latency::{self, Times};
use crate::{BLOCK, PAGE, Setup, timed};

/// The size of the large file.
pub const BYTES: usize = 1 << 20;

/// What both filesystems can do.
trait Fs {
    fn put(&mut self, path: &str, data: &[u8]);
    fn add(&mut self, path: &str, data: &[u8]);
    fn get(&mut self, path: &str, buffer: &mut [u8]);
}

impl<B: dataflash_core::Bus, G: dataflash_core::geometry::Geometry, const CACHE: usize> Fs
    for Storage<B, G, 0, CACHE>
{
    fn put(&mut self, path: &str, data: &[u8]) {
        self.files().replace(path, data).unwrap();
    }

    fn add(&mut self, path: &str, data: &[u8]) {
        self.files().append(path, data).unwrap();
    }

    fn get(&mut self, path: &str, buffer: &mut [u8]) {
        self.files().read(path, buffer).unwrap();
    }
}

impl<S: littlefs2::driver::Storage> Fs for Filesystem<'_, S> {
    fn put(&mut self, path: &str, data: &[u8]) {
        self.write(&PathBuf::try_from(path).unwrap(), data).unwrap();
    }

    fn add(&mut self, path: &str, data: &[u8]) {
        let path = PathBuf::try_from(path).unwrap();
        self.open_file_with_options_and_then(
            |o| o.write(true).create(true).append(true),
            &path,
            |file| file.write(data),
        )
        .unwrap();
    }

    fn get(&mut self, path: &str, buffer: &mut [u8]) {
        self.open_file_and_then(&PathBuf::try_from(path).unwrap(), |file| file.read(buffer)).unwrap();
    }
}

struct Device<'a, Cache>(Bare<'a>, PhantomData<Cache>);

macro_rules! device {
    ($cache:ty) => {
        impl littlefs2::driver::Storage for Device<'_, $cache> {
            const READ_SIZE: usize = 1;
            const WRITE_SIZE: usize = PAGE;
            const BLOCK_SIZE: usize = BLOCK;
            const BLOCK_COUNT: usize = 512;
            const BLOCK_CYCLES: isize = 100;
            type CACHE_SIZE = $cache;
            type LOOKAHEAD_SIZE = U8;

            fn read(&mut self, offset: usize, buffer: &mut [u8]) -> littlefs2::io::Result<usize> {
                self.0.read_at(offset, buffer);
                Ok(buffer.len())
            }

            fn write(&mut self, offset: usize, data: &[u8]) -> littlefs2::io::Result<usize> {
                self.0.write_pages(offset, data);
                Ok(data.len())
            }

            fn erase(&mut self, offset: usize, len: usize) -> littlefs2::io::Result<usize> {
                self.0.erase_blocks(offset, len);
                Ok(len)
            }
        }
    };
}

/// 528 doubled three times.
type U4224 = UInt<UInt<UInt<U528, B0>, B0>, B0>;

device!(U528);
device!(U4224);

/// A filesystem and its cache.
#[derive(Clone, Copy, Debug)]
pub enum Stack {
    /// Ours, with the defaults.
    Ours,
    /// Ours, with a cache of eight pages.
    OursLargeCache,
    /// littlefs2 on the bare chip, with a cache of one page.
    Bare,
    /// littlefs2 on the bare chip, with a cache of eight pages.
    BareLargeCache,
}

impl Stack {
    /// Mounts, formatting a blank chip, and runs `work`.
    fn with<R>(self, setup: Setup, sim: &Sim<'static>, work: impl FnOnce(&mut dyn Fs) -> R) -> R {
        fn bare<S: littlefs2::driver::Storage, R>(mut device: S, work: impl FnOnce(&mut dyn Fs) -> R) -> R {
            let mut memory = Filesystem::allocate();
            work(
                &mut Filesystem::mount_or_else(&mut memory, &mut device, |_, device, _| {
                    Filesystem::format(device)
                })
                .unwrap(),
            )
        }
        fn ours<const CACHE: usize, R>(
            setup: Setup,
            sim: &Sim<'_>,
            work: impl FnOnce(&mut dyn Fs) -> R,
        ) -> R {
            let mut storage = Storage::<_, _, 0, CACHE>::new(setup.flash(sim), Layout::new());
            storage.mount().unwrap();
            work(&mut storage)
        }
        match self {
            Self::Ours => ours::<1, R>(setup, sim, work),
            Self::OursLargeCache => ours::<8, R>(setup, sim, work),
            Self::Bare => bare(Device(Bare(sim), PhantomData::<U528>), work),
            Self::BareLargeCache => bare(Device(Bare(sim), PhantomData::<U4224>), work),
        }
    }

    /// Writing a large file, reading it, and a cold mount.
    pub fn large_file(self, setup: Setup) -> [f64; 3] {
        let (sim, data, mut found) = (setup.sim(), noise(1, BYTES), vec![0; BYTES]);
        let (write, read) = self.with(setup, &sim, |fs| {
            (timed(&sim, || fs.put("big", &data)), timed(&sim, || fs.get("big", &mut found)))
        });
        assert_eq!(found, data);
        [write, read, timed(&sim, || self.with(setup, &sim, |_| ()))]
    }

    /// One boot of the logger in [`crate::boots`].
    pub fn logger_boot(self, setup: Setup, sim: &Sim<'static>, number: u32) {
        self.with(setup, sim, |fs| {
            fs.put("boots", &number.to_le_bytes());
            fs.add("log", &noise(number.into(), 8));
            fs.put("state", &noise(number.into(), 40));
        });
    }

    /// With a file for each of 200 keys: a set, a get, a cold start that reads every key, and an
    /// append of 32 bytes.
    pub fn as_records(self, setup: Setup) -> [f64; 4] {
        let (sim, mut value) = (setup.sim(), [0; 32]);
        let mut get_all =
            |fs: &mut dyn Fs| (0..200).for_each(|key| fs.get(&format!("key{key:05}"), &mut value));
        let [set, get, append] = self.with(setup, &sim, |fs| {
            let mut set_all =
                |seed: u64| (0..200).for_each(|key| fs.put(&format!("key{key:05}"), &noise(seed + key, 32)));
            set_all(0);
            let set = timed(&sim, || set_all(200));
            [
                set,
                timed(&sim, || get_all(fs)),
                timed(&sim, || (0..200).for_each(|seed| fs.add("log", &noise(seed, 32)))),
            ]
        });
        [set / 200.0, get / 200.0, timed(&sim, || self.with(setup, &sim, get_all)), append / 200.0]
    }

    /// Rewrites a 600-byte file beside 1.8 MB of static data. Returns the mean and the longest
    /// time of a rewrite, the most erases of a page, and the mean erases of all pages.
    pub fn hot_file(self, setup: Setup, rewrites: u32) -> [f64; 4] {
        let sim = setup.sim();
        self.with(setup, &sim, |fs| {
            fs.put("static", &noise(1, 1_800_000));
            let times: Vec<_> =
                (0..rewrites).map(|round| timed(&sim, || fs.put("hot", &noise(round.into(), 600)))).collect();
            let longest = times.iter().copied().fold(0.0, f64::max);
            let mean_wear = sim.stats().erases as f64 / f64::from(sim.pages());
            [times.iter().sum::<f64>() / f64::from(rewrites), longest, sim.max_wear().into(), mean_wear]
        })
    }
}

/// A cold mount with a few files, with 1,000 small ones that were made in no order, and with 200 folders that
/// hold one each.
pub fn mounts(setup: Setup) -> [f64; 3] {
    [(5, false), (1_000, false), (200, true)].map(|(count, has_folders)| {
        let sim = setup.sim();
        let boot = || Storage::<_, _, 0>::new(setup.flash(&sim), Layout::new());
        let mut storage = boot();
        for number in (0..count).map(|step| step * 377 % count) {
            let folder = if has_folders { format!("folder{number}") } else { String::new() };
            storage.files().create_dir_all(&folder).unwrap();
            storage.put(&format!("{folder}/{number:04}"), &noise(number, 4));
        }
        timed(&sim, || boot().mount().unwrap())
    })
}

/// The slowest of so many 4-byte writes to 70 files, their creation included, with no `maintain`.
pub fn slowest_small_write(setup: Setup, writes: u64) -> f64 {
    let (sim, mut rng) = (setup.sim(), fastrand::Rng::with_seed(1));
    let mut storage = Storage::<_, _, 0>::new(setup.flash(&sim), Layout::new());
    storage.put("static", &noise(1, 1_800_000));
    let mut write = |seed| timed(&sim, || storage.put(&format!("file{}", rng.u8(..70)), &noise(seed, 4)));
    (0..writes).map(&mut write).fold(0.0, f64::max)
}

/// 64 KiB in one write; in 512-byte pieces through a handle, with a key set after every eighth; and as
/// a copy.
pub fn pieces_and_copy(setup: Setup) -> [f64; 3] {
    let (sim, data) = (setup.sim(), noise(1, 64 << 10));
    let mut storage = Storage::<_, _>::new(setup.flash(&sim), Layout::new().kv_blocks(16));
    // Each figure then finds the same leases.
    storage.files().replace("first", &noise(2, 400_000)).unwrap();
    storage.kv().set("pieces", &0u8).unwrap();
    let plain = timed(&sim, || storage.files().replace("plain", &data).unwrap());
    let pieces = timed(&sim, || {
        let mut handle = storage.files().handle("pieces", Open::Replace).unwrap();
        for (number, piece) in (1u8..).zip(data.chunks(512)) {
            storage.files().resume(&mut handle).write(piece).unwrap();
            if number % 8 == 0 {
                storage.kv().set("pieces", &number).unwrap();
            }
        }
        storage.files().resume(&mut handle).commit().unwrap();
    });
    let copy = timed(&sim, || storage.files().copy("pieces", "copy").unwrap());
    assert_eq!(storage.files().read("copy", &mut vec![0; data.len()]).unwrap(), data);
    [plain, pieces, copy]
}

/// The longest of the rewrites of [`Stack::hot_file`], and of the steps, with `maintain` between them.
pub fn maintained_hot_file(setup: Setup, rewrites: u32) -> [f64; 2] {
    let (sim, mut steps, mut longest) = (setup.sim(), Times::default(), 0f64);
    let mut storage = Storage::<_, _, 0>::new(setup.flash(&sim), Layout::new());
    storage.put("static", &noise(1, 1_800_000));
    for round in 0..rewrites {
        latency::until_idle(&sim, &mut storage, &mut steps);
        longest = longest.max(timed(&sim, || storage.put("hot", &noise(round.into(), 600))));
    }
    [longest, steps.worst]
}
