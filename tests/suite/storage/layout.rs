//! Opening regions: what is formatted, and what is refused.

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Tear};
use dataflash_storage::{Error, Layout, Region, WhenFull};
use dataflash_tests::{chip, noise, store};

const fn layout(kv: u16, log: u16) -> Layout {
    Layout::new().kv_blocks(kv).log_blocks(log, WhenFull::Refuse)
}

#[test]
fn any_other_layout_is_refused_with_nothing_written() {
    let layouts = [
        layout(0, 0),
        layout(8, 0),
        layout(0, 8),
        layout(8, 8),
        layout(9, 7),
        layout(4, 8),
        layout(8, 480),
        layout(488, 0),
    ];
    for stored in layouts {
        let sim = chip(Model::At45db161e);
        store(&sim, Config::new(), stored).mount().unwrap();
        let before = sim.stats().operations;
        for asked in layouts {
            let mut storage = store(&sim, Config::new(), asked);
            assert_eq!(storage.stored_layout(), Ok(Some(stored)));
            if asked != stored {
                assert_eq!(storage.mount(), Err(Error::LayoutMismatch), "{asked:?} on {stored:?}");
                assert_eq!(storage.kv().set("key", &0), Err(Error::LayoutMismatch));
                assert_eq!(storage.files().replace("file", b""), Err(Error::LayoutMismatch));
            }
        }
        assert_eq!(sim.stats().operations, before);
    }
}

#[test]
fn a_layout_that_cannot_work_or_lacks_the_region_is_named() {
    let sim = chip(Model::At45db161e);
    for bad in [layout(1, 0), layout(0, 2), layout(487, 0), layout(u16::MAX, u16::MAX)] {
        assert_eq!(store(&sim, Config::new(), bad).mount(), Err(Error::BadLayout { blocks: 488 }));
    }
    assert_eq!(store(&sim, Config::new(), Layout::new()).log().append(&0), Err(Error::NoRegion(Region::Log)));
    assert_eq!(sim.stats().operations, 0);
}

#[test]
fn only_a_blank_region_is_formatted_unasked() {
    for (block, region) in [(0, Region::Files), (100, Region::Files), (475, Region::Kv), (480, Region::Log)] {
        let sim = chip(Model::At45db161e);
        sim.poke(block * 4224, &noise(1, 4224));
        let mut storage = store(&sim, Config::new(), layout(8, 8));
        assert_eq!((storage.mount(), sim.stats().operations), (Err(Error::Unreadable(region)), 0));
        storage.format().unwrap();
        storage.kv().set("key", &0).unwrap();
    }
}

#[test]
fn a_wrecked_filesystem_leaves_the_store_usable_and_can_be_formatted_alone() {
    let sim = chip(Model::At45db161e);
    let mut storage = store(&sim, Config::new(), layout(8, 8));
    storage.mount().unwrap();
    storage.kv().set("key", &5u8).unwrap();
    sim.poke(0, &noise(1, 2 * 4224));
    let mut storage = store(&sim, Config::new(), layout(8, 8));
    assert_eq!(storage.mount(), Err(Error::Unreadable(Region::Files)));
    assert_eq!(storage.kv().get("key"), Ok(Some(5u8)));
    storage.format_region(Region::Files).unwrap();
    assert_eq!((storage.files().replace("file", b""), storage.kv().get("key")), (Ok(()), Ok(Some(5u8))));
}

#[test]
fn a_cut_anywhere_in_the_first_mount_is_made_good_by_the_next() {
    for (seed, tear) in (0..40).zip(Tear::ALL.into_iter().cycle()) {
        for operation in 0.. {
            let sim = dataflash_sim::Sim::new(dataflash_sim::Config::new(Model::At45db021e).seed(seed));
            sim.cut_power(Cut::InOperation(operation), tear);
            if store(&sim, Config::new(), layout(2, 3)).mount().is_ok() {
                assert!(operation >= 10);
                break;
            }
            sim.power_on();
            let mut storage = store(&sim, Config::new(), layout(2, 3));
            storage.mount().unwrap();
            storage.files().replace("file", b"1").unwrap();
            assert_eq!((storage.kv().damaged_spans(), storage.log().append(&0).is_ok()), (Ok(0), true));
            sim.assert_clean();
        }
    }
}
