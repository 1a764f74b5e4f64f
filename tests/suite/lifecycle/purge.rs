//! A purge leaves no copy of what was removed, and keeps all else.

use std::cell::Cell;
use std::time::Duration;

use dataflash_core::{Config, DataFlash};
use dataflash_sim::Model;
use dataflash_storage::{Attributes, Cursor, Error, Open, Region, Storage};
use dataflash_tests::contents::Contents;
use dataflash_tests::{D_AND_E, Store, TamperedBus, chip, find, flip, noise, store};

use super::{SMALL, boot, contents, copies, layout, purge, use_for_a_while};

/// Leaves the word in every kind of place that can hold stale bytes.
fn store_and_remove_secrets(storage: &mut Store<'_>) {
    let long = "SECRET".repeat(1_000);
    let mut files = storage.files();
    files.create_dir_all("SECRET-folder/inner").unwrap();
    for (path, content) in
        [("SECRET-name", ""), ("small", "SECRET"), ("large", &long), ("SECRET-folder/inner/f", "SECRET")]
    {
        files.replace(path, content.as_bytes()).unwrap();
    }
    files.replace("cut", ("x".repeat(5_000) + "SECRET").as_bytes()).unwrap();
    files.set_attribute("cut", 1, b"SECRET").and_then(|()| files.set_attribute("cut", 1, b"")).unwrap();
    files.edit("cut", Attributes::new(), |file| file.set_size(4_900)).unwrap();
    files.rename("SECRET-name", "name").and_then(|()| files.replace("small", b"")).unwrap();
    files.remove("large").and_then(|()| files.remove_dir_all("SECRET-folder")).unwrap();
    let mut kv = storage.kv();
    kv.set("SECRET-key", &1u8).and_then(|()| kv.set("pin", "SECRET")).unwrap();
    kv.remove("SECRET-key").and_then(|_| kv.set("pin", "")).unwrap();
    let mut log = storage.log();
    let last = log.append_all([&long[..3_000], "SECRET", &long[..3_000], "SECRET", "kept"]).unwrap().end - 1;
    log.discard_before(last).unwrap();
}

#[test]
fn nothing_removed_stays_and_no_step_is_long() {
    for model in [Model::At45db161d, Model::At45db161e, Model::At45db642d] {
        let sim = chip(model);
        let mut storage = boot(&sim, layout(4, 5));
        use_for_a_while(&mut storage);
        store_and_remove_secrets(&mut storage);
        storage.flash().refresh().unwrap();
        let (before, next) = (contents(&mut storage), storage.log().next_sequence());
        loop {
            let start = sim.now();
            if !storage.purge().unwrap() {
                break;
            }
            assert!(sim.now() - start < Duration::from_millis(250), "{:?}", sim.now() - start);
        }
        assert_eq!((copies(&sim, "SECRET"), storage.purge()), (0, Ok(false)));

        let (mut storage, writes) = (boot(&sim, layout(4, 5)), sim.stats().operations);
        assert!(purge(&mut storage) > 10 && contents(&mut storage) == before);
        assert_eq!((sim.stats().operations, storage.log().next_sequence()), (writes, next));
        assert_eq!((storage.kv().rolled_back(), storage.log().rolled_back()), (Ok(false), Ok(false)));
        sim.assert_clean();
    }
}

#[test]
fn what_is_removed_between_two_steps_goes_too() {
    let sim = chip(Model::At45db161e);
    use_for_a_while(&mut boot(&sim, layout(3, 5)));
    let steps = purge(&mut boot(&sim.fork(), layout(3, 5)));
    for done in (0..=steps).step_by(7) {
        let sim = sim.fork();
        let mut storage = boot(&sim, layout(3, 5));
        (0..done).for_each(|_| assert_eq!(storage.purge(), Ok(true)));
        storage.files().remove_dir_all("www").unwrap();
        store_and_remove_secrets(&mut storage);
        let before = contents(&mut storage);
        purge(&mut storage);
        assert!(copies(&sim, "SECRET") == 0 && contents(&mut storage) == before, "after {done} steps");
    }
}

#[test]
fn a_region_that_changes_all_the_time_does_not_keep_a_purge_from_the_others() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, layout(3, 5));
    store_and_remove_secrets(&mut storage);
    for step in 0..200u32 {
        storage
            .files()
            .replace("state", &step.to_le_bytes())
            .and_then(|()| storage.kv().set("state", &step))
            .unwrap();
        assert_eq!(storage.purge(), Ok(true));
    }
    assert_eq!(copies(&sim, "SECRET"), 0);
}

#[test]
fn a_handle_keeps_what_it_reads_until_it_is_dropped() {
    let (sim, content) = (chip(Model::At45db161e), "x".repeat(5_000) + "SECRET");
    let mut storage = boot(&sim, layout(0, 0));
    storage.files().replace("file", content.as_bytes()).unwrap();
    let (mut handle, buffer) = (storage.files().handle("file", Open::Read).unwrap(), &mut [0; 6_000]);
    storage.files().edit("file", Attributes::new(), |file| file.set_size(4_500)).unwrap();
    purge(&mut storage);
    assert_eq!(storage.files().resume(&mut handle).read(buffer), Ok(content.len()));
    drop(handle);
    purge(&mut storage);
    assert_eq!(copies(&sim, "SECRET"), 0);
}

#[test]
fn a_cursor_goes_on_across_a_purge() {
    let sim = chip(Model::At45db161e);
    let (mut storage, mut cursor) = (boot(&sim, layout(0, 3)), Cursor::oldest());
    storage.log().append_all(0..9u8).unwrap();
    (0..5).for_each(|_| _ = storage.log().read::<u8>(&mut cursor).unwrap());
    storage.log().discard_before(5).unwrap();
    purge(&mut storage);
    assert_eq!(storage.log().read(&mut cursor), Ok(Some((5, 5u8))));
}

/// The commit that carried the keys is the last one, and their old block is gone.
#[test]
fn one_decayed_bit_after_a_purge_costs_one_key() {
    for (model, blocks) in D_AND_E.into_iter().zip([2, 3]) {
        let sim = chip(model);
        let mut storage = boot(&sim, layout(blocks, 0));
        for (key, value) in [("a", "old"), ("a", "first"), ("b", "VICTIM"), ("c", "last")] {
            storage.kv().set(key, value).unwrap();
        }
        purge(&mut storage);
        flip(&sim, find(&sim, b"VICTIM"), 1);
        let mut storage = boot(&sim, layout(blocks, 0));
        assert_eq!(storage.kv().get::<()>("b"), Err(Error::Damaged));
        assert_eq!(storage.kv().get_with("a", &mut [0; 9]), Ok(Some("first")));
    }
}

#[test]
fn a_purged_folder_survives_the_loss_of_either_block() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, layout(0, 0));
    storage.files().create_dir_all("folder").unwrap();
    for path in ["calibration", "folder/calibration"] {
        storage.files().replace(path, b"VICTIM").unwrap();
    }
    purge(&mut storage);
    let image = sim.image();
    let places: Vec<_> = (0..image.len()).filter(|&at| image[at..].starts_with(b"VICTIM")).collect();
    assert_eq!(places.len(), 4);
    for at in places {
        let sim = sim.fork();
        sim.poke(at, b"wreck");
        assert_eq!(Contents::read(&mut boot(&sim, layout(0, 0)), &[Region::Files]).unwrap().files.len(), 2);
    }
}

#[test]
fn an_unreadable_region_is_reported_and_the_others_are_purged() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, layout(3, 0));
    storage
        .mount()
        .and_then(|()| storage.kv().set("pin", "SECRET"))
        .and_then(|()| storage.kv().clear())
        .unwrap();
    sim.poke(0, &noise(1, 2 * 4224));
    let mut storage = boot(&sim, layout(3, 0));
    let results = std::iter::repeat_with(|| storage.purge()).take_while(|&result| result != Ok(false));
    assert!(results.filter_map(Result::err).eq([Error::Unreadable(Region::Files)]));
    assert_eq!(copies(&sim, "SECRET"), 0);
}

/// A write that loses frames programs old bytes of the chip's buffer, where no reader looks.
#[test]
fn bytes_in_the_padding_of_any_page_go_too() {
    for model in D_AND_E {
        let base = chip(model);
        let mut storage = boot(&base, layout(3, 3));
        storage.files().replace("file", &[1; 600]).and_then(|()| storage.kv().set("key", "value")).unwrap();
        storage.log().append_all([[2; 30]; 150]).and_then(|_| storage.log().append("last")).unwrap();
        purge(&mut storage);
        let (before, image) = (contents(&mut storage), base.image());
        // Take each page that ends in padding, and three pages of the journal: two with records and a blank one.
        let ends_in_padding = |&page: &usize| {
            let bytes = &image[page * 528..][..528];
            bytes.ends_with(&[0xFF; 24]) && bytes.iter().any(|&byte| byte != 0xFF)
        };
        let pages: Vec<_> = (0..58 * 8).filter(ends_in_padding).chain([511, 510, 482]).collect();
        assert!(pages.len() >= 10, "{pages:?}");
        for page in pages {
            let sim = base.fork();
            sim.poke(page * 528 + 520, b"SECRET");
            let mut storage = boot(&sim, layout(3, 3));
            purge(&mut storage);
            assert!(
                copies(&sim, "SECRET") == 0 && contents(&mut storage) == before,
                "{model:?}, page {page}"
            );
        }
    }
}

#[test]
fn a_damaged_record_does_not_shield_the_padding_before_it() {
    for is_log in [false, true] {
        let sim = chip(Model::At45db161e);
        for value in ["FIRST", "SECOND", "THIRD"] {
            let mut storage = boot(&sim, layout(3, 3));
            let key = value.to_lowercase();
            if is_log { storage.log().append(value).map(drop) } else { storage.kv().set(&key, value) }
                .unwrap();
        }
        sim.poke(find(&sim, b"FIRST") + 100, b"SECRET");
        flip(&sim, find(&sim, b"SECOND"), 1);
        purge(&mut boot(&sim, layout(3, 3)));
        assert_eq!((copies(&sim, "SECRET"), copies(&sim, "FIRST"), copies(&sim, "THIRD")), (0, 1, 1));
    }
}

#[test]
fn a_block_that_the_journal_has_given_up_is_purged_or_counted() {
    for keeps_failing in [false, true] {
        let sim = chip(Model::At45db161e);
        boot(&sim, layout(3, 0)).kv().set("key", &1u8).unwrap();
        // Every record that goes to the journal's second block arrives as old bytes of the buffer.
        let is_failing = Cell::new(true);
        let bus = TamperedBus::new(&sim, |header, _| match *header {
            [0x83, high, middle, _] if is_failing.get() && u16::from_be_bytes([high, middle]) >> 5 == 62 => {
                sim.poke(usize::from(u16::from_be_bytes([high, middle]) >> 2) * 528, b"SECRET");
                false
            }
            _ => true,
        });
        let flash = DataFlash::with_config(bus, dataflash_core::geometry::At45db161, SMALL);
        let mut storage: Storage<_, _> = Storage::new(flash, layout(3, 0));
        (0..4).for_each(|_| storage.flash().replace(0, &[0xFF]).unwrap());
        assert_eq!((copies(&sim, "SECRET"), storage.flash().unerased_blocks()), (1, Ok(1)));
        is_failing.set(keeps_failing);
        while storage.purge().unwrap() {}
        let expected = u32::from(keeps_failing);
        assert_eq!(
            (copies(&sim, "SECRET") as u32, storage.flash().unerased_blocks()),
            (expected, Ok(expected))
        );
    }
}

#[test]
fn a_stuck_bit_behind_a_journal_record_is_not_purged_again_and_again() {
    let sim = chip(Model::At45db161e);
    sim.stick_bit(510, 520, 3, false);
    purge(&mut boot(&sim, layout(3, 0)));
    let operations = sim.stats().operations;
    purge(&mut boot(&sim, layout(3, 0)));
    assert_eq!(sim.stats().operations, operations);
}

#[test]
fn an_append_that_fails_after_a_purge_starts_another_pass() {
    let sim = chip(Model::At45db161d);
    let mut storage = boot(&sim, layout(0, 3));
    storage.log().append("MARK").unwrap();
    purge(&mut storage);
    sim.poke(find(&sim, b"MARK") + 100, b"SECRET");
    sim.fail_frame(0);
    storage.log().append("lost").unwrap_err();
    purge(&mut storage);
    assert_eq!(copies(&sim, "SECRET"), 0);
}

#[test]
fn a_failed_block_that_keeps_its_bytes_is_counted() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, layout(3, 0));
    storage.kv().set("pin", "SECRET").and_then(|()| storage.kv().clear()).unwrap();
    // The block with the word can no longer be erased or programmed.
    let block = (find(&sim, b"SECRET") / 4224) as u16;
    let frozen = TamperedBus::new(&sim, |header, _| match *header {
        [0x50 | 0x81 | 0x83 | 0x86 | 0x88 | 0x89, high, middle, _] => {
            u16::from_be_bytes([high, middle]) >> 5 != block
        }
        _ => true,
    });
    let flash = DataFlash::with_config(frozen, dataflash_core::geometry::At45db161, SMALL);
    let mut storage: Storage<_, _> = Storage::new(flash, layout(3, 0));
    while storage.purge().unwrap() {}
    assert_eq!((copies(&sim, "SECRET"), storage.flash().unerased_blocks()), (1, Ok(1)));

    // A block that fails its programs can still be erased.
    let sim = chip(Model::At45db161e);
    let mut storage = store(&sim, Config::new(), layout(3, 0));
    storage.kv().set("pin", "SECRET").unwrap();
    sim.fail_programs((find(&sim, b"SECRET") / 528) as u32);
    storage.kv().set("pin", "").unwrap();
    purge(&mut storage);
    assert_eq!(storage.flash().health().unwrap().retired_blocks, 1);
    assert_eq!((copies(&sim, "SECRET"), storage.flash().unerased_blocks()), (0, Ok(0)));
}
