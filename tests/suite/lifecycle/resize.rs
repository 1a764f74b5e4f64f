//! Regions change their sizes, and keep all that they hold.

use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Attributes, Error, Layout, Region, WhenFull};
use dataflash_tests::contents::Contents;
use dataflash_tests::{chip, find, flip, noise};

use super::{boot, contents, layout, use_for_a_while};

fn used(kv: u16, log: u16) -> (Sim<'static>, Contents) {
    let sim = chip(Model::At45db161e);
    use_for_a_while(&mut boot(&sim, layout(kv, log)));
    let before = contents(&mut boot(&sim, layout(kv, log)));
    (sim, before)
}

#[test]
fn any_sizes_keep_everything_and_go_on_working() {
    let (sim, before) = used(5, 6);
    for (kv, log) in [(2, 3), (2, 9), (9, 3), (6, 5), (5, 7), (20, 20), (3, 40)] {
        let (sim, layout) = (sim.fork(), layout(kv, log));
        let mut storage = boot(&sim, layout);
        storage.resize().unwrap();
        let (mut storage, writes) = (boot(&sim, layout), sim.stats().operations);
        assert_eq!((storage.resize(), storage.mount(), sim.stats().operations), (Ok(()), Ok(()), writes));
        assert!(contents(&mut storage) == before, "{kv}, {log}");
        assert_eq!(storage.stored_layout(), Ok(Some(layout.when_full(WhenFull::Refuse))));
        assert_eq!((storage.log().next_sequence(), storage.log().rolled_back()), (Ok(120), Ok(false)));

        // All of the log's new room can be used.
        let mut storage = boot(&sim, layout.when_full(WhenFull::Refuse));
        let appended = (0..).take_while(|_| storage.log().append_raw(&[1; 4_000]).is_ok()).count();
        assert!(appended + 3 >= log.into(), "{appended} of {log}");
        sim.assert_clean();
    }
}

#[test]
fn regions_can_be_added_and_once_empty_removed() {
    let sim = chip(Model::At45db161e);
    let resized = |kv, log| {
        let mut storage = boot(&sim, layout(kv, log));
        storage.resize().map(|()| storage)
    };
    resized(0, 0).unwrap().files().replace("file", &noise(1, 190_000)).unwrap();
    resized(3, 0).unwrap().kv().set("key", &1u8).unwrap();
    resized(3, 4).unwrap().log().append(&2u8).unwrap();
    for (kv, log) in [(0, 4), (3, 0), (28, 28)] {
        assert_eq!(resized(kv, log).err(), Some(Error::Full));
    }
    assert_eq!(resized(3, 4).unwrap().files().verify("file"), Ok(true));
    resized(3, 4).unwrap().files().remove("file").unwrap();
    resized(28, 28).unwrap().kv().remove("key").unwrap();
    assert_eq!(resized(0, 56).unwrap().log().newest(1).map(|cursor| cursor.sequence()), Ok(0));
    resized(0, 3).unwrap().files().replace("again", b"1").unwrap();
    resized(0, 3).unwrap().log().discard_before(1).unwrap();
    assert_eq!(resized(0, 0).unwrap().files().free_space(), Ok(54 * 4224));
    assert_eq!(boot(&sim, Layout::new()).files().read("again", &mut [0]), Ok(&b"1"[..]));
}

#[test]
fn data_that_does_not_fit_is_refused_with_nothing_written() {
    let (sim, _) = used(5, 6);
    let mut storage = boot(&sim, layout(5, 6));
    (0..3).for_each(|key| storage.kv().set_raw(&key.to_string(), &[0; 3_000]).unwrap());
    (0..3).for_each(|_| _ = storage.log().append_raw(&[0; 3_000]).unwrap());
    let (before, writes) = (contents(&mut storage), sim.stats().operations);
    for (kv, log) in [(3, 6), (5, 3), (5, 40)] {
        storage.set_layout(layout(kv, log));
        assert_eq!((storage.resize(), storage.mount()), (Err(Error::Full), Err(Error::LayoutMismatch)));
    }
    storage.set_layout(layout(5, 6));
    assert!(contents(&mut storage) == before && sim.stats().operations == writes);
}

/// The file lies across the end of the region, and no second copy of it would fit.
#[test]
fn the_files_shrink_to_their_last_free_block() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, layout(0, 3));
    (0..3).for_each(|seed| storage.files().replace("gone", &noise(seed, 50_000)).unwrap());
    storage.files().remove("gone").and_then(|()| storage.files().create_dir_all("a/b")).unwrap();
    let content = noise(9, 125_000);
    storage.files().replace_with("a/b/file", Attributes::new().time(7), |file| file.write(&content)).unwrap();
    let free = (storage.files().free_space().unwrap() / 4224) as u16;
    assert_eq!(boot(&sim, layout(0, 4 + free)).resize(), Err(Error::Full));

    // Power fails again and again.
    let tries = (0..).find(|&attempt| {
        sim.power_on();
        sim.cut_power(Cut::InOperation(30 + attempt % 23), Tear::ALL[attempt as usize % 4]);
        boot(&sim, layout(0, 3 + free)).resize().is_ok()
    });
    sim.cancel_cut();
    let mut storage = boot(&sim, layout(0, 3 + free));
    assert!(tries > Some(3), "{tries:?}");
    assert!(storage.files().read("a/b/file", &mut vec![0; 125_000]) == Ok(&content[..]));
    assert_eq!((storage.files().verify("a/b/file"), storage.files().free_space()), (Ok(true), Ok(0)));
    assert_eq!(storage.files().stat("a/b/file").unwrap().time, Some(7));
}

#[test]
fn a_damaged_pointer_keeps_the_files_from_shrinking_over_it() {
    let sim = chip(Model::At45db161e);
    let (mut storage, content) = (boot(&sim, layout(0, 3)), noise(1, 48 * 4216));
    storage.files().replace("file", &content).unwrap();
    // The third block starts with two pointers.
    flip(&sim, find(&sim, &content[2 * 4224 - 4..][..16]) - 4, 1);
    let writes = sim.stats().operations;
    assert_eq!((boot(&sim, layout(0, 5)).resize(), sim.stats().operations), (Err(Error::Damaged), writes));
}

#[test]
fn damaged_headers_of_ring_blocks_cost_no_record() {
    let (sim, _) = used(5, 20);
    let mut storage = boot(&sim, layout(5, 20));
    (200..260).for_each(|seed| _ = storage.log().append_raw(&noise(seed, 300)).unwrap());
    let before = contents(&mut storage);
    for bytes in [&before.log[20].1[9..], &before.keys["key/0"]] {
        let image = sim.image();
        let at = image.windows(bytes.len()).rposition(|window| window == bytes).unwrap();
        sim.poke(at / 4224 * 4224 + 8, b"wreck");
    }
    let mut storage = boot(&sim, layout(7, 9));
    storage.resize().unwrap();
    assert!(contents(&mut storage) == before);
}

#[test]
fn an_interrupted_resize_is_refused_until_any_resize_finishes_it() {
    let (sim, before) = used(5, 6);
    sim.cut_power(Cut::InOperation(40), Tear::Partial);
    boot(&sim, layout(7, 4)).resize().unwrap_err();
    sim.power_on();
    let mut storage = boot(&sim, layout(5, 6));
    assert_eq!(
        (storage.mount(), storage.stored_layout().err()),
        (Err(Error::ResizeUnfinished), Some(Error::ResizeUnfinished))
    );
    assert_eq!(storage.format_region(Region::Log), Err(Error::ResizeUnfinished));
    storage.resize().unwrap();
    assert!(contents(&mut storage) == before);
}

#[test]
fn a_rename_that_was_cut_ends_in_one_place_after_the_files_have_grown() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, layout(5, 6));
    storage.mount().and_then(|()| storage.files().create_dir_all("inbox")).unwrap();
    storage
        .files()
        .replace("inbox/job", b"")
        .and_then(|()| storage.files().replace("inbox/next", b""))
        .unwrap();
    sim.cut_power(Cut::InOperation(0), Tear::Finished);
    storage.files().rename("inbox/job", "job").unwrap_err();
    sim.power_on();
    let mut storage = boot(&sim, layout(3, 3));
    storage.resize().unwrap();
    assert!(contents(&mut storage).files.keys().eq(["/inbox/next", "/job"]));
}

#[test]
fn one_sound_superblock_is_enough_to_keep_the_files() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, layout(4, 4));
    storage.files().set_attribute("", 1, b"kept").unwrap();
    (0..7).for_each(|_| storage.files().set_attribute("", 2, b"").unwrap());
    // A cut in the next compaction leaves only one page of the files written, and the rings were never used.
    storage.flash().erase(4224, 2 * 4224).unwrap();
    assert_eq!(boot(&sim, layout(28, 28)).resize(), Err(Error::Full));
    let mut storage = boot(&sim, layout(6, 6));
    storage.resize().unwrap();
    assert_eq!(storage.files().attribute("", 1, &mut [0; 4]), Ok(Some(&b"kept"[..])));
}
