//! What is particular to async files. The storage model makes all their calls, and drops their futures.

use dataflash_core::asynch::DataFlash;
use dataflash_core::geometry::Any;
use dataflash_sim::{Model, Sim};
use dataflash_storage::asynch::Storage;
use dataflash_storage::{Attributes, Error, Layout, Open, Region};
use dataflash_tests::{QuickBus, chip, noise, poll_then_drop, quick_bus};
use embassy_futures::block_on;
use embedded_io_async::{Read, Seek, SeekFrom, Write};

fn boot<'a>(sim: &'a Sim<'_>, layout: Layout) -> Box<Storage<QuickBus<'a>, Any>> {
    Box::new(Storage::new(DataFlash::with_config(quick_bus(sim), Any, super::SMALL), layout))
}

#[test]
fn both_kinds_of_open_file_are_embedded_io_async_streams() {
    async fn exercise<F: Read + Write + Seek>(file: &mut F) -> Result<(), F::Error> {
        let mut found = [0; 4];
        file.write_all(b"0123456789").await?;
        assert_eq!(file.seek(SeekFrom::End(-6)).await?, 4);
        file.read_exact(&mut found).await.unwrap();
        assert_eq!(&found, b"4567");
        file.flush().await
    }
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, Layout::new());
    block_on(async {
        let mut files = storage.files();
        let mut handle = files.handle("handle", Open::Append).await?;
        exercise(&mut files.resume(&mut handle)).await?;
        files.replace_with("closure", Attributes::new(), async |file| exercise(file).await).await
    })
    .unwrap();
    assert!(super::contents(&mut super::boot(&sim)).files.values().eq([b"0123456789"; 2]));
}

#[test]
fn a_closure_that_drops_a_write_and_goes_on_commits_nothing() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, Layout::new());
    block_on(storage.files().replace("file", b"old")).unwrap();
    for polls in (1..).step_by(37) {
        let mut has_finished = false;
        let result = block_on(storage.files().replace_with("file", Attributes::new(), async |file| {
            has_finished = poll_then_drop(file.write(&noise(1, 3_000)), polls).is_some();
            Ok(())
        }));
        if has_finished {
            return assert!(result.is_ok() && polls > 100);
        }
        assert_eq!(result, Err(Error::Aborted));
        assert_eq!(block_on(storage.files().read("file", &mut [0; 3])), Ok(&b"old"[..]));
    }
}

#[test]
fn firmware_that_uses_no_files_mounts_and_maintains_whatever_their_region_holds() {
    let (sim, layout) = (chip(Model::At45db161e), Layout::new().kv_blocks(4));
    let region = || sim.image()[..2 * 4224].to_vec();
    for start in [vec![0xFF; 2 * 4224], noise(1, 2 * 4224)] {
        sim.poke(0, &start);
        let mut storage = boot(&sim, layout);
        block_on(storage.mount()).unwrap();
        while block_on(storage.maintain()).unwrap() {}
        assert!(region() == start);
    }
    assert_eq!(block_on(boot(&sim, layout).files().stat("file")), Err(Error::Unreadable(Region::Files)));
}
