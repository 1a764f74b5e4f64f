//! Cells that fail, a bus that fails, and protection.

use dataflash_core::{Config, Error, Sector, SectorSet};
use dataflash_sim::{BusError, Model, Sim};
use dataflash_tests::flash_model::scenario::{SMALL, Scenario};
use dataflash_tests::flash_model::{Call, FlashModel};
use dataflash_tests::{D_AND_E, chip, mounted, noise, physical};

#[test]
fn a_block_that_fails_is_retired_for_good_and_the_data_is_kept() {
    let faults: [fn(&Sim<'_>, u32); 4] = [
        |sim, page| sim.fail_erases(page),
        |sim, page| sim.fail_programs(page),
        |sim, page| (0..8).for_each(|bit| sim.stick_bit(page, 100, bit, true)),
        |sim, page| sim.stick_bit(page, 100, 0, false),
    ];
    for (model, fault) in D_AND_E.into_iter().flat_map(|model| faults.map(|fault| (model, fault))) {
        let sim = chip(model);
        let mut contents = FlashModel::preload(&sim, Config::new());
        // Block 0 holds littlefs's superblock, and is remapped like any other.
        fault(&sim, 3);
        for boot in 0..3 {
            let mut flash = mounted(&sim, Config::new());
            for call in [contents.erase(0), contents.write(0, 0, 2, boot), contents.write(0, 2, 6, boot)] {
                contents.run(&mut flash, &call).unwrap();
            }
            let health = mounted(&sim, Config::new()).health().unwrap();
            assert_eq!((health.retired_blocks, health.spare_blocks), (1, 7));
            contents.check_cold(&sim, Config::new());
        }
        assert!(sim.wear(0) <= 2);
    }
}

#[test]
fn a_byte_write_that_fails_keeps_its_neighbours() {
    let sim = chip(Model::At45db161e);
    let mut model = FlashModel::preload(&sim, Config::new());
    sim.stick_bit(8, 25, 0, true);
    let mut flash = mounted(&sim, Config::new());
    for call in [model.erase(1), Call::WriteBytes(4224, noise(1, 20)), Call::WriteBytes(4244, vec![0; 20])] {
        model.run(&mut flash, &call).unwrap();
    }
    assert_eq!(flash.health().unwrap().retired_blocks, 1);
    model.check_cold(&sim, Config::new());
}

#[test]
fn spares_that_fail_are_retired_too() {
    let sim = chip(Model::At45db161d);
    let mut model = FlashModel::preload(&sim, Config::new());
    (488..495).for_each(|block| sim.fail_programs(block * 8 + 1));
    let mut flash = mounted(&sim, Config::new());
    flash.replace(0, &[0xAB]).unwrap();
    model.note(&Call::WriteBytes(0, vec![0xAB]), true);
    assert_eq!(mounted(&sim, Config::new()).health().unwrap().spare_blocks, 1);
    model.check_cold(&sim, Config::new());
}

#[test]
fn journal_pages_that_fail_are_stepped_over() {
    for (model, block) in D_AND_E.into_iter().flat_map(|model| [(model, 511), (model, 509)]) {
        let sim = chip(model);
        let mut contents = FlashModel::preload(&sim, SMALL);
        (0..8).for_each(|page| sim.fail_programs(block * 8 + page));
        for boot in 0..100 {
            contents.run(&mut mounted(&sim, SMALL), &contents.write(boot % 7, 0, 1, boot.into())).unwrap();
            mounted(&sim, SMALL).replace(4224 * 20, &[]).unwrap();
        }
        assert!(sim.wear(block * 8) > 10, "they are tried again on each lap");
        contents.check_cold(&sim, SMALL);
    }
}

#[test]
fn a_worn_out_chip_refuses_writes_and_stays_readable() {
    for (model, cold) in [(Model::At45db161d, false), (Model::At45db161e, false), (Model::At45db161e, true)] {
        let sim = Sim::new(dataflash_sim::Config::new(model).endurance(300));
        let mut contents = FlashModel::preload(&sim, SMALL);
        let mut flash = mounted(&sim, SMALL);
        let failure = (0..).find_map(|round| {
            if cold {
                flash = mounted(&sim, SMALL);
            }
            [contents.erase(1), contents.write(1, 0, 2, round)]
                .iter()
                .find_map(|call| contents.run(&mut flash, call).err())
        });
        assert_eq!(failure, Some(Error::WornOut));
        contents.check(&mut flash);
        for _ in 0..5 {
            assert_eq!(mounted(&sim, SMALL).erase(0, 4224), Err(Error::WornOut));
            contents.check_cold(&sim, SMALL);
        }
    }
}

#[test]
fn a_protected_sector_is_not_a_bad_block() {
    for (model, sector) in
        D_AND_E.into_iter().flat_map(|model| [(model, Sector::ZeroB), (model, Sector::Number(15))])
    {
        let sim = chip(model);
        let mut contents = FlashModel::preload(&sim, Config::new());
        let mut flash = mounted(&sim, Config::new());
        flash.chip().set_protected_sectors(&SectorSet::EMPTY.with(sector)).unwrap();
        flash.chip().set_protection_enabled(true).unwrap();
        assert_eq!(flash.erase(4224, 2 * 4224), Err(Error::Protected));
        assert_eq!(flash.write(4224, &[0; 528]), Err(Error::Protected));
        contents.check(&mut flash);
        flash.chip().set_protection_enabled(false).unwrap();
        contents.run(&mut flash, &contents.erase(1)).unwrap();
        assert_eq!((flash.health().unwrap().retired_blocks, physical(&mut flash, 4224)), (0, 4224));
    }
}

/// Makes each frame of the eventful scenario go wrong in turn. A slow poll keeps the frames few.
fn glitch_every_frame(model: Model, glitch: fn(&Sim<'_>, u64)) {
    let scenario = Scenario::eventful(model);
    for frame in 0.. {
        let (sim, mut contents) = (scenario.sim.fork(), scenario.model.clone());
        let bus = dataflash_core::Spi::new(sim.spi(), dataflash_tests::CoarseDelay(sim.delay()));
        let mut flash = dataflash_core::DataFlash::with_config(bus, dataflash_core::geometry::Any, SMALL);
        let start = sim.stats().frames;
        glitch(&sim, frame);
        for call in &scenario.calls {
            if let Err(error) = dataflash_tests::call_flash!(flash, call) {
                assert!(
                    matches!(error, Error::Bus(BusError::Injected) | Error::NoChip),
                    "{error} at frame {frame}"
                );
                dataflash_tests::call_flash!(flash, call).unwrap();
            }
            contents.note(call, true);
        }
        if sim.stats().frames - start <= frame {
            assert!(frame > 1_000);
            return;
        }
        sim.power_cycle();
        // One block of the scenario is bad.
        assert!(flash.health().unwrap().retired_blocks <= 1, "a glitch at frame {frame} retired a block");
        contents.check_cold(&sim, SMALL);
    }
}

#[test]
fn a_bus_error_in_any_frame_loses_nothing_and_retires_nothing() {
    glitch_every_frame(Model::At45db161e, |sim, frame| sim.fail_frame(frame));
}

#[test]
fn a_frame_that_is_lost_in_silence_loses_nothing_and_retires_nothing() {
    D_AND_E.into_iter().for_each(|model| glitch_every_frame(model, |sim, frame| sim.drop_frame(frame)));
}

#[test]
fn reading_back_catches_a_bit_that_the_wires_flipped() {
    let (sim, data, mut is_first_page) = (chip(Model::At45db161e), noise(1, 2 * 528), true);
    let noisy = dataflash_tests::TamperedBus::new(&sim, |_, data| {
        if data.len() == 528 && std::mem::take(&mut is_first_page) {
            data[100] ^= 1;
        }
        true
    });
    let mut flash = dataflash_core::DataFlash::new(noisy, dataflash_core::geometry::Any);
    flash.erase(0, 4224).unwrap();
    flash.write_and_read_back(0, &data).unwrap();
    assert_eq!((&sim.image()[..data.len()], flash.health().unwrap().retired_blocks), (&data[..], 0));
}

#[test]
fn a_format_gets_past_blocks_that_fail() {
    let sim = chip(Model::At45db161d);
    [3, 4095, 4070, 4071, 4069].into_iter().for_each(|page| sim.stick_bit(page, 0, 2, false));
    let mut flash = dataflash_tests::flash(&sim, SMALL.sectors(0..16));
    assert_eq!(flash.mount(), Err(Error::JournalDamaged));
    flash.format().unwrap();
    for _ in 0..150 {
        mounted(&sim, Config::new()).erase(0, 4224).unwrap();
    }
    assert_eq!(mounted(&sim, Config::new()).health().unwrap().retired_blocks, 3);
}

#[test]
fn a_worn_out_journal_is_not_tried_again_and_again() {
    let sim = chip(Model::At45db161e);
    let mut flash = mounted(&sim, Config::new());
    flash.erase(0, 4224).unwrap();
    (3968..4096).for_each(|page| sim.fail_programs(page));
    assert_eq!(flash.erase(100 * 4224, 101 * 4224), Err(Error::WornOut));
    let before = sim.stats().operations;
    assert_eq!((flash.erase(0, 4224), flash.health().unwrap().spare_blocks), (Err(Error::WornOut), 0));
    assert_eq!(sim.stats().operations, before);
}

#[test]
fn a_bus_that_dies_is_not_read_as_data() {
    for level in [0, 0xFF] {
        let sim = chip(Model::At45db161e);
        let mut flash = mounted(&sim, Config::new());
        sim.disconnect(Some(level));
        assert_eq!(flash.read(0, &mut [0; 4]), Err(Error::NoChip));
    }
}
