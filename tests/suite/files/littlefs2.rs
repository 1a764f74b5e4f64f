//! littlefs2's own `Filesystem` on our adapter.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use dataflash_core::geometry::{self, At45db041, At45db161};
use dataflash_core::{Config, DataFlash, Spi};
use dataflash_sim::{BusError, Model, Sim};
use dataflash_storage::littlefs2::driver::Storage as Device;
use dataflash_storage::littlefs2::fs::Filesystem;
use dataflash_storage::littlefs2::object_safe::DynFilesystem;
use dataflash_storage::littlefs2::path::PathBuf;
use dataflash_storage::littlefs2::{io, path};
use dataflash_storage::{Attributes, Error, Layout, Littlefs2, Littlefs2Metadata, Open, Storage};
use dataflash_tests::faults::arm_random_cut;
use dataflash_tests::{SlowTick, bus, chip, noise};
use fastrand::Rng;

type Tree = BTreeMap<String, Vec<u8>>;

const LIMIT: u32 = 4096;
const FOLDERS: [&str; 2] = ["a", "b"];

fn named(text: &str) -> PathBuf {
    text.try_into().unwrap()
}

fn read_tree(fs: &dyn DynFilesystem) -> Tree {
    let mut tree = Tree::new();
    for folder in FOLDERS {
        let mut names = vec![];
        fs.read_dir_and_then_unit(&named(folder), &mut |entries| {
            names.extend(entries.skip(2).map(|entry| entry.unwrap().file_name().as_str().to_owned()));
            Ok(())
        })
        .unwrap();
        for path in names.iter().map(|name| format!("{folder}/{name}")) {
            let content = tree.entry(path.clone()).or_default();
            fs.open_file_and_then_unit(&named(&path), &mut |file| {
                content.resize(file.len()?, 0);
                file.read_exact(content)
            })
            .unwrap();
        }
    }
    tree
}

/// Makes a random call, and returns the states that a cut in it may leave beside the old one. The last
/// is that of success.
fn call(fs: &dyn DynFilesystem, tree: &Tree, rng: &mut Rng) -> (io::Result<()>, Vec<Tree>) {
    let [path, other] = [(); 2].map(|()| format!("{}/{}", FOLDERS[rng.usize(..2)], rng.u8(..6)));
    let most = [40, 600, 5_000][rng.usize(..3)];
    let (data, mut new) = (noise(rng.u64(..), rng.usize(1..most)), tree.clone());
    // littlefs commits a new file empty first.
    let mut empty = tree.clone();
    empty.entry(path.clone()).or_default();
    let result = match (rng.u8(..6), tree.get(&path)) {
        (0, Some(_)) => {
            new.remove(&path);
            fs.remove(&named(&path))
        }
        (1, Some(content)) => {
            new.remove(&path);
            new.insert(other.clone(), content.clone());
            fs.rename(&named(&path), &named(&other))
        }
        (2, Some(content)) if content.len() < 2_000 => {
            new.get_mut(&path).unwrap().extend(&data);
            fs.write_chunk(&named(&path), &data, io::OpenSeekFrom::End(0))
        }
        _ => {
            new.insert(path.clone(), data.clone());
            fs.write(&named(&path), &data)
        }
    };
    (result, vec![empty, new])
}

/// One boot: checks the files against the states that the last one may have left, and works until a cut.
fn live(sim: &Sim<'_>, device: &mut impl Device, may_be: &mut Vec<Tree>, rng: &mut Rng) {
    Filesystem::mount_and_then(device, |fs| {
        FOLDERS.iter().try_for_each(|folder| fs.create_dir_all(&named(folder)))?;
        let mut tree = read_tree(fs);
        assert!(may_be.contains(&tree), "the files are {:?}", tree.keys());
        arm_random_cut(sim, rng, 120);
        loop {
            let (result, mut states) = call(fs, &tree, rng);
            if result.is_err() {
                assert!(result == Err(io::Error::IO) && !sim.is_powered(), "{result:?}");
                states.push(tree);
                *may_be = states;
                return Ok(());
            }
            tree = states.pop().unwrap();
        }
    })
    .unwrap();
    sim.power_on();
}

macro_rules! model_test {
    ($name:ident, $model:expr, $geometry:expr, $sectors:expr, $blocks:literal) => {
        #[test]
        fn $name() {
            let sim = Sim::new(dataflash_sim::Config::new($model).rewrite_limit(LIMIT));
            let config = Config::new().sectors($sectors).rewrite_limit(LIMIT);
            let boot = || {
                let flash =
                    DataFlash::with_config(Spi::new(sim.spi(), SlowTick(sim.delay())), $geometry, config);
                Storage::<_, _>::new(flash, Layout::new().kv_blocks(2))
            };
            boot().kv().set("key", &7u8).unwrap();
            boot().files().replace("static", &noise(1, 30_000)).unwrap();
            let (mut may_be, mut rng) = (vec![Tree::new()], Rng::with_seed(1));
            for round in 0..1_500 {
                let mut storage = boot();
                live(&sim, &mut storage.littlefs2::<$blocks>().unwrap(), &mut may_be, &mut rng);
                if round % 50 == 0 {
                    assert_eq!(storage.files().verify("static"), Ok(true));
                }
            }
            assert_eq!(boot().kv().get("key"), Ok(Some(7u8)));
            // Each sector has been through its limit several times.
            assert!(sim.stats().erases > u64::from(15 * LIMIT), "{:?}", sim.stats());
            sim.assert_clean();
        }
    };
}

model_test!(
    matches_a_model_through_cuts_and_keeps_the_rule_on_a_041d,
    Model::At45db041d,
    At45db041,
    0..3,
    86
);
model_test!(
    matches_a_model_through_cuts_and_keeps_the_rule_on_a_161e,
    Model::At45db161e,
    At45db161,
    0..2,
    54
);

#[test]
fn every_fixed_geometry_has_an_adapter_that_files_can_read() {
    macro_rules! each {
        ($($model:ident $blocks:literal: $($geometry:ident)*;)*) => {$($(
            let binary = <geometry::$geometry as geometry::Fixed>::PAGE_SIZE.is_power_of_two();
            let sim = Sim::new(dataflash_sim::Config::new(Model::$model).binary_pages(binary));
            let flash = DataFlash::new(bus(&sim), geometry::$geometry);
            let mut device = Box::new(Littlefs2::<_, _, $blocks>::new(flash).unwrap());
            Filesystem::format(&mut *device).unwrap();
            Filesystem::mount_and_then(&mut *device, |fs| fs.write(path!("file"), &noise(1, 9_000))).unwrap();
            let mut storage = Box::new(Storage::<_, _>::new(device.release(), Layout::new()));
            assert_eq!(storage.files().read("file", &mut [0; 9_000]).unwrap(), noise(1, 9_000));
            sim.assert_clean();
        )*)*};
    }
    // The stack of an unoptimised build holds all sixteen at once.
    let test = || {
        each! {
            At45db011d 56: At45db011 At45db011Binary;
            At45db021e 120: At45db021 At45db021Binary;
            At45db041e 244: At45db041 At45db041Binary;
            At45db081e 488: At45db081 At45db081Binary;
            At45db161d 488: At45db161 At45db161Binary;
            At45db321e 976: At45db321 At45db321Binary;
            At45db641e 3904: At45db641 At45db641Binary;
            At45db642d 976: At45db642 At45db642Binary;
        }
    };
    std::thread::Builder::new().stack_size(16 << 20).spawn(test).unwrap().join().unwrap();
}

#[test]
fn the_adapter_refuses_what_would_lead_to_a_format_and_cannot_reach_the_other_regions() {
    let sim = chip(Model::At45db161e);
    let mut storage = Storage::<_, _>::new(DataFlash::new(bus(&sim), At45db161), Layout::new().kv_blocks(8));
    storage.mount().unwrap();
    let mut handle = storage.files().handle("file", Open::Replace).unwrap();
    let image = sim.image();
    assert_eq!(storage.littlefs2::<488>().err(), Some(Error::WrongBlockCount { blocks: 480 }));
    let whole = Littlefs2::<_, _, 480, _>::new(storage.flash());
    assert_eq!(whole.err(), Some(Error::WrongBlockCount { blocks: 488 }));
    let whole = Littlefs2::<_, _, 488, _>::new(storage.flash());
    assert_eq!(whole.err(), Some(Error::ForeignFilesystem { field: "block_count" }));

    let mut device = storage.littlefs2::<480>().unwrap();
    assert_eq!(device.erase(479 * 4224, 2 * 4224), Err(io::Error::IO));
    assert_eq!(device.take_error(), Some(dataflash_core::Error::OutOfBounds));
    assert_eq!(storage.files().resume(&mut handle).commit(), Err(Error::Closed));
    assert!(sim.image() == image);
}

#[test]
fn a_whole_volume_is_not_offered_for_formatting_while_it_holds_a_store() {
    for blocks in [16, 488] {
        let sim = chip(Model::At45db161e);
        let mut storage =
            Storage::<_, _>::new(DataFlash::new(bus(&sim), At45db161), Layout::new().kv_blocks(blocks));
        storage.kv().set("serial", &1u8).unwrap();
        assert_eq!(Littlefs2::<_, _, 488>::new(storage.release()).err(), Some(Error::LayoutMismatch));
    }
}

#[test]
fn the_drivers_error_can_be_had_after_an_io_error() {
    static REPORTS: AtomicU32 = AtomicU32::new(0);
    let sim = chip(Model::At45db161e);
    let device = Littlefs2::<_, _, 488>::new(DataFlash::new(bus(&sim), At45db161)).unwrap();
    let mut device = device.on_error(|_| _ = REPORTS.fetch_add(1, Relaxed));
    Filesystem::format(&mut device).unwrap();
    sim.cut_power(dataflash_sim::Cut::InOperation(0), dataflash_sim::Tear::Partial);
    assert_eq!(Filesystem::mount_and_then(&mut device, |fs| fs.write(path!("a"), b"b")), Err(io::Error::IO));
    assert_eq!(device.take_error(), Some(dataflash_core::Error::Bus(BusError::PowerOff)));
    assert!(REPORTS.load(Relaxed) > 0);
}

#[test]
fn a_file_that_littlefs2_rewrote_at_the_same_length_has_no_checksum_and_is_not_damaged() {
    let sim = chip(Model::At45db161e);
    let mut storage = Storage::<_, _>::new(DataFlash::new(bus(&sim), At45db161), Layout::new());
    storage.files().create_dir_all("folder").unwrap();
    for len in [20, 9_000] {
        for name in ["ours", "theirs"] {
            storage
                .files()
                .replace_with(name, Attributes::new().time(5), |file| file.write(&noise(1, len)))
                .unwrap();
        }
        Filesystem::mount_and_then(&mut storage.littlefs2::<488>().unwrap(), |fs| {
            fs.write(path!("theirs"), &noise(2, len))?;
            // Neither a move nor a compaction may confuse the two.
            fs.rename(path!("theirs"), path!("folder/theirs"))?;
            fs.rename(path!("ours"), path!("folder/ours"))?;
            (0..20).try_for_each(|round| fs.write(path!("folder/busy"), &[round]))
        })
        .unwrap();
        let mut files = storage.files();
        assert_eq!(files.read("folder/theirs", &mut [0; 9_000]).unwrap(), noise(2, len));
        assert_eq!([files.verify("folder/ours"), files.verify("folder/theirs")], [Ok(true), Ok(false)]);
        files.append("folder/theirs", b"more").unwrap();
        assert_eq!(
            (files.verify("folder/theirs"), files.stat("folder/theirs").unwrap().time),
            (Ok(true), Some(5))
        );
    }
}

/// This compiles only if the adapter asks no more of a geometry than `Fixed`.
fn with_littlefs2<G: geometry::Fixed, const BLOCKS: usize, R>(
    sim: &Sim<'_>,
    geometry: G,
    work: impl FnOnce(&dyn DynFilesystem) -> io::Result<R>,
) -> io::Result<R> {
    let mut storage =
        Storage::<_, _>::new(DataFlash::with_config(bus(sim), geometry, super::SMALL), Layout::new());
    Filesystem::mount_and_then(&mut storage.littlefs2::<BLOCKS>().unwrap(), |fs| work(fs))
}

const BLOCKS: usize = Layout::new().file_blocks::<At45db161>(super::SMALL);

#[test]
fn littlefs2_and_files_share_their_metadata() {
    let (sim, data) = (chip(Model::At45db161e), noise(1, 5_000));
    let attributes = Attributes::new().time(7).app(&(3u8, true));
    super::boot(&sim).files().replace_with("ours", attributes, |file| file.write(&data)).unwrap();
    let stat = super::boot(&sim).files().stat("ours").unwrap();
    with_littlefs2::<_, BLOCKS, _>(&sim, At45db161, |fs| {
        assert_eq!((fs.stat(path!("ours"))?, fs.app_metadata(path!("ours"))?), (stat, Some((3u8, true))));
        assert_eq!(fs.read_verified(path!("ours"), &mut [0; 5_000])?, data);
        assert_eq!(fs.read_verified(path!("ours"), &mut [0; 4_999]), Err(io::Error::NO_MEMORY));
        assert_eq!(fs.app_metadata::<u8>(path!("ours")), Err(io::Error::INVALID));
        let too_long = Attributes::new().app(&dataflash_storage::Raw(&[0; 129]));
        assert_eq!(fs.write_with_metadata(path!("ours"), b"", too_long), Err(io::Error::INVALID));
        for path in [path!("ours"), path!("new")] {
            assert_eq!(
                fs.write_with_metadata(path, &vec![0; 300_000], Attributes::new()),
                Err(io::Error::NO_SPACE)
            );
        }
        assert_eq!((fs.stat(path!("ours"))?, fs.exists(path!("new"))), (stat, false));
        fs.write_with_metadata(path!("theirs"), &noise(2, 5_000), attributes)
    })
    .unwrap();
    let mut storage = super::boot(&sim);
    assert_eq!(storage.files().verify("theirs"), Ok(true));
    assert_eq!(storage.files().app_metadata("theirs"), Ok(Some((3u8, true))));

    dataflash_tests::flip(&sim, dataflash_tests::find(&sim, &data[100..120]), 1);
    let read = with_littlefs2::<_, BLOCKS, _>(&sim, At45db161, |fs| {
        fs.read_verified(path!("ours"), &mut [0; 5_000]).map(drop)
    });
    assert_eq!(read, Err(io::Error::CORRUPTION));
}

#[test]
fn a_cut_through_littlefs2_leaves_right_metadata_or_none() {
    for len in [20, 5_000] {
        let (base, versions) = (chip(Model::At45db161e), [1, 2].map(|time| (time, noise(time, len))));
        let write = |sim: &Sim<'_>, (time, content): &(u64, Vec<u8>)| {
            with_littlefs2::<_, BLOCKS, _>(sim, At45db161, |fs| {
                fs.write_with_metadata(path!("file"), content, Attributes::new().time(*time))
            })
        };
        write(&base, &versions[0]).unwrap();
        for operation in 0.. {
            let sim = base.fork();
            sim.cut_power(
                dataflash_sim::Cut::InOperation(operation),
                dataflash_sim::Tear::ALL[operation as usize % 4],
            );
            let written = write(&sim, &versions[1]);
            sim.cancel_cut();
            sim.power_on();
            let (time, found) = with_littlefs2::<_, BLOCKS, _>(&sim, At45db161, |fs| {
                Ok((fs.stat(path!("file"))?.time, fs.read_verified(path!("file"), &mut [0; 5_000])?.to_vec()))
            })
            .unwrap();
            assert!(
                versions
                    .iter()
                    .any(|version| version.1 == found && time.is_none_or(|time| time == version.0))
            );
            if written.is_ok() {
                assert!(time == Some(2) && operation > 2);
                break;
            }
        }
    }
}
