//! Chips that other firmware has written.

use std::process::Command;

use dataflash_core::geometry::Any;
use dataflash_core::{Chip, Config};
use dataflash_sim::{Cut, Model, Restart, Sim, Tear};
use dataflash_storage::{Error, ForeignFiles, ForeignLayout, Region, asynch};
use dataflash_tests::{bus, chip, flash, store};

use super::layout;

#[test]
fn data_where_the_spares_or_the_journal_belong_is_never_overwritten() {
    for (page, byte) in
        [(3904, 0), (3950, 100), (3967, 513), (4000, 30), (4095, 16), (4095, 300), (4095, 513)]
    {
        let sim = chip(Model::At45db161e);
        sim.poke(page * 528 + byte, b"old calibration");
        let refused = dataflash_core::Error::JournalDamaged;
        assert_eq!(flash(&sim, Config::new()).refresh(), Err(refused), "page {page}, byte {byte}");
        assert_eq!(store(&sim, Config::new(), layout(4, 0)).format(), Err(refused.into()));
        assert_eq!(sim.stats().operations, 0);
        let mut storage = store(&sim, Config::new(), layout(4, 0));
        storage.flash().format().map_err(Error::Flash).and_then(|()| storage.mount()).unwrap();
    }
}

#[test]
fn nor_does_a_restart_of_the_chip_hide_that_data() {
    for (frame, restart) in
        (0..120).flat_map(|frame| [(frame, Restart::Reset), (frame, Restart::Supply(Tear::Partial))])
    {
        let sim = chip(Model::At45db021e);
        sim.poke(120 * 2112 + 100, b"old calibration");
        let (mut flash, image) = (dataflash_tests::quick_flash(&sim, Config::new()), sim.image());
        flash.mount().unwrap();
        sim.restart(frame, restart);
        assert!(flash.erase(0, 2112).is_err() && flash.erase(0, 2112).is_err(), "frame {frame}");
        assert!(sim.image() == image, "frame {frame}");
    }
}

#[test]
fn boots_that_are_long_enough_for_a_write_get_past_the_check() {
    let (sim, data) = (chip(Model::At45db161e), [7; 528]);
    let ends = |_: &u32| {
        sim.power_cycle();
        // Each delay of this driver takes half a millisecond or more.
        let mut flash = dataflash_tests::quick_flash(&sim, Config::new());
        flash.mount().unwrap();
        sim.cut_power(Cut::After(std::time::Duration::from_millis(75)), Tear::Partial);
        let result = flash.write(0, &data);
        sim.cancel_cut();
        result.is_ok()
    };
    assert!((0..3).any(|boot| ends(&boot)));
}

#[test]
fn two_cuts_in_the_first_record_are_not_taken_for_other_data() {
    for (seed, tear) in (0..200).zip(Tear::ALL.into_iter().cycle()) {
        let sim = Sim::new(dataflash_sim::Config::new(Model::At45db021e).seed(seed));
        for tear in [Tear::Partial, tear] {
            sim.cut_power(Cut::InOperation(0), tear);
            flash(&sim, Config::new()).erase(0, 2112).unwrap_err();
            sim.power_on();
        }
        flash(&sim, Config::new()).erase(0, 2112).unwrap();
    }
}

/// An AT45DB161E on which littlefs-python has written a filesystem.
fn old_chip(version: u32, block_size: u32, first_page: usize, page_bytes: usize) -> Sim<'static> {
    let (root, sim) = (env!("CARGO_MANIFEST_DIR"), chip(Model::At45db161e));
    let output = Command::new(format!("{root}/../target/venv/bin/python"))
        .arg(format!("{root}/suite/lifecycle/foreign.py"))
        .args([version, block_size, 400_000 / block_size].map(|number| number.to_string()))
        .output()
        .expect("littlefs-python is missing; run `make test`");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    (first_page..)
        .zip(output.stdout.chunks(page_bytes))
        .for_each(|(page, bytes)| sim.poke(page * 528, bytes));
    sim
}

#[test]
fn a_foreign_littlefs_is_read_in_either_version_and_with_any_block_size() {
    for (version, block_size, first_page, page_bytes) in [
        (0x2_0000, 128, 0, 528),
        (0x2_0001, 528, 256, 528),
        (0x2_0001, 512, 0, 512),
        (0x2_0001, 4096, 8, 512),
    ] {
        let sim = old_chip(version, block_size, first_page, page_bytes);
        let layout =
            ForeignLayout::new(block_size).first_page(first_page as u32).page_bytes(page_bytes as u32);
        let (mut chip, buffer, mut names) = (Chip::new(bus(&sim), Any), &mut [0; 8_000], vec![]);
        let mut files = ForeignFiles::mount(&mut chip, layout).unwrap();
        files.list("etc", |entry| names.push((entry.name.to_owned(), entry.len))).unwrap();
        assert_eq!((names.len(), files.read("etc/settings", buffer)), (21, Ok(&b"boots=199"[..])));
        for (number, (name, len)) in (0..20u32).zip(names) {
            let (path, content) =
                (format!("etc/{name}"), (0..len).map(|at| (at * 7 % 251) as u8).collect::<Vec<_>>());
            sim.misread_bit(number.into(), 9);
            assert_eq!((len, files.read(&path, buffer)), (number.pow(3), Ok(&content[..])));
            let len = files.read_at(&path, 1_000, &mut buffer[..700]).unwrap();
            assert!(buffer[..len].iter().eq(content.iter().skip(1_000).take(700)));
        }
        assert_eq!(files.read("new", buffer), Err(Error::NotFound));
        assert_eq!(files.read("etc/19", &mut [0; 9]), Err(Error::BufferTooSmall { needed: 6_859 }));
        assert_eq!(sim.stats().operations, 0);
    }
}

#[test]
fn a_wrong_layout_is_named_and_async_firmware_reads_too() {
    let sim = old_chip(0x2_0001, 4096, 0, 512);
    let refusal = |layout| ForeignFiles::mount(&mut Chip::new(bus(&sim), Any), layout).err();
    assert_eq!(
        refusal(ForeignLayout::new(8192).page_bytes(512)),
        Some(Error::ForeignFilesystem { field: "block_size" })
    );
    assert_eq!(refusal(ForeignLayout::new(4096).first_page(2_000)), Some(Error::Unreadable(Region::Files)));
    for layout in [
        ForeignLayout::new(0),
        ForeignLayout::new(4096).page_bytes(600),
        ForeignLayout::new(4096).first_page(5_000),
    ] {
        assert_eq!(refusal(layout), Some(Error::Invalid));
    }
    embassy_futures::block_on(async {
        let mut chip = dataflash_core::asynch::Chip::new(bus(&sim), Any);
        let mut files =
            asynch::ForeignFiles::mount(&mut chip, ForeignLayout::new(4096).page_bytes(512)).await.unwrap();
        assert_eq!(files.read("etc/settings", &mut [0; 9]).await, Ok(&b"boots=199"[..]));
    });
}
