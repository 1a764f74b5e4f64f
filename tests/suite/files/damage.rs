//! Folders and files that are damaged.

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Error, Layout, WhenFull};
use dataflash_tests::damage::FileTarget;
use dataflash_tests::{chip, find, flip, noise, store};

use super::{boot, contents, fill};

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
fn a_purge_says_so_if_a_damaged_folder_makes_it_leave_the_end_of_a_file() {
    let sim = after_a_rename();
    let mut storage = boot(&sim);
    storage.files().replace("cut", ("x".repeat(1_000) + "SECRET").as_bytes()).unwrap();
    storage.files().edit("cut", dataflash_storage::Attributes::new(), |file| file.set_size(900)).unwrap();
    sim.poke(find(&sim, b"MOVED"), b"wreck");
    // The first purge rewrites the damaged folder, so the next boot finds no damage.
    for expected in [&[Error::Damaged][..], &[]] {
        let mut storage = boot(&sim);
        let results = std::iter::repeat_with(|| storage.purge()).take_while(|&result| result != Ok(false));
        assert_eq!(results.filter_map(Result::err).collect::<Vec<_>>(), expected);
        assert_eq!(sim.image().windows(6).any(|bytes| bytes == b"SECRET"), !expected.is_empty());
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
fn a_decayed_bit_is_mended_beside_a_compaction_that_was_cut() {
    let base = chip(Model::At45db161e);
    (0..7).for_each(|number| boot(&base).files().replace(&format!("file {number}"), &[number; 200]).unwrap());
    let before = contents(&mut boot(&base));
    for (name, operation) in
        [b"file 0", b"file 3", b"file 6"].into_iter().flat_map(|name| (0..5).map(move |at| (name, at)))
    {
        let (sim, at) = (base.fork(), find(&base, name));
        sim.cut_power(Cut::InOperation(operation), Tear::Partial);
        boot(&sim).files().replace("other", b"").unwrap_err();
        sim.power_on();
        flip(&sim, at, 1);
        assert_eq!(contents(&mut boot(&sim)), before);
        boot(&sim).files().replace("file 0", &[0; 200]).unwrap();
        assert_eq!(
            (contents(&mut boot(&sim)), boot(&sim).files().rolled_back()),
            (before.clone(), Ok(false))
        );
    }
}

/// Three folders with equal files in them. `other` is then rolled back, or wiped so that the list is broken.
fn beside_damage(wipes: bool) -> Sim<'static> {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    for folder in ["inbox", "done", "other"] {
        storage.files().create_dir_all(folder).unwrap();
    }
    for path in ["inbox/1", "inbox/2", "inbox/3", "other/VICTIM", "other/later"] {
        storage.files().replace(path, b"the same job").unwrap();
    }
    let at = find(&sim, b"VICTIM");
    if wipes {
        sim.poke(at / 4224 * 4224, &[0; 4224])
    } else {
        sim.poke(at, b"??")
    }
    sim
}

#[test]
fn beside_damage_a_cut_leaves_a_renamed_file_in_one_place_and_all_can_be_removed() {
    for base in [false, true].map(beside_damage) {
        for operation in 0.. {
            let sim = base.fork();
            sim.cut_power(Cut::InOperation(operation), Tear::Blank);
            let renamed = boot(&sim).files().rename("inbox/2", "done/2");
            sim.cancel_cut();
            sim.power_on();
            for _ in 0..2 {
                let found = ["inbox/2", "done/2"].map(|path| boot(&sim).files().stat(path).is_ok());
                assert!(found[0] != found[1], "{operation}: {found:?}");
                boot(&sim).files().replace("later", b"").unwrap();
            }
            if renamed.is_ok() {
                for path in ["inbox/1", "inbox/3", "done/2", "inbox", "done", "other"] {
                    boot(&sim).files().remove(path).unwrap();
                }
                break;
            }
        }
    }
}

#[test]
fn a_rename_that_damage_undoes_costs_no_equal_file_that_now_has_its_id() {
    let base = chip(Model::At45db161e);
    let mut storage = boot(&base);
    let mut files = storage.files();
    ["inbox", "done", "failed"].iter().for_each(|folder| files.create_dir_all(folder).unwrap());
    ["inbox/1", "inbox/2", "inbox/3"].iter().for_each(|path| files.replace(path, b"the same job").unwrap());
    files.rename("inbox/1", "done/1").and_then(|()| files.rename("inbox/2", "failed/VICTIM")).unwrap();
    let at = find(&base, b"VICTIM");
    // A commit that is wiped leaves no sign of a rollback.
    for (at, bytes) in [(at, &b"??"[..]), (at / 528 * 528, &[0xFF; 528])] {
        let sim = base.fork();
        sim.poke(at, bytes);
        for _ in 0..2 {
            assert!(contents(&mut boot(&sim)).files.contains_key("/inbox/3"));
            boot(&sim).files().replace("later", b"").unwrap();
        }
    }
}

#[test]
fn a_folder_that_a_rollback_took_off_the_list_is_put_back() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let mut files = storage.files();
    files.create_dir_all("parent").and_then(|()| files.replace("parent/VICTIM", b"")).unwrap();
    files.create_dir_all("parent/moved").and_then(|()| files.rename("parent/moved", "moved")).unwrap();
    files.replace("moved/data", &noise(1, 20_000)).unwrap();
    sim.poke(find(&sim, b"VICTIM"), b"??");
    // Neither idle time nor a rename elsewhere may end the report of the damage.
    let mut storage = boot(&sim);
    while storage.maintain().unwrap() {}
    storage.files().rename("moved/data", "data").unwrap();
    assert_eq!(boot(&sim).files().list("parent", |_| ()), Err(Error::Damaged));
    boot(&sim).files().replace("parent/new", b"").unwrap();
    boot(&sim).files().rename("data", "moved/data").unwrap();
    // This reader knows only the list, and panics at a folder that is not on it.
    let mut storage = boot(&sim);
    storage.mount().unwrap();
    let mut image = vec![0; storage.flash().capacity()];
    storage.flash().read(0, &mut image).unwrap();
    let found =
        dataflash_tests::littlefs_image::read(&|block| image.chunks(4224).nth(block as usize).map(Vec::from));
    assert_eq!(found["/moved/data"].content, Some(noise(1, 20_000)));
}

#[test]
fn a_decayed_bit_in_the_second_block_of_a_new_pair_is_not_taken_for_a_lost_commit() {
    let base = chip(Model::At45db041e);
    let boot = |sim| store(sim, super::SMALL, Layout::new().kv_blocks(52));
    let mut storage = boot(&base);
    let mut files = storage.files();
    // The only two free blocks then hold old logs.
    files.create_dir_all("old").unwrap();
    (0..20).for_each(|round| files.replace("old/file", &[round]).unwrap());
    files
        .remove("old/file")
        .and_then(|()| files.remove("old"))
        .and_then(|()| files.create_dir_all("new"))
        .unwrap();
    let at = find(&base, &[&[1, 0, 0, 0][..], &[0xFF; 260]].concat());
    let sims: Vec<_> = (0..32).map(|_| base.fork()).collect();
    for (bit, sim) in sims.iter().enumerate() {
        flip(sim, at + bit / 8, 1 << (bit % 8));
        let mut storage = boot(sim);
        assert_eq!((storage.files().list("new", |_| ()), storage.files().rolled_back()), (Ok(()), Ok(false)));
    }
}

#[test]
fn random_damage_gives_no_panic_and_no_content_that_was_never_written() {
    let target = FileTarget::default();
    let good: Vec<_> = (0..400).map(|seed| target.run(&noise(seed, 4 * (1 + seed as usize % 6)))).collect();
    assert!(good.contains(&target.run(&[])) && good.contains(&0), "the damage is all alike");
}

#[test]
fn a_compaction_that_a_cut_left_whole_but_for_its_revision_count_is_shown_at_every_boot() {
    let sim = chip(Model::At45db041d);
    let mut storage = boot(&sim);
    let revisions = || [0, 2112].map(|at| sim.image()[at]);
    storage.files().replace("file", b"old").unwrap();
    let before = revisions();
    let last =
        (0u8..).find(|&round| storage.files().replace("file", &[round]).is_ok() && revisions() != before);
    sim.poke(0, &[revisions()[0] | 0x30, 0x81]);
    for is_supply_low in [true, true, false, false] {
        sim.weaken_programs(0, if is_supply_low { u64::MAX } else { 0 });
        assert_eq!(boot(&sim).files().read("file", &mut [0]), Ok(&[last.unwrap()][..]));
    }
}
