//! `DataFlash` as users call it: the traits, bad arguments, sector ranges and sleep.

use dataflash_core::geometry::{At45db041, At45db161, At45db161Binary};
use dataflash_core::{Config, DataFlash, Error, Spi, asynch};
use dataflash_sim::{Model, Sim};
use dataflash_tests::flash_model::FlashModel;
use dataflash_tests::flash_model::workloads::{Power, Workload, hammer};
use dataflash_tests::{D_AND_E, bus, chip, flash, mounted, noise};
use embedded_storage::nor_flash::{NorFlash, NorFlashError, NorFlashErrorKind};

fn exercise<F: NorFlash>(mut flash: F) -> (usize, usize, usize) {
    let last = (flash.capacity() - F::ERASE_SIZE) as u32;
    let (data, mut found) = (noise(1, 2 * F::ERASE_SIZE), vec![0; 2 * F::ERASE_SIZE]);
    let start = last - F::ERASE_SIZE as u32;
    flash.erase(start, flash.capacity() as u32).unwrap();
    flash.write(start, &data).unwrap();
    flash.read(start, &mut found).unwrap();
    assert_eq!(found, data);
    assert_eq!(flash.erase(1, F::ERASE_SIZE as u32 + 1).unwrap_err().kind(), NorFlashErrorKind::NotAligned);
    assert_eq!(flash.erase(last, 0).unwrap_err().kind(), NorFlashErrorKind::OutOfBounds);
    assert_eq!(flash.write(last, &data).unwrap_err().kind(), NorFlashErrorKind::OutOfBounds);
    assert_eq!(flash.read(u32::MAX, &mut found).unwrap_err().kind(), NorFlashErrorKind::OutOfBounds);
    (F::WRITE_SIZE, F::ERASE_SIZE, flash.capacity() / F::ERASE_SIZE)
}

#[test]
fn one_type_is_a_nor_flash_on_the_d_the_e_and_the_dq() {
    for model in [Model::At45db161d, Model::At45db161e, Model::At45dq161] {
        assert_eq!(exercise(DataFlash::new(bus(&chip(model)), At45db161)), (528, 4224, 488));
        let binary = Sim::new(dataflash_sim::Config::new(model).binary_pages(true));
        assert_eq!(exercise(DataFlash::new(bus(&binary), At45db161Binary)), (512, 4096, 488));
        assert_eq!(exercise(dataflash_core::Chip::new(bus(&chip(model)), At45db161)), (528, 528, 4096));
    }
    assert_eq!(exercise(DataFlash::new(bus(&chip(Model::At45db041d)), At45db041)), (264, 2112, 244));
}

#[test]
fn the_byte_view_exists_on_e_parts_only() {
    let sim = chip(Model::At45db161e);
    assert_eq!(exercise(DataFlash::new(bus(&sim), At45db161).bytes().unwrap()), (1, 4224, 488));
    sim.assert_clean();
    let sim = chip(Model::At45db161d);
    assert_eq!(flash(&sim, Config::new()).write_bytes(0, &[0]), Err(Error::Unsupported));
    assert_eq!(sim.stats().operations, 0);
}

#[test]
fn the_async_type_is_an_async_nor_flash_and_can_be_sent() {
    async fn round_trip<F: embedded_storage_async::nor_flash::NorFlash>(flash: &mut F) -> [u8; 528] {
        let mut found = [0; 528];
        flash.erase(0, F::ERASE_SIZE as u32).await.unwrap();
        flash.write(0, &[9; 528]).await.unwrap();
        flash.read(0, &mut found).await.unwrap();
        found
    }
    fn sendable<T: Send>() {}
    sendable::<asynch::DataFlash<Spi<(), ()>, At45db161>>();
    let sim = chip(Model::At45db161e);
    assert_eq!(
        embassy_futures::block_on(round_trip(&mut asynch::DataFlash::new(bus(&sim), At45db161))),
        [9; 528]
    );
}

#[test]
fn misalignment_names_the_unit_and_writes_nothing() {
    let sim = chip(Model::At45db161e);
    let mut flash = mounted(&sim, Config::new());
    assert_eq!(flash.write(0, &[0; 512]), Err(Error::NotAligned { unit: 528 }));
    assert_eq!(flash.erase(0, 4096), Err(Error::NotAligned { unit: 4224 }));
    assert_eq!(flash.replace(4220, &[0; 5]), Err(Error::OutOfBounds));
    assert_eq!(flash.truncate_block(488 * 4224), Err(Error::OutOfBounds));
    assert_eq!(sim.stats().operations, 0);
}

#[test]
fn a_rewrite_erases_each_page_once_in_any_order() {
    let sim = chip(Model::At45db161d);
    let mut flash = mounted(&sim, Config::new());
    flash.erase(0, 4224).unwrap();
    [3, 4, 0, 7, 1].iter().for_each(|page| flash.write(page * 528, &noise(1, 528)).unwrap());
    assert_eq!((0..8).map(|page| sim.wear(page)).collect::<Vec<_>>(), [1; 8]);
    sim.assert_clean();
}

#[test]
fn a_move_leaves_blank_pages_programmable() {
    let sim = chip(Model::At45db161d);
    let mut flash = mounted(&sim, Config::new());
    flash.write(528, &noise(1, 528)).unwrap();
    flash.replace(530, b"patch").unwrap();

    flash.write(0, &noise(2, 528)).unwrap();
    flash.write(2 * 528, &noise(3, 528)).unwrap();
    let first = dataflash_tests::physical(&mut flash, 0) as u32 / 528;
    assert!((first..first + 8).all(|page| sim.wear(page) == 1));
    sim.assert_clean();
}

#[test]
fn a_boot_image_beside_the_volume_stays_at_its_addresses() {
    for sectors in [2..16, 0..14] {
        let (sim, config) =
            (chip(Model::At45db161e), Config::new().sectors(sectors.clone()).rewrite_limit(4096));
        let first = if sectors.start == 0 { 14 * 256 } else { 0 };
        let image = noise(7, 512 * 528);
        flash(&sim, config).chip().write(first * 528, &image).unwrap();
        hammer(&sim, config, Workload::Mixed, Power::Steady, 20_000, 1);
        mounted(&sim, config).format().unwrap();
        let mut found = vec![0; image.len()];
        mounted(&sim, config).chip().read(first * 528, &mut found).unwrap();
        assert_eq!(found, image);
        assert!((first..first + 512).all(|page| sim.wear(page) == 0));
    }
}

#[test]
fn other_sectors_than_the_chip_holds_are_refused() {
    let sim = chip(Model::At45db161e);
    mounted(&sim, Config::new().sectors(2..10)).erase(0, 4224).unwrap();
    let before = sim.stats().operations;
    for sectors in [0..16, 1..10, 2..11, 2..9, 9..12] {
        assert_eq!(
            flash(&sim, Config::new().sectors(sectors)).erase(0, 4224),
            Err(Error::WrongSectors { start: 2, end: 10 })
        );
    }
    assert_eq!(flash(&sim, Config::new().sectors(10..17)).mount(), Err(Error::OutOfBounds));
    assert_eq!(sim.stats().operations, before);
    // A second volume beside the first is no conflict.
    mounted(&sim, Config::new().sectors(10..16)).erase(0, 4224).unwrap();
    mounted(&sim, Config::new().sectors(0..2));
}

#[test]
fn a_volume_is_refused_after_the_page_size_was_switched() {
    let sim = chip(Model::At45db161e);
    let mut first = mounted(&sim, Config::new());
    first.erase(0, 4224).unwrap();
    first.chip().set_binary_pages(true).unwrap();
    assert_eq!(first.read(0, &mut [0]), Err(Error::WrongPageSize { found: 512 }));
    assert_eq!(flash(&sim, Config::new()).mount(), Err(Error::WrongPageSize { found: 512 }));
}

#[test]
fn sleep_and_wake_need_no_remount() {
    for model in D_AND_E {
        let sim = chip(model);
        let mut contents = FlashModel::preload(&sim, Config::new());
        let mut flash = mounted(&sim, Config::new());
        contents.run(&mut flash, &contents.erase(1)).unwrap();
        for page in 0..8 {
            flash.sleep().unwrap();
            let mut status = [0xD7, 0];
            embedded_hal::spi::SpiDevice::transfer_in_place(&mut sim.fork().spi(), &mut status).unwrap();
            assert_eq!(status[1], 0xFF, "the chip still answers");
            let start = sim.now();
            contents.run(&mut flash, &contents.write(1, page, 1, 1)).unwrap();
            // The supply may have been off, so tPUW is waited out.
            let most = if model == Model::At45db161d { 26 } else { 11 };
            assert!(sim.now() - start < std::time::Duration::from_millis(most));
        }
        contents.check(&mut flash);
        sim.assert_clean();
    }
}
