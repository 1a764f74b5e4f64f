//! Dumps of used chips in every released format still open whole, and go on working.

use dataflash_core::Config;
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Cursor, Layout, Region, WhenFull};
use dataflash_tests::contents::Contents;
use dataflash_tests::faults::Fault;
use dataflash_tests::frozen::{self, IMAGES, LAYOUT, METADATA};
use dataflash_tests::storage_model::{Life, Setup};
use dataflash_tests::{chip, store};

fn unpack(name: &str) -> Vec<u8> {
    let packed = std::fs::read(format!("{}/images/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    miniz_oxide::inflate::decompress_to_vec(&packed).unwrap()
}

#[test]
fn every_frozen_image_opens_whole_and_takes_new_writes() {
    for (model, binary, _, name) in IMAGES {
        let sim = Sim::new(dataflash_sim::Config::new(model).binary_pages(binary));
        sim.load(&unpack(name)).unwrap();

        let (mut storage, regions) =
            (store(&sim, Config::new(), LAYOUT), [Region::Files, Region::Kv, Region::Log]);
        assert!(Contents::read(&mut storage, &regions) == Ok(frozen::contents()));
        assert_eq!(storage.files().stat("data/table.bin").unwrap().time, Some(METADATA.0));
        assert_eq!(storage.files().app_metadata("data/table.bin"), Ok(Some(METADATA.1)));

        let health = storage.flash().health().unwrap();
        assert!(health.retired_blocks == 1 && health.journal_wear > 1 && health.oldest_age > 0);
        let moved =
            (0..).zip(storage.flash().blocks().unwrap()).filter(|(slot, block)| block.block.0 != *slot);
        assert!(moved.count() > 100);
        assert_eq!(sim.stats().operations, 0);
        let (sectors, faults) = ((sim.pages() / 256) as u8, vec![Fault::CutInOperation, Fault::CutAtAnyTime]);
        let setup = Setup {
            binary_pages: binary,
            sectors,
            kv_blocks: 4,
            log_blocks: 5,
            faults,
            ..Setup::plain(model, &regions, 1)
        };
        assert!(Life::new(&sim, setup).run(200).all_faults() > 20);
    }
}

fn load(model: Model, name: &str) -> Sim<'static> {
    let sim = chip(model);
    sim.load(&unpack(name)).unwrap();
    sim
}

/// The last block is used, and the first pair of `a` is full to its last byte. In the second image,
/// a rename of `a/f10` to `b/x` has found no room for its second half.
#[test]
fn a_volume_that_was_filled_to_the_brim_opens_whole_and_each_file_can_be_removed() {
    let layout = Layout::new().log_blocks(220, WhenFull::Overwrite);
    for (name, count, moved) in
        [("v1-full-at45db041d-264.deflate", 18, "/a/f10"), ("v1-wedged-at45db041d-264.deflate", 19, "/b/x")]
    {
        let sim = load(Model::At45db041d, name);
        let read = |sim: &Sim<'_>| {
            Contents::read(&mut store(sim, Config::new(), layout), &[Region::Files]).unwrap().files
        };
        let before = read(&sim);
        assert!(before.len() == count && before[moved] == [10; 100] && before["/z"] == [7; 32_792]);
        for path in before.keys() {
            let (sim, mut expected) = (sim.fork(), before.clone());
            let mut storage = store(&sim, Config::new(), layout);
            storage.files().remove(path).unwrap();
            expected.remove(path);
            assert!(read(&sim) == expected, "{path}");
            storage.files().replace("b/new", b"").unwrap();
            expected.insert("/b/new".into(), vec![]);
            assert!(read(&sim) == expected, "{path}");
        }
    }
}

/// A switched supply has retired a spare and three blocks of the journal, of which one had a bad page.
#[test]
fn blocks_that_were_retired_in_version_1_stay_so_until_they_are_tried_again() {
    let (sim, layout) = (
        load(Model::At45db161d, "v1-retired-at45db161d-528.deflate"),
        Layout::new().log_blocks(32, WhenFull::Overwrite),
    );
    assert_eq!(store(&sim, Config::new(), layout).flash().health().unwrap().retired_blocks, 4);
    // Three are the journal's, which one lap takes back.
    for (boot, retired) in [(1, 1), (2, 0), (3, 0)] {
        let mut storage = store(&sim, Config::new(), layout);
        assert_eq!(storage.log().read(&mut Cursor::oldest()), Ok(Some((0, 0u32))));
        (0..50).for_each(|_| storage.flash().truncate_block(400 * 4224).unwrap());
        assert_eq!(storage.flash().health().unwrap().retired_blocks, retired, "boot {boot}");
        storage.flash().refresh().unwrap();
    }
}

#[test]
fn a_rename_that_was_cut_is_proven_by_its_receipt_and_finished() {
    let sim = load(Model::At45db041e, frozen::RENAMING);
    for _ in 0..2 {
        let mut storage = store(&sim, Config::new(), LAYOUT);
        let files = Contents::read(&mut storage, &[Region::Files]).unwrap().files;
        assert!(files.keys().eq(["/done/job", "/inbox/next"]));
        storage.files().replace("inbox/next", b"").unwrap();
    }
}

const ALL: [Region; 3] = [Region::Files, Region::Kv, Region::Log];

#[test]
fn every_frozen_image_can_be_resized_and_purged() {
    for (model, binary, _, name) in IMAGES {
        let sim = Sim::new(dataflash_sim::Config::new(model).binary_pages(binary));
        sim.load(&unpack(name)).unwrap();
        let copies = || sim.image().windows(6).filter(|bytes| bytes == b"key/19").count();
        assert!(copies() > 1);
        for (kv, log) in [(2, 4), (30, 190)] {
            let layout = Layout::new().kv_blocks(kv).log_blocks(log, WhenFull::Refuse);
            let mut storage = store(&sim, Config::new(), layout);
            storage.resize().unwrap();
            while storage.purge().unwrap() {}
            assert!(Contents::read(&mut store(&sim, Config::new(), layout), &ALL) == Ok(frozen::contents()));
        }
        assert_eq!(copies(), 0);
    }
}

#[test]
fn a_resize_and_a_format_that_were_cut_in_version_2_are_finished() {
    for (name, layout) in [(frozen::RESIZING, frozen::RESIZED), (frozen::FORMATTING, LAYOUT)] {
        let (sim, mut expected) =
            (Sim::new(dataflash_sim::Config::new(Model::At45db041d).binary_pages(true)), frozen::contents());
        sim.load(&unpack(name)).unwrap();
        let mut storage = store(&sim, Config::new(), layout);
        assert_ne!(storage.flash().job().unwrap()[0], 0);
        expected.keys.retain(|_, _| name == frozen::RESIZING);
        storage.resize().unwrap();
        assert!(Contents::read(&mut storage, &ALL) == Ok(expected));
    }
}
