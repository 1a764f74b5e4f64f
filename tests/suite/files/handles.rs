//! Files that stay open, and copies.

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Attributes, Error, Layout, Open, Region, Storage};
use dataflash_tests::{Store, chip, flip, noise, quick_flash, store};
use embedded_io::{Read, Seek, SeekFrom, Write};

const BLOCK: usize = 4224;

/// With 20 blocks for files.
fn boot<'a>(sim: &'a Sim<'_>) -> Box<Store<'a>> {
    Box::new(store(sim, Config::new().sectors(0..1), Layout::new().kv_blocks(4)))
}

fn content(storage: &mut Store<'_>, path: &str) -> Option<Vec<u8>> {
    match storage.files().read(path, &mut vec![0; 20 * BLOCK]) {
        Err(Error::NotFound) => None,
        found => Some(found.unwrap().to_vec()),
    }
}

/// Uses every free block several times over.
fn churn(storage: &mut Store<'_>) {
    (0..60).for_each(|round| storage.files().replace("churn", &noise(round, 1000)).unwrap());
    storage.files().remove("churn").unwrap();
}

#[test]
fn several_handles_keep_their_blocks_while_other_calls_go_on_and_all_is_moved() {
    let sim = chip(Model::At45db161d);
    let mut storage = boot(&sim);
    let [old, small, new] = [9_000, 100, 10_000].map(|len| noise(len as u64, len));
    storage.files().replace("old", &old).unwrap();
    storage.files().replace("small", &small).unwrap();
    let mut handles: Vec<_> = [("old", Open::Read), ("small", Open::Read), ("old", Open::Replace)]
        .map(|(path, open)| storage.files().handle(path, open).unwrap())
        .into();
    storage.files().remove("old").unwrap();
    storage.files().replace("small", b"other").unwrap();
    for piece in new.chunks(3_000) {
        storage.files().resume(&mut handles[2]).write(piece).unwrap();
        storage.kv().set("key", &piece[0]).unwrap();
        churn(&mut storage);
        let mut moved = Vec::new();
        moved.append(&mut handles);
        (storage, handles) = (Box::new(*storage), moved);
    }
    assert_eq!(content(&mut storage, "old"), None);
    storage.files().resume(&mut handles[2]).commit_with(Attributes::new().time(7)).unwrap();
    for (handle, expected) in handles.iter_mut().zip([&old, &small]) {
        let mut found = vec![0; expected.len()];
        storage.files().resume(handle).read_exact(&mut found).unwrap();
        assert_eq!(&found, expected);
        assert_eq!(storage.files().resume(handle).write(b"x"), Err(Error::Invalid));
    }
    let mut storage = boot(&sim);
    assert_eq!(
        (content(&mut storage, "old"), storage.files().stat("old").unwrap().time),
        (Some(new), Some(7))
    );
    sim.assert_clean();
}

#[test]
fn a_dropped_handle_gives_back_its_blocks_and_a_leaked_one_does_so_when_closed() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let free = storage.files().free_space().unwrap();
    for round in 0..28 {
        let mut handle = storage.files().handle("new", Open::Replace).unwrap();
        storage
            .files()
            .resume(&mut handle)
            .write(&noise(1, if round < 20 { 15 * BLOCK } else { 600 }))
            .unwrap();
        if round >= 20 {
            std::mem::forget(handle);
        }
    }
    assert_eq!(storage.files().handle("new", Open::Replace).err(), Some(Error::TooManyHandles { max: 8 }));
    assert_eq!(storage.files().free_space(), Ok(free - 8 * BLOCK as u32));
    storage.files().close_handles();
    assert_eq!((storage.files().free_space(), content(&mut storage, "new")), (Ok(free), None));
}

#[test]
fn a_handle_whose_blocks_are_no_longer_kept_is_closed() {
    let sim = chip(Model::At45db161e);
    let ends: [fn(&mut Store<'_>); 3] = [
        |storage| storage.files().close_handles(),
        |storage| storage.format_region(Region::Files).unwrap(),
        |storage| storage.format().unwrap(),
    ];
    let mut storage = boot(&sim);
    for end in ends {
        let mut handle = storage.files().handle("new", Open::Replace).unwrap();
        storage.format_region(Region::Kv).unwrap();
        storage.files().resume(&mut handle).write(&noise(1, 5_000)).unwrap();
        assert_eq!(boot(&sim.fork()).files().resume(&mut handle).commit(), Err(Error::Closed));
        end(&mut storage);
        let _other = storage.files().handle("other", Open::Replace).unwrap();
        assert_eq!(storage.files().resume(&mut handle).commit(), Err(Error::Closed));
    }
    let mut handle = storage.files().handle("new", Open::Replace).unwrap();
    assert_eq!(storage.files().resume(&mut handle).write(&noise(1, 19 * BLOCK)), Err(Error::Full));
    assert_eq!(storage.files().resume(&mut handle).commit(), Err(Error::Closed));
}

#[test]
fn a_cut_leaves_a_new_file_whole_or_absent_and_an_appended_one_at_a_commit() {
    let (base, data) = (chip(Model::At45db161e), noise(1, 6_000));
    boot(&base).files().replace("log", &data[..300]).unwrap();
    for cut in 0.. {
        let (sim, mut durable) = (base.fork(), 300);
        let mut storage = boot(&sim);
        sim.cut_power(Cut::InOperation(cut), Tear::ALL[cut as usize % 4]);
        let result = (|| {
            let mut files = storage.files();
            let (mut log, mut new) =
                (files.handle("log", Open::Append)?, files.handle("new", Open::Replace)?);
            for piece in data[300..].chunks(1_900) {
                files.resume(&mut new).write_all(piece)?;
                files.resume(&mut new).flush()?;
                files.resume(&mut log).write_all(piece)?;
                files.resume(&mut log).flush()?;
                durable += piece.len();
            }
            files.resume(&mut new).commit()?;
            files.copy("log", "copy")
        })();
        sim.cancel_cut();
        sim.power_on();
        let mut storage = boot(&sim);
        let [log, new, copy] = ["log", "new", "copy"].map(|path| content(&mut storage, path));
        let log = log.unwrap();
        assert!(data.starts_with(&log) && [durable, durable + 1_900].contains(&log.len()), "cut {cut}");
        assert!(
            new.as_ref().is_none_or(|new| new[..] == data[300..]) && copy.iter().all(|copy| *copy == data)
        );
        if result.is_ok() {
            return assert!(cut > 40 && new.is_some() && copy.is_some());
        }
    }
}

#[test]
fn a_read_or_a_commit_that_the_bus_broke_can_be_repeated_or_built_on() {
    let (base, mut data) = (chip(Model::At45db161e), noise(1, 6_000));
    let patch = noise(2, 100);
    for frame in (0..).step_by(11) {
        let sim = base.fork();
        let mut storage =
            Box::new(Storage::<_, _>::new(quick_flash(&sim, Config::new().sectors(0..1)), Layout::new()));
        let mut files = storage.files();
        let mut handle = files.handle("file", Open::Replace).unwrap();
        let mut file = files.resume(&mut handle);
        file.write(&data[..5_500]).and_then(|()| file.commit()).unwrap();
        // All that follows it, into the next block, is still to be copied.
        file.seek(frame as u32 % 300).and_then(|()| file.write(&patch)).unwrap();
        data[frame as usize % 300..][..100].copy_from_slice(&patch);
        sim.fail_frame(frame);
        if file.read(&mut [0; 4]).and_then(|_| file.commit()).is_ok() {
            return assert!(frame > 500);
        }
        file.seek(5_500).and_then(|()| file.write(&data[5_500..])).and_then(|()| file.commit()).unwrap();
        assert!(files.read("file", &mut [0; 6_000]).unwrap() == data, "frame {frame}");
    }
}

#[test]
fn an_append_never_undoes_what_another_call_did_to_its_file() {
    let changes: [fn(&mut Store<'_>); 4] = [
        |storage| storage.files().append("log", b"theirs").unwrap(),
        |storage| storage.files().replace("log", &noise(2, 5_000)).unwrap(),
        |storage| storage.files().remove("log").unwrap(),
        |storage| {
            storage.files().rename("log", "old").and_then(|()| storage.files().copy("old", "log")).unwrap()
        },
    ];
    for change in changes {
        let sim = chip(Model::At45db161e);
        let mut storage = boot(&sim);
        storage.files().replace("log", &noise(1, 5_000)).unwrap();
        let mut handle = storage.files().handle("log", Open::Append).unwrap();
        storage.files().resume(&mut handle).write(b"ours").unwrap();
        change(&mut storage);
        let theirs = content(&mut storage, "log");
        assert_eq!(storage.files().resume(&mut handle).commit(), Err(Error::Conflict));
        assert_eq!(content(&mut storage, "log"), theirs);
    }
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let mut files = storage.files();
    files.create_dir_all("logs").and_then(|()| files.replace("logs/log", b"old")).unwrap();
    let mut handle = files.handle("logs/log", Open::Append).unwrap();
    files.rename("logs", "archive").unwrap();
    assert_eq!(files.resume(&mut handle).commit(), Err(Error::Conflict));
}

#[test]
fn a_flush_with_nothing_new_writes_nothing() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    for len in [10, 5_000] {
        let mut files = storage.files();
        let mut handle = files.handle("log", Open::Append).unwrap();
        files.resume(&mut handle).write(&noise(1, len)).unwrap();
        files.resume(&mut handle).flush().unwrap();
        let operations = sim.stats().operations;
        files.resume(&mut handle).flush().unwrap();
        assert_eq!(sim.stats().operations, operations);
    }
}

#[test]
fn both_kinds_of_open_file_are_embedded_io_streams() {
    fn exercise<F: Read + Write + Seek>(file: &mut F) {
        let mut found = [0; 4];
        file.write_all(b"0123456789").unwrap();
        assert_eq!(file.seek(SeekFrom::End(-6)).unwrap(), 4);
        file.write_all(b"ab").unwrap();
        assert_eq!(file.seek(SeekFrom::Current(-3)).unwrap(), 3);
        file.read_exact(&mut found).unwrap();
        assert_eq!(&found, b"3ab6");
        assert!(file.seek(SeekFrom::Current(-8)).is_err() && file.seek(SeekFrom::Start(1 << 32)).is_err());
    }
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let mut files = storage.files();
    let mut handle = files.handle("handle", Open::Replace).unwrap();
    exercise(&mut files.resume(&mut handle));
    files.resume(&mut handle).commit().unwrap();
    files
        .replace_with("closure", Attributes::new(), |file| {
            exercise(file);
            Ok(())
        })
        .unwrap();
    for path in ["handle", "closure"] {
        assert_eq!(content(&mut storage, path).unwrap(), b"0123ab6789");
    }
}

#[test]
fn a_copy_keeps_the_metadata_and_refuses_damage_and_lack_of_room() {
    let (sim, data) = (chip(Model::At45db161e), noise(1, 7 * BLOCK));
    let mut storage = boot(&sim);
    let mut files = storage.files();
    files.replace_with("source", Attributes::new().time(9).app(&3u8), |file| file.write(&data)).unwrap();
    files.copy("source", "copy").unwrap();
    assert_eq!((files.stat("copy"), files.app_metadata("copy")), (files.stat("source"), Ok(Some(3u8))));
    assert_eq!(files.copy("source", "third"), Err(Error::Full));
    assert_eq!(files.copy("missing", "copy"), Err(Error::NotFound));
    files.replace("copy", b"old").unwrap();

    let image = sim.image();
    let places = image.windows(16).enumerate().filter(|(_, bytes)| *bytes == &data[9_000..9_016]);
    places.for_each(|(at, _)| flip(&sim, at, 4));
    assert_eq!(files.copy("source", "copy"), Err(Error::Damaged));
    assert_eq!(content(&mut storage, "copy").unwrap(), b"old");
}

/// All such records of one length have the same CRC.
fn sealed(value: u32) -> Vec<u8> {
    [value.to_le_bytes(), crc32fast::hash(&value.to_le_bytes()).to_le_bytes()].concat()
}

#[test]
fn an_equal_length_and_crc_hide_neither_a_change_nor_a_conflict() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let mut handle = storage.files().handle("record", Open::Replace).unwrap();
    let mut commit = |storage: &mut Store<'_>, value| {
        let mut files = storage.files();
        let mut file = files.resume(&mut handle);
        file.seek(0).and_then(|()| file.write(&sealed(value))).and_then(|()| file.commit())
    };
    for value in 0..3 {
        commit(&mut storage, value).unwrap();
        assert_eq!(content(&mut storage, "record"), Some(sealed(value)));
    }
    storage.files().replace("record", &sealed(7)).unwrap();
    assert_eq!(commit(&mut storage, 8), Err(Error::Conflict));
}

#[test]
fn a_write_that_fails_before_it_reaches_the_file_closes_the_handle_too() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let mut files = storage.files();
    let mut handle = files.handle("download", Open::Replace).unwrap();
    // The next call has to mount again, and fails there.
    sim.cut_power(Cut::InOperation(0), Tear::Partial);
    files.replace("other", b"").unwrap_err();
    files.resume(&mut handle).write(b"piece").unwrap_err();
    sim.power_on();
    assert_eq!(files.resume(&mut handle).commit(), Err(Error::Closed));
}

#[test]
fn a_recording_that_meets_a_full_disk_commits_all_that_it_accepted() {
    for (piece, rival) in [(1, false), (500, false), (500, true), (5_000, true)] {
        let sim = chip(Model::At45db161e);
        let mut storage = boot(&sim);
        let mut files = storage.files();
        let (mut handle, data, mut len) =
            (files.handle("recording", Open::Append).unwrap(), noise(1, 20 * BLOCK), 0);
        while files.resume(&mut handle).write(&data[len..len + piece]).is_ok() {
            len += piece;
            // Other files take every block that is left.
            let mut number = 0;
            while rival && len > 3 * BLOCK && files.replace(&format!("{len}-{number}"), &[0; 600]).is_ok() {
                number += 1;
            }
        }
        assert_eq!(files.resume(&mut handle).write(&data[..piece]), Err(Error::Full));
        files.resume(&mut handle).commit().unwrap();
        assert!(len > 3 * BLOCK && content(&mut boot(&sim), "recording").unwrap() == data[..len]);
    }
}

#[test]
fn a_recording_leaves_the_blocks_that_its_full_folder_needs_for_the_commit() {
    for (len, count) in [(491, 8), (107, 31), (170, 21)] {
        let sim = chip(Model::At45db161e);
        let mut storage = boot(&sim);
        let mut files = storage.files();
        files.create_dir_all("rec").unwrap();
        (0..count).for_each(|number| files.replace(&format!("rec/{number:04}.dat"), &vec![1; len]).unwrap());
        let mut handle = files.handle("rec/9999.dat", Open::Append).unwrap();
        let pieces = (0..).take_while(|_| files.resume(&mut handle).write(&[7; 500]).is_ok()).count();
        files.resume(&mut handle).commit().unwrap();
        assert!(pieces > 90 && files.stat("rec/9999.dat").unwrap().len as usize == 500 * pieces);
    }
}

#[test]
fn a_first_commit_that_is_repeated_does_not_undo_a_rename() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    let mut files = storage.files();
    let mut handle = files.handle("log", Open::Append).unwrap();
    files.resume(&mut handle).write(b"text").unwrap();
    files.replace("other", b"").unwrap();
    sim.cut_power(Cut::InOperation(0), Tear::Finished);
    files.resume(&mut handle).commit().unwrap_err();
    sim.power_on();
    files.rename("log", "sent").unwrap();
    assert_eq!(files.resume(&mut handle).commit(), Err(Error::Conflict));
}
