//! Files as users call them.

use dataflash_core::geometry::At45db161;
use dataflash_core::{Config, Spi};
use dataflash_sim::{BusError, Model, Sim};
use dataflash_storage::{Attributes, Error, Layout, Region, Storage};
use dataflash_tests::contents::Contents;
use dataflash_tests::{Store, chip, flash, flip, noise, store};

use dataflash_tests::find;

fn boot<'a>(sim: &'a Sim<'_>) -> Store<'a> {
    store(sim, Config::new(), Layout::new())
}

fn content(storage: &mut Store<'_>, path: &str) -> Vec<u8> {
    assert_eq!(storage.files().verify(path), Ok(true));
    storage.files().read(path, &mut vec![0; 100_000]).unwrap().to_vec()
}

#[test]
fn metadata_is_committed_with_the_content_and_kept_by_an_edit() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let attributes = Attributes::new().time(1_700_000_000).app(&(3u8, true));
    storage.files().replace_with("check", attributes, |file| file.write(b"12345")).unwrap();
    storage.files().append("check", b"6789").unwrap();

    let mut storage = boot(&sim);
    let stat = storage.files().stat("/check").unwrap();
    assert_eq!((stat.len, stat.time, stat.checksum), (9, Some(1_700_000_000), Some(0xCBF4_3926)));
    assert_eq!(storage.files().app_metadata("check"), Ok(Some((3u8, true))));
    assert_eq!(storage.files().app_metadata::<u8>("check"), Err(Error::Decode));
    assert_eq!(storage.files().read("check", &mut [0; 8]), Err(Error::BufferTooSmall { needed: 9 }));
    storage.files().replace("check", b"").unwrap();
    assert_eq!(
        (storage.files().app_metadata::<u8>("check"), storage.files().stat("check").unwrap().time),
        (Ok(None), None)
    );
}

#[test]
fn random_edits_never_leave_a_stale_checksum() {
    let (sim, mut rng, mut expected) = (chip(Model::At45db161e), fastrand::Rng::with_seed(1), vec![]);
    let mut storage = boot(&sim);
    for round in 0..300 {
        let edit = |file: &mut dataflash_storage::File<'_, BusError>| {
            for _ in 0..rng.u8(..4) {
                let scale = [300, 1000, 9000][round % 3];
                let (at, data) = (rng.usize(..scale), noise(round as u64, rng.usize(1..scale)));
                match rng.u8(..4) {
                    0 => {
                        file.set_size(at as u32)?;
                        expected.resize(at, 0);
                    }
                    1 => {
                        let (at, mut found) = (at.min(expected.len()), [0; 50]);
                        file.seek(at as u32)?;
                        let len = file.read(&mut found)?;
                        assert_eq!(found[..len], expected[at..expected.len().min(at + 50)]);
                    }
                    _ => {
                        file.seek(at as u32)?;
                        file.write(&data)?;
                        expected.resize(expected.len().max(at + data.len()), 0);
                        expected[at..at + data.len()].copy_from_slice(&data);
                    }
                }
            }
            Ok(())
        };
        storage.files().edit("file", Attributes::new(), edit).unwrap();
        assert!(content(&mut storage, "file") == expected, "round {round}");
    }
}

#[test]
fn silent_damage_is_found_and_never_blessed() {
    let sim = chip(Model::At45db161e);
    let data = noise(1, 10_000);
    boot(&sim).files().replace("file", &data).unwrap();
    flip(&sim, find(&sim, &data[5000..5020]), 1);
    let mut storage = boot(&sim);
    let mut files = storage.files();
    assert_eq!(files.read("file", &mut [0; 10_000]), Err(Error::Damaged));
    assert_eq!(files.edit("file", Attributes::new(), |file| file.write(b"x")), Err(Error::Damaged));
    files.append("file", b"x").unwrap();
    assert_eq!(files.verify("file"), Err(Error::Damaged));
}

#[test]
fn a_change_that_fails_leaves_nothing_behind() {
    let sim = chip(Model::At45db011d);
    let mut storage = boot(&sim);
    storage.files().replace("old", b"kept").unwrap();
    let before = (Contents::read(&mut storage, &[Region::Files]), storage.files().free_space());
    for path in ["old", "new"] {
        assert_eq!(storage.files().replace(path, &vec![0; 200_000]), Err(Error::Full));
        let given_up = storage.files().replace_with(path, Attributes::new(), |file| {
            file.write(&[0; 5000]).and(Err::<(), _>(Error::Aborted))
        });
        assert_eq!(given_up, Err(Error::Aborted));
        let swallowed = storage
            .files()
            .replace_with(path, Attributes::new(), |file| Ok(file.write(&vec![0; 200_000]).is_ok()));
        assert_eq!(swallowed, Err(Error::Aborted));
    }
    assert_eq!(storage.files().replace("missing/new", &[0; 5000]), Err(Error::NotFound));
    assert_eq!(storage.files().open("old", |file| file.write(b"x")), Err(Error::Invalid));
    assert_eq!((Contents::read(&mut boot(&sim), &[Region::Files]), storage.files().free_space()), before);
}

#[test]
fn folders_and_paths_behave() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let mut files = storage.files();
    files.create_dir_all("/a//größe/").unwrap();
    files.replace("a/größe/日本.txt", b"1").unwrap();
    files.replace(&"n".repeat(255), b"2").unwrap();
    for bad in ["a/../b", ".", "a\0b", ".dataflash-tmp", &"n".repeat(256)] {
        assert_eq!(files.replace(bad, b""), Err(Error::BadPath), "{bad}");
    }
    assert_eq!(
        (files.replace("a", b""), files.replace("/", b"")),
        (Err(Error::IsADirectory), Err(Error::IsADirectory))
    );
    assert_eq!((files.remove("a"), files.remove("b")), (Err(Error::DirectoryNotEmpty), Err(Error::NotFound)));
    assert_eq!(files.create_dir_all("a/größe/日本.txt/x"), Err(Error::AlreadyExists));
    assert_eq!(
        (files.rename("a", "a/größe/a"), files.rename("/", "x"), files.remove("/")),
        (Err(Error::Invalid), Err(Error::Invalid), Err(Error::Invalid))
    );
    files.rename("a", "ab").unwrap();
    files.set_attribute("ab", 7, b"tag").unwrap();
    assert_eq!(files.set_attribute("ab", 0xDF, &[2]), Err(Error::Invalid));
    assert_eq!(files.attribute("ab", 7, &mut [0; 9]), Ok(Some(&b"tag"[..])));
    let names: Vec<_> = Contents::read(&mut storage, &[Region::Files]).unwrap().files.into_keys().collect();
    assert_eq!(names, ["/ab/größe/日本.txt".to_owned(), format!("/{}", "n".repeat(255))]);
}

#[test]
fn the_defaults_format_and_fill_on_every_part_mode_and_small_size() {
    for (&model, binary) in Model::ALL.iter().flat_map(|model| [(model, false), (model, true)]) {
        for blocks in [2, 3, 5, 9, 33] {
            let sim = Sim::new(dataflash_sim::Config::new(model).binary_pages(binary));
            let total = dataflash_tests::mounted(&sim, Config::new()).capacity() / (8 * sim.page_size());
            let mut storage = store(&sim, Config::new(), Layout::new().kv_blocks((total - blocks) as u16));
            let data = noise(1, 8 * sim.page_size());
            let (stored, error) = (0..)
                .find_map(|n| Some((n, storage.files().replace(&format!("{n}"), &data).err()?)))
                .unwrap();
            assert_eq!(error, Error::Full);
            assert!(stored + 1 >= (blocks - 2) * 9 / 10, "{stored} files in {blocks} blocks of {model:?}");
            storage.files().replace("small", b"inline").unwrap();
            sim.assert_clean();
        }
    }
}

#[test]
fn a_bus_error_is_reported_and_never_rolls_a_file_back() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    (0..5).for_each(|version| storage.files().replace("file", &[version]).unwrap());
    for frame in (0..).step_by(7) {
        let mut storage = boot(&sim);
        storage.flash().mount().unwrap();
        sim.fail_frame(frame);
        match storage.files().read("file", &mut [0]) {
            Ok(found) => return assert!(found == [4] && frame > 20),
            Err(error) => assert_eq!(error, Error::Flash(dataflash_core::Error::Bus(BusError::Injected))),
        }
        assert_eq!(content(&mut storage, "file"), [4]);
    }
}

#[test]
fn a_mounted_storage_can_move_and_change_its_cache_size() {
    fn fits_a_static<T: Send + 'static>() {}
    fits_a_static::<Storage<Spi<(), ()>, At45db161>>();

    let sim = chip(Model::At45db161d);
    let mut large: Storage<_, _, 1, 8> = Storage::new(flash(&sim, Config::new()), Layout::new());
    large.files().replace("a", &noise(1, 20_000)).unwrap();
    large.files().replace("b", &noise(2, 528)).unwrap();
    let mut storage = boot(&sim);
    storage.mount().unwrap();
    let mut moved = Box::new(storage);
    moved.files().append("b", b"!").unwrap();
    assert_eq!((content(&mut moved, "a"), content(&mut moved, "b").len()), (noise(1, 20_000), 529));
}

#[test]
fn a_rename_that_finds_no_room_costs_no_other_file() {
    let sim = chip(Model::At45db011d);
    let mut storage = store(&sim, Config::new(), Layout::new().kv_blocks(50));
    let mut files = storage.files();
    files.create_dir_all("folder").unwrap();
    ["a", "b"].iter().for_each(|name| files.replace(name, &[1; 250]).unwrap());
    let full = (0..).find(|n| files.replace(&format!("folder/{n}"), &[0; 200]).is_err()).unwrap();
    assert_eq!(files.replace(&format!("folder/{full}"), &[0; 200]), Err(Error::Full));
    files.remove("folder/0").unwrap();
    let left = Contents::read(&mut storage, &[Region::Files]).unwrap().files;
    assert!(
        left.contains_key("/a") && left.contains_key("/b") && left.len() == full + 1,
        "{:?}",
        left.keys()
    );
}
