//! Disks and folders that are full.

use std::time::Duration;

use dataflash_core::Config;
use dataflash_sim::Model;
use dataflash_storage::{Error, Layout};
use dataflash_tests::{chip, store};

use super::{SMALL, boot, contents, fill};

#[test]
fn on_a_full_disk_a_refusal_is_quick_and_changes_nothing_and_every_removal_works() {
    for (len, name) in [(0, ""), (8, ".txt"), (100, ""), (250, &"n".repeat(200))] {
        let sim = chip(Model::At45db041d);
        let mut storage = boot(&sim);
        storage.files().create_dir_all("a/b").unwrap();
        fill(&mut storage);
        for folder in ["", "a", "a/b"] {
            for number in 0.. {
                let (path, before, start) = (format!("{folder}/{number}{name}"), sim.fork(), sim.now());
                let outcome = storage.files().replace(&path, &vec![1; len]);
                assert!(sim.now() - start < Duration::from_secs(2));
                if outcome.is_err() {
                    assert_eq!(
                        (outcome, contents(&mut storage)),
                        (Err(Error::Full), contents(&mut boot(&before)))
                    );
                    break;
                }
            }
            let first = format!("{folder}/0{name}");
            while storage
                .files()
                .set_attribute(&first, 1, b"")
                .and_then(|()| storage.files().append(&first, b"1"))
                .is_ok()
            {}
        }
        let before = contents(&mut storage);
        assert_eq!(storage.files().create_dir_all("x/y"), Err(Error::Full));
        assert_eq!(
            storage.files().rename(&format!("a/0{name}"), &format!("a/b/{}", "m".repeat(240))),
            Err(Error::Full)
        );
        assert_eq!(contents(&mut boot(&sim)), before);
        for path in
            before.files.keys().filter(|path| path.starts_with("/a")).map(String::as_str).chain(["a/b", "a"])
        {
            storage.files().remove(path).unwrap();
        }
    }
}

#[test]
fn a_thousand_empty_files_in_a_folder_make_no_call_slow() {
    let sim = chip(Model::At45db161e);
    let mut storage = store(&sim, Config::new(), Layout::new());
    for number in 0..1_100u32 {
        let start = sim.now();
        storage.files().replace(&format!("{:x}", number * 7 % 1_100), b"").unwrap();
        assert!(sim.now() - start < Duration::from_secs(2), "file {number} took {:?}", sim.now() - start);
    }
    let mut count = 0;
    storage.files().list("/", |_| count += 1).unwrap();
    assert_eq!(count, 1_100);
}

#[test]
fn files_that_are_made_in_name_order_fill_their_pairs() {
    for (len, last, in_a_pair) in [(4, None, 47), (4, Some("z"), 46), (100, None, 32)] {
        let sim = chip(Model::At45db161e);
        let mut storage = store(&sim, SMALL, Layout::new().kv_blocks(36));
        last.into_iter().for_each(|name| storage.files().replace(name, b"").unwrap());
        let free = storage.files().free_space().unwrap();
        (0..5 * in_a_pair)
            .for_each(|number| storage.files().replace(&format!("{number:04}"), &vec![1; len]).unwrap());
        assert_eq!(storage.files().free_space(), Ok(free - 8 * 4224), "{len} bytes");
    }
}

#[test]
fn an_entry_that_fills_a_pair_gets_one_of_its_own_wherever_it_sorts() {
    for name in ["a", "c", "e"] {
        let sim = chip(Model::At45db041e);
        let mut storage = boot(&sim);
        let mut files = storage.files();
        files.create_dir_all("in").and_then(|()| files.create_dir_all("out")).unwrap();
        for (path, len) in [("in/b", 450), ("in/d", 450), ("out/large", 1_000)] {
            files.replace(path, b"1").unwrap();
            (0..2).for_each(|number| files.set_attribute(path, number, &vec![7; len]).unwrap());
        }
        files.rename("out/large", &format!("in/{name}")).unwrap();
        files.replace("in/ca", b"2").unwrap();
        // No pair can hold this one.
        assert_eq!(files.set_attribute(&format!("in/{name}"), 2, &[0; 100]), Err(Error::Full));
        assert_eq!(contents(&mut boot(&sim)).files.len(), 4);
    }
}

#[test]
fn new_folders_that_do_not_all_fit_are_refused_with_nothing_written() {
    let sim = chip(Model::At45db041e);
    let mut storage = store(&sim, SMALL, Layout::new().kv_blocks(49));
    storage.files().replace("file", b"").unwrap();
    let operations = sim.stats().operations;
    assert_eq!(storage.files().create_dir_all("a/b/c"), Err(Error::Full));
    assert_eq!((sim.stats().operations, storage.files().create_dir_all("a/b")), (operations, Ok(())));
}

#[test]
fn a_burst_into_room_that_was_erased_ahead_waits_for_no_erase() {
    for model in dataflash_tests::D_AND_E {
        let sim = chip(model);
        let mut storage =
            dataflash_tests::store(&sim, dataflash_core::Config::new(), dataflash_storage::Layout::new());
        assert_eq!(storage.files().erase_ahead(3 << 20), Err(Error::Full));
        // Later bursts append, cross into other sectors, and meet blocks that are due for a refresh.
        for burst in 0..40 {
            if burst % 10 == 0 {
                storage.files().replace("burst", b"").unwrap();
            }
            let mut handle = storage.files().handle("burst", dataflash_storage::Open::Append).unwrap();
            let mut files = storage.files();
            files.erase_ahead(64 << 10).unwrap();
            let erases = sim.stats().erases;
            (0..128).for_each(|_| files.resume(&mut handle).write(&[burst; 512]).unwrap());
            assert_eq!(sim.stats().erases, erases, "burst {burst}");
            files.resume(&mut handle).commit().unwrap();
        }
        assert_eq!(storage.files().verify("burst"), Ok(true));
    }
}
