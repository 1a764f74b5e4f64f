//! Folders that are full, or damaged, and littlefs's own faults.

use std::time::Duration;

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Attributes, Error, Layout, Region, WhenFull};
use dataflash_tests::contents::Contents;
use dataflash_tests::{Store, chip, flip, noise, store};

use dataflash_tests::find;

const SMALL: Config = Config::new().sectors(0..2);

fn boot<'a>(sim: &'a Sim<'_>) -> Store<'a> {
    store(sim, SMALL, Layout::new())
}

fn contents(storage: &mut Store<'_>) -> Contents {
    Contents::read(storage, &[Region::Files]).unwrap()
}

fn fill(storage: &mut Store<'_>) {
    for step in [30_000, 2_000] {
        while storage.files().append("filler", &vec![1; step]).is_ok() {}
    }
    let _ = storage.files().replace("last", &[1; 2_000]);
    assert_eq!(storage.files().free_space(), Ok(0));
}

#[test]
fn a_split_during_a_rename_or_its_recovery_takes_no_block_of_the_next_file() {
    for round in 0..12 {
        let sim = chip(Model::At45db041d);
        let mut storage = boot(&sim);
        let mut files = storage.files();
        files.create_dir_all("to").unwrap();
        (0..round).for_each(|n| files.replace(&format!("x{n}"), &[2; 200]).unwrap());
        files.replace("a", b"moves").unwrap();
        let free = files.free_space().unwrap() as usize;
        files.replace("b", &noise(1, free - 5 * 2112)).unwrap();
        let before = contents(&mut storage).files;
        for operation in 0.. {
            let sim = sim.fork();
            sim.cut_power(Cut::InOperation(operation), Tear::Blank);
            let renamed = boot(&sim).files().rename("a", "to/a");
            sim.power_on();
            let mut storage = boot(&sim);
            let mut found = contents(&mut storage).files;
            assert!(found.contains_key("/a") != found.contains_key("/to/a"));
            storage.files().replace("to/more", &[3; 250]).unwrap();
            found = contents(&mut boot(&sim)).files;
            assert!(found["/b"] == before["/b"] && found.len() == before.len() + 1);
            if renamed.is_ok() {
                break;
            }
        }
    }
}

#[test]
fn a_new_file_is_one_commit_and_a_missing_folder_is_told_at_once() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    storage.files().create_dir_all("logs").unwrap();
    let before = sim.stats();
    storage.files().replace("logs/new", b"whole").unwrap();
    assert_eq!(sim.stats().programs - before.programs, 1);
    assert_eq!(storage.files().replace("none/new", &[0; 100_000]), Err(Error::NotFound));
    assert_eq!(storage.files().replace("big", &vec![0; 300_000]), Err(Error::Full));
    assert_eq!(sim.stats().programs - before.programs, 1);
}

#[test]
fn a_seek_after_a_read_to_the_end_of_a_block_gives_the_right_bytes() {
    let (sim, data) = (chip(Model::At45db161e), noise(1, 13_000));
    let mut storage = boot(&sim);
    storage.files().replace("table", &data).unwrap();
    let mut found = [0; 100];
    for (edge, ahead) in
        [4224, 8444].into_iter().flat_map(|edge| (0..4200).step_by(60).map(move |ahead| (edge, ahead)))
    {
        let read = |file: &mut dataflash_storage::File<'_, _>| {
            [edge - 100, edge + ahead]
                .into_iter()
                .try_for_each(|at| file.seek(at as u32).and_then(|()| file.read(&mut found).map(drop)))
        };
        storage.files().open("table", read).unwrap();
        assert_eq!(found, data[edge + ahead..][..100]);
    }
}

#[test]
fn a_whole_reading_tells_of_damage_whatever_was_read_before_or_between() {
    let (sim, data) = (chip(Model::At45db161e), noise(1, 9_000));
    boot(&sim).files().replace("file", &data).unwrap();
    flip(&sim, find(&sim, &data[5_000..5_020]), 1);
    for (before, between) in [(0, 0), (8_990, 100), (16, 8_000), (200, 0)] {
        let outcome = boot(&sim).files().open("file", |file| {
            let glance = |file: &mut dataflash_storage::File<'_, _>, at| {
                let position = file.position();
                file.seek(at).and_then(|()| file.read(&mut [0; 16])).and_then(|_| file.seek(position))
            };
            glance(file, before)?;
            while file.read(&mut [0; 256])? > 0 {
                glance(file, between)?;
            }
            Ok(())
        });
        assert_eq!(outcome, Err(Error::Damaged), "{before}, {between}");
    }
}

/// Files that are alike in two folders, and a rename whose second half lies in the root.
fn after_a_rename() -> Sim<'static> {
    let sim = chip(Model::At45db041d);
    let mut storage = boot(&sim);
    let mut files = storage.files();
    files.create_dir_all("logs").unwrap();
    for (path, content) in [("logs/twin", "alike"), ("a", "moves"), ("b", "alike")] {
        files.replace(path, content.as_bytes()).unwrap();
    }
    files.rename("a", "logs/MOVED").unwrap();
    files.replace("logs/later", b"later").unwrap();
    sim.fork()
}

#[test]
fn any_one_decayed_bit_in_a_folder_is_mended() {
    let sim = after_a_rename();
    let (before, image) = (contents(&mut boot(&sim)), sim.image());
    let block = find(&sim, b"MOVED") / 2112 * 2112;
    for at in (0..2 * 2112).chain(block..block + 2112).filter(|&at| image[at] != 0xFF) {
        let sim = sim.fork();
        let mut storage = boot(&sim);
        if at % 2 == 0 {
            storage.mount().unwrap();
        }
        flip(&sim, at, 1 << (at % 8));
        assert_eq!(contents(&mut storage), before, "byte {at}");
        assert_eq!(storage.files().rolled_back(), Ok(false));
    }
}

#[test]
fn a_chip_that_cannot_be_written_still_reads_past_a_decayed_bit() {
    let sim = after_a_rename();
    let before = contents(&mut boot(&sim));
    flip(&sim, find(&sim, b"MOVED"), 4);
    let mut storage = boot(&sim);
    let all = dataflash_core::SectorSet::EMPTY.with(dataflash_core::Sector::Number(1));
    storage.flash().chip().set_protected_sectors(&all).unwrap();
    storage.flash().chip().set_protection_enabled(true).unwrap();
    assert_eq!(contents(&mut storage), before);
}

#[test]
fn a_folder_that_rolls_back_is_reported_and_costs_no_other_its_file() {
    for mounted in [false, true] {
        let sim = after_a_rename();
        let mut storage = boot(&sim);
        if mounted {
            storage.mount().unwrap();
        }
        sim.poke(find(&sim, b"MOVED"), b"wreck");
        assert_eq!(storage.files().list("logs", |_| ()), Err(Error::Damaged));
        assert_eq!((storage.files().rolled_back(), storage.files().damaged_folders()), (Ok(true), Ok(1)));
        for _ in 0..2 {
            storage.files().replace("other", b"").unwrap();
            assert_eq!(storage.files().read("b", &mut [0; 9]), Ok(&b"alike"[..]));
            storage = boot(&sim);
        }
        assert_eq!(storage.files().damaged_folders(), Ok(1));
        storage.files().replace("logs/new", b"").unwrap();
        assert_eq!((contents(&mut boot(&sim)).files.len(), boot(&sim).files().rolled_back()), (4, Ok(false)));
    }
}

#[test]
fn a_folder_that_damage_has_cut_off_from_the_list_keeps_its_blocks() {
    let sim = chip(Model::At45db041d);
    let mut storage = boot(&sim);
    // The list leads from the root through `second` to `first`.
    for folder in ["first", "second"] {
        storage.files().create_dir_all(folder).unwrap();
    }
    storage.files().replace("first/data", &noise(1, 20_000)).unwrap();
    storage.files().replace("second/VICTIM", b"").unwrap();
    sim.poke(find(&sim, b"VICTIM") / 2112 * 2112, &[0; 2112]);
    let mut storage = boot(&sim);
    assert_eq!(storage.files().damaged_folders(), Ok(1));
    fill(&mut storage);
    assert_eq!(boot(&sim).files().verify("first/data"), Ok(true));
}

#[test]
fn damage_at_the_start_of_a_folders_block_is_mended_or_reported() {
    let sim = chip(Model::At45db161e);
    (0..3)
        .for_each(|n| boot(&sim).files().replace(&format!("f{n}"), format!("text {n}").as_bytes()).unwrap());
    let (before, start) = (contents(&mut boot(&sim)).files, find(&sim, b"text 2") / 4224 * 4224);
    for bytes in [[0x5A; 4], [0xFF; 4]] {
        let sim = sim.fork();
        sim.poke(start, &bytes);
        assert_eq!(contents(&mut boot(&sim)).files, before);
    }
    sim.poke(start, &[0xFF; 528]);
    assert_eq!(boot(&sim).files().rolled_back(), Ok(true));
}

#[test]
fn a_folder_that_damage_brings_back_can_be_removed_and_takes_no_other_with_it() {
    for successor in ["new/kept", "kept"] {
        let sim = chip(Model::At45db021e);
        let boot = || store(&sim, Config::new(), Layout::new().log_blocks(112, WhenFull::Refuse));
        let mut storage = boot();
        let (mut files, content) = (storage.files(), noise(1, if successor == "kept" { 8000 } else { 9 }));
        files.create_dir_all("a/gone").unwrap();
        files.replace("a/x", b"spoilt").unwrap();
        files.remove("a/gone").unwrap();
        if successor != "kept" {
            files.create_dir_all("new").unwrap();
        }
        files.replace(successor, &content).unwrap();
        sim.poke(find(&sim, b"spoilt"), b"??");

        let mut storage = boot();
        let mut files = storage.files();
        assert!(files.stat("a/gone").is_ok());
        assert!(files.remove("a/gone/kept").is_err());
        assert!(matches!(files.remove("a/gone"), Ok(()) | Err(Error::NotFound)));
        files.remove("a").unwrap();
        assert_eq!(boot().files().read(successor, &mut [0; 8000]), Ok(&content[..]));
    }
}

#[test]
fn a_bad_pointer_costs_only_its_own_file() {
    let (sim, data) = (chip(Model::At45db041d), noise(1, 9_000));
    boot(&sim).files().replace("victim", &data).unwrap();
    for (byte, bit) in [(0, 1), (1, 0x80), (3, 0x80), (4, 2), (7, 1)] {
        let sim = sim.fork();
        flip(&sim, find(&sim, &data[4_300..4_320]) / 2112 * 2112 + byte, bit);
        let mut storage = boot(&sim);
        // No reader needs the third block's second pointer.
        let state = if byte < 4 { Err(Error::Damaged) } else { Ok(true) };
        fill(&mut storage);
        assert_eq!(storage.files().verify("victim"), state);
        ["filler", "last"].iter().for_each(|path| _ = storage.files().remove(path));
        storage.files().replace("victim", &data).unwrap();
        assert!(contents(&mut storage).files.values().all(|content| *content == data));
    }
}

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
fn a_position_that_no_file_can_have_is_refused() {
    let sim = chip(Model::At45db161e);
    let outcome = boot(&sim).files().edit("file", Attributes::new(), |file| {
        assert_eq!((file.seek(u32::MAX), file.set_size(1 << 31)), (Err(Error::Invalid), Err(Error::Invalid)));
        file.seek(i32::MAX as u32)?;
        assert_eq!(file.read(&mut [0]), Ok(0));
        file.write(b"xy")
    });
    assert_eq!(outcome, Err(Error::Full));
}
