//! A bus that is shared, limited or poorly wired, and a supply that comes up slowly.

use std::time::Duration;

use dataflash_core::geometry::Any;
use dataflash_core::{Chip, Config, DataFlash, Error, Operation, Sector, SectorSet, Spi, asynch};
use dataflash_sim::{Model, Sim};
use dataflash_tests::flash_model::scenario::SMALL;
use dataflash_tests::flash_model::workloads::{Power, Workload, hammer};
use dataflash_tests::flash_model::{Call, FlashModel};
use dataflash_tests::{D_AND_E, bus, chip, flash, mounted, noise, poll_then_drop, quick_flash};
use embassy_futures::block_on;
use embedded_hal::delay::DelayNs;

/// Even the shortest of these gaps outlasts a block erase.
fn late_chip(model: Model, percent: u8) -> Sim<'static> {
    let sim = Sim::new(dataflash_sim::Config::new(model).rewrite_limit(4096));
    sim.leave_gaps(percent, Duration::from_secs(400));
    sim
}

#[test]
fn the_rule_is_kept_however_late_each_poll_comes() {
    for workload in [Workload::HotBlock, Workload::ErasesOnly, Workload::Mixed] {
        for (model, percent) in [(Model::At45db161d, 100), (Model::At45db161e, 100), (Model::At45db161e, 30)]
        {
            let sim = late_chip(model, percent);
            hammer(&sim, SMALL, workload, Power::Steady, 20_000, 1);
            assert!((2_000..=4_096).contains(&sim.peak_age()), "{workload:?}: {}", sim.peak_age());
        }
    }
}

#[test]
fn late_polls_add_no_wear_to_blocks_that_hold_data_and_any_other_wear_is_counted() {
    let wear = |percent, writes: bool| {
        let sim = late_chip(Model::At45db161e, percent);
        let mut contents = FlashModel::preload(&sim, Config::new());
        let mut flash = mounted(&sim, Config::new());
        for round in 0..100 {
            contents.run(&mut flash, &contents.erase(3)).unwrap();
            if writes {
                contents.run(&mut flash, &contents.write(3, 0, 1, round)).unwrap();
                contents.run(&mut flash, &contents.write(4, 0, 1, round)).unwrap();
            }
        }
        assert_eq!(flash.health().unwrap().max_wear, sim.wear(3 * 8));
        [sim.wear(3 * 8), sim.wear(4 * 8)]
    };
    assert_eq!([wear(0, true), wear(100, true)], [[100, 100]; 2]);
    // Nothing shows that a blank block was erased, so its erase is repeated.
    assert_eq!(wear(100, false), [199, 0]);
}

#[test]
fn no_write_comes_within_tpuw_however_slowly_the_supply_rises_and_wherever_the_waking_call_is_dropped() {
    for model in D_AND_E {
        let sim = chip(model);
        let mut flash = asynch::DataFlash::with_config(bus(&sim), Any, SMALL);
        for (rise_us, polls) in
            [0, 90, 200, 400, 700, 2_000].into_iter().flat_map(|us| (0..40).map(move |n| (us, n)))
        {
            block_on(flash.sleep()).unwrap();
            sim.power_on_slowly(Duration::from_micros(rise_us));
            poll_then_drop(flash.wake(), polls);
            block_on(flash.write(0, &noise(rise_us, 528))).unwrap();
            sim.assert_clean();
        }
    }
}

#[test]
fn a_boot_resets_an_e_part_that_hangs() {
    for (model, seconds) in [(Model::At45db161e, 0.4), (Model::At45db641e, 0.4), (Model::At45db021e, 6.5)] {
        let sim = chip(model);
        let mut contents = FlashModel::preload(&sim, Config::new());
        sim.hang(0);
        assert_eq!(contents.run(&mut flash(&sim, Config::new()), &contents.erase(1)), Err(Error::Timeout));
        let start = sim.now();
        let mut flash = mounted(&sim, Config::new());
        assert!((sim.now() - start).as_secs_f64() < seconds, "{:?}", sim.now() - start);
        contents.run(&mut flash, &contents.erase(1)).unwrap();
        contents.check_block(&mut flash, 2);
    }
}

#[test]
fn but_lets_a_chip_erase_run_to_its_end_even_if_a_frame_is_lost() {
    for model in [Model::At45db041e, Model::At45db021e] {
        let base = Sim::new(dataflash_sim::Config::new(model).timing(dataflash_sim::Timing::Maximum));
        base.load(&vec![0; base.capacity()]).unwrap();
        Chip::new(bus(&base), Any).start(Operation::EraseChip).unwrap();
        for frame in 0..if model == Model::At45db041e { 260 } else { 1 } {
            let sim = base.fork();
            sim.drop_frame(frame);
            Chip::new(bus(&sim), Any).identify().unwrap();
            assert!(sim.image().iter().all(|&byte| byte == 0xFF), "frame {frame}");
        }
    }
}

#[test]
fn no_wrong_bit_in_the_opcode_of_a_read_changes_the_chip() {
    for (model, mhz) in
        [(Model::At45db161d, 8), (Model::At45db161e, 8), (Model::At45db161e, 32), (Model::At45db161e, 80)]
    {
        let sim = chip(model);
        FlashModel::preload(&sim, Config::new());
        sim.poke(528, &[0xFF; 528]);
        let mut flash = DataFlash::new(bus(&sim).with_clock_hz(mhz * 1_000_000), Any);
        flash.mount().unwrap();
        let (image, mut found) = (sim.image(), [0; 600]);
        for (frame, bit) in (0..40).flat_map(|frame| (0..8).map(move |bit| (frame, bit))) {
            sim.flip_read_opcode(frame, bit);
            flash.read_confirmed(0, &mut found).unwrap();
            assert_eq!(found, image[..600]);
        }
        assert_eq!((sim.stats().operations, sim.stats().passing_faults), (0, 320));
        assert_eq!(flash.chip().security_register().unwrap()[..64], [0xFF; 64]);
    }
}

#[test]
fn a_confirmed_read_is_right_or_an_error_whichever_frames_are_lost() {
    for (model, level) in [(Model::At45db011d, 0xFF), (Model::At45db021e, 0), (Model::At45db021e, 0xFF)] {
        let (sim, data) = (chip(model), [!level; 8]);
        sim.poke(260, &data);
        sim.float_line(level);
        // Gaps save the polls, so that the patterns reach every frame of the proof.
        sim.leave_gaps(100, Duration::from_secs(4));
        let (mut flash, mut errors) = (mounted(&sim, Config::new()), 0);
        for pattern in 0..1 << 14 {
            let mut found = [0; 8];
            flash.mount().and_then(|()| flash.wake()).unwrap();
            sim.drop_frames(0, pattern);
            match flash.read_confirmed(260, &mut found) {
                Ok(()) => assert_eq!(found, data, "{pattern:b}"),
                Err(_) => errors += 1,
            }
            sim.cancel_faults();
        }
        assert!((1..12_000).contains(&errors), "{errors}");
    }
}

#[test]
fn a_dead_line_is_not_taken_for_a_642d_with_binary_pages() {
    let base = chip(Model::At45db642d);
    for frame in 0..8 {
        let sim = base.fork();
        let mut chip = Chip::new(bus(&sim), Any);
        sim.drop_frames(frame, 0b11);
        assert!(chip.identify().is_err() || chip.page_size() == 1056, "frame {frame}");
    }
}

#[test]
fn watching_the_supply_leaves_sector_protection_as_the_user_set_it() {
    for (model, is_enabled) in D_AND_E.into_iter().flat_map(|model| [(model, false), (model, true)]) {
        for sectors in [SectorSet::EMPTY, SectorSet::EMPTY.with(Sector::Number(14))] {
            let sim = chip(model);
            let mut flash = mounted(&sim, Config::new().sectors(0..2));
            flash.erase(0, 4224).unwrap();
            flash.chip().set_protected_sectors(&sectors).unwrap();
            if is_enabled {
                flash.chip().set_protection_enabled(true).unwrap();
            }
            for mut flash in [flash, mounted(&sim, Config::new().sectors(0..2))] {
                flash.write(0, &noise(1, 528)).unwrap();
                let is_protected = is_enabled && sectors != SectorSet::EMPTY;
                assert_eq!(flash.chip().erase(14 * 256 * 528, 14 * 256 * 528 + 528).is_err(), is_protected);
                assert_eq!(flash.chip().status().unwrap().protection_enabled(), is_enabled);
            }
            sim.assert_clean();
        }
    }
}

#[test]
fn nor_does_it_latch_under_wp_or_undo_what_another_driver_has_set() {
    let (sim, data, sectors) =
        (chip(Model::At45db161e), noise(1, 528), SectorSet::EMPTY.with(Sector::Number(14)));
    let mut flash = mounted(&sim, Config::new().sectors(0..2));
    for is_low in [false, true, false] {
        flash.chip().set_write_protect(&mut sim.wp_pin(), is_low).unwrap();
        assert_eq!(flash.chip().status().unwrap().protection_enabled(), is_low);
        flash.write(0, &data).unwrap();
    }
    let mut other = Chip::new(bus(&sim), Any);
    other.set_protected_sectors(&sectors).and_then(|()| other.set_protection_enabled(true)).unwrap();
    flash.write(0, &data).unwrap();
    assert!(other.status().unwrap().protection_enabled());
}

#[test]
fn blank_bytes_are_proven_beside_a_suspended_program() {
    let (sim, mut found) = (chip(Model::At45db161e), [0; 8]);
    let mut flash = mounted(&sim, Config::new().sectors(0..2));
    flash.chip().write_buffer(dataflash_core::Buffer::One, 0, &[7; 528]).unwrap();
    flash.chip().start(Operation::Program(dataflash_core::Buffer::One, dataflash_core::Page(4_000))).unwrap();
    assert_eq!((flash.chip().suspend(), flash.read_confirmed(0, &mut found)), (Ok(true), Ok(())));
    flash.chip().resume().and_then(|()| flash.chip().wait()).unwrap();
    assert_eq!((found, &sim.image()[4_000 * 528..][..528]), ([0xFF; 8], &[7; 528][..]));
    sim.assert_clean();
}

#[test]
fn a_part_without_lockdown_is_not_taken_for_locked() {
    let sim = Sim::new(dataflash_sim::Config::new(Model::At45db161e).without_lockdown());
    sim.leave_gaps(100, Duration::from_secs(400));
    let mut contents = FlashModel::preload(&sim, Config::new());
    let mut flash = quick_flash(&sim, Config::new());
    for call in [contents.erase(1), Call::WriteBytes(4224, vec![1]), contents.write(1, 1, 1, 1)] {
        contents.run(&mut flash, &call).unwrap();
    }
    assert_eq!(flash.chip().locked_sectors(), Ok(SectorSet::EMPTY));
    contents.check_block(&mut flash, 1);
}

#[test]
fn no_frame_is_too_long_for_spidev_by_default() {
    let sim = Sim::new(dataflash_sim::Config::new(Model::At45db642d).max_frame(4096));
    let (mut flash, data, mut found) =
        (mounted(&sim, Config::new()), noise(1, 20 * 1056), vec![0; 20 * 1056]);
    flash.write(0, &data).and_then(|()| flash.read(0, &mut found)).unwrap();
    assert_eq!(found, data);
    flash.chip().read(0, &mut found).unwrap();
    assert_eq!(found, data);
}

#[test]
fn short_waits_are_long_enough_on_a_32_khz_timer() {
    /// It counts whole ticks, and the first may be over at once.
    struct Ticks<'a>(&'a Sim<'static>);
    impl DelayNs for Ticks<'_> {
        fn delay_ns(&mut self, ns: u32) {
            self.0.advance(Duration::from_nanos(u64::from(ns.div_ceil(30_518).max(1) - 1) * 30_518));
        }
    }
    let sim = chip(Model::At45db041e);
    let mut flash = DataFlash::new(Spi::new(sim.spi(), Ticks(&sim)), Any);
    flash.chip().reset_with_pin(&mut sim.reset_pin()).unwrap();
    flash.sleep().and_then(|()| flash.wake()).unwrap();
    sim.assert_clean();
}
