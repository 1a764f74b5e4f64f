//! Changes to folders, and the faults that littlefs's C code has in them.

use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Attributes, Error, Layout, Open};
use dataflash_tests::{chip, find, flip, noise, store};

use super::{boot, contents};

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

#[test]
fn a_new_pair_believes_nothing_that_its_blocks_held_while_they_were_free() {
    for (seed, operation) in (0..12).flat_map(|seed| (0..4).map(move |operation| (seed, operation))) {
        let sim = Sim::new(dataflash_sim::Config::new(Model::At45db041e).seed(seed));
        let boot = || store(&sim, super::SMALL, Layout::new().kv_blocks(50));
        let mut storage = boot();
        let mut files = storage.files();
        for folder in ["old", "older"] {
            files.create_dir_all(folder).unwrap();
            // The old pairs get high revision counts.
            (0..30).for_each(|round| files.replace(&format!("{folder}/ghost"), &[round]).unwrap());
            files.remove(&format!("{folder}/ghost")).and_then(|()| files.remove(folder)).unwrap();
        }
        sim.cut_power(Cut::InOperation(operation), Tear::Unstable);
        files.replace("large", &[1; 8_000]).unwrap_err();
        sim.power_on();
        boot().files().create_dir_all("new/newer").unwrap();
        for path in ["new/kept", "new/newer/kept"] {
            boot().files().replace(path, b"data").unwrap();
        }
        for _ in 0..3 {
            assert!(contents(&mut boot()).files.keys().eq(["/new/kept", "/new/newer/kept"]), "seed {seed}");
        }
    }
}

#[test]
fn a_cut_leaves_all_new_folders_of_a_path_or_none_and_loses_no_block() {
    let base = chip(Model::At45db041e);
    let mut storage = boot(&base);
    // The root gets a second pair, so a name in its first takes two commits.
    (0..60).for_each(|number| storage.files().replace(&format!("m{number:02}"), b"").unwrap());
    storage.files().remove("m01").unwrap();
    let free = storage.files().free_space().unwrap();
    for (top, path) in [("a", "a/b/c"), ("z", "z/b/c")] {
        for operation in 0.. {
            let sim = base.fork();
            sim.cut_power(Cut::InOperation(operation), Tear::ALL[operation as usize % 4]);
            let result = boot(&sim).files().create_dir_all(path);
            sim.cancel_cut();
            sim.power_on();
            let mut storage = boot(&sim);
            let exists = storage.files().stat(top).is_ok();
            assert_eq!(storage.files().stat(path).is_ok(), exists);
            storage.files().replace("m00", b"").unwrap();
            assert_eq!(storage.files().free_space(), Ok(free - u32::from(exists) * 6 * 2112), "{operation}");
            if result.is_ok() {
                assert!(exists && operation > 8);
                break;
            }
        }
    }
}

#[test]
fn files_that_a_rename_puts_beyond_the_longest_path_stay_reachable() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let (mut files, folder) = (storage.files(), "f".repeat(200));
    let [path, other] = ["a", "b"].map(|letter| format!("{folder}/{}", letter.repeat(200)));
    files.create_dir_all("f").and_then(|()| files.replace(&path[199..], b"old")).unwrap();
    files.rename("f", &folder).unwrap();
    files.append(&path, b"er").unwrap();
    assert_eq!(files.read(&path, &mut [0; 5]), Ok(&b"older"[..]));
    assert!(files.handle(&path, Open::Read).is_ok());
    assert_eq!(files.handle(&path, Open::Append).err(), Some(Error::BadPath));
    let creations = [files.replace(&other, b""), files.create_dir_all(&other), files.rename(&path, &other)];
    assert_eq!(creations, [Err(Error::BadPath); 3]);
    files
        .copy(&path, "copy")
        .and_then(|()| files.remove(&path))
        .and_then(|()| files.remove(&folder))
        .unwrap();
}

#[test]
fn an_entry_keeps_every_attribute_through_compactions_and_renames() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let mut files = storage.files();
    files
        .create_dir_all("d")
        .and_then(|()| files.replace("a", b"1"))
        .and_then(|()| files.replace("b", b"2"))
        .unwrap();
    // They are more than one pass over a log collects.
    let numbers = (0..=255).step_by(2);
    for number in numbers.clone().rev().chain(numbers.clone()) {
        files.set_attribute("a", number, &[number; 3]).unwrap();
    }
    files.rename("a", "c").and_then(|()| files.rename("c", "d/c")).unwrap();
    for number in numbers {
        assert_eq!(files.attribute("d/c", number, &mut [0; 3]), Ok(Some(&[number; 3][..])));
        assert_eq!(files.attribute("b", number, &mut [0; 3]), Ok(None));
    }
    assert_eq!(files.verify("d/c"), Ok(true));
}

#[test]
fn a_whole_tree_is_removed_quickly_and_the_removal_can_be_repeated_after_any_cut() {
    for model in dataflash_tests::D_AND_E {
        let base = chip(model);
        let mut storage = boot(&base);
        let mut files = storage.files();
        files.create_dir_all("kept").and_then(|()| files.replace("kept/file", &noise(1, 5_000))).unwrap();
        let (before, free) = (contents(&mut storage), storage.files().free_space());
        let mut files = storage.files();
        files.create_dir_all("tree/a/deep").and_then(|()| files.create_dir_all("tree/z")).unwrap();
        for number in 0..200 {
            let path = format!("tree/{}m{number:03}", ["", "", "a/", "a/deep/"][number % 4]);
            files.replace(&path, &vec![1; if number % 50 == 0 { 1_000 } else { 4 }]).unwrap();
        }
        let refused = ["/", "kept/file"].map(|path| files.remove_dir_all(path));
        assert_eq!(refused, [Err(Error::Invalid), Err(Error::NotADirectory)]);
        for operation in 0.. {
            let (sim, start) = (base.fork(), base.now());
            sim.cut_power(Cut::InOperation(operation), Tear::ALL[operation as usize % 4]);
            let (result, time) = (boot(&sim).files().remove_dir_all("tree"), sim.now() - start);
            sim.cancel_cut();
            sim.power_on();
            let mut storage = boot(&sim);
            contents(&mut storage);
            storage.files().remove_dir_all("tree").unwrap();
            assert_eq!(
                (contents(&mut storage), storage.files().free_space()),
                (before.clone(), free),
                "{operation}"
            );
            if result.is_ok() {
                assert!(operation > 8 && time.as_secs() < 3, "{time:?}");
                break;
            }
        }
    }
}
