//! The faults of real boards, which the bus does not report.

use std::time::Duration;

use dataflash_core::geometry::Any;
use dataflash_core::{BlockRole, Bus, Chip, Config, Error, Lanes, Partition};
use dataflash_sim::{Breach, BusError, Cut, Model, Restart, Sim, Tear};
use dataflash_tests::faults::is_torn;
use dataflash_tests::flash_model::scenario::SMALL;
use dataflash_tests::flash_model::{Call, FlashModel};
use dataflash_tests::{D_AND_E, SimBus, bus, chip, flash, mounted, noise, part, physical, quick_flash};

/// Strikes in each place of a mount, an erase, writes, byte writes and a move, in turn, until `strike` finds
/// no further place. Each call must succeed truly or give an error, and nothing may be retired. Returns the
/// number of places.
fn sweep(strike: impl Fn(&Sim<'_>, u64)) -> u64 {
    let mut places = u64::MAX;
    for model in [Model::At45db041d, Model::At45db041e] {
        let (base, config) = (chip(model), Config::new().sectors(0..1));
        let mut start = FlashModel::preload(&base, config);
        start.run(&mut mounted(&base, config), &start.write(9, 0, 1, 1)).unwrap();
        // The spares are given data, as an erase of blank cells that RESET aborts leaves no trace.
        base.poke(24 * start.block as usize, &noise(6, 4 * start.block as usize));
        // Pages that end alike and in bytes that a dead line gives, so that a stale buffer could pass.
        let padded = |seed, fill| [noise(seed, 20), vec![fill; 244]].concat();
        let mut calls = vec![
            start.erase(1),
            start.write(1, 0, 2, 2),
            Call::Write(
                start.block + 2 * start.page,
                [padded(7, 0xFF), padded(8, 0xFF), padded(9, 0xFF)].concat(),
            ),
            Call::Write(start.block + 5 * start.page, vec![0; 264]),
            start.write(2, 5, 1, 3),
            Call::Replace(3 * start.block + 300, noise(4, 9)),
        ];
        if part(model).has_byte_writes() {
            calls.extend([0, 20].map(|at| Call::WriteBytes(start.block + 6 * start.page + at, noise(5, 20))));
            calls.push(Call::WriteBytes(start.block + 6 * start.page + 40, vec![0; 9]));
        }
        for place in 0.. {
            let (sim, mut contents, mut was_cut) = (base.fork(), start.clone(), false);
            let mut flash = quick_flash(&sim, config);
            strike(&sim, place);
            for call in &calls {
                let _ = contents.run(&mut flash, call);
                if !sim.is_powered() {
                    was_cut = true;
                    sim.power_on();
                }
            }
            if !was_cut && sim.stats().passing_faults + sim.stats().lost_frames == 0 {
                places = places.min(place);
                break;
            }
            sim.cancel_faults();
            sim.power_cycle();
            let mut flash = mounted(&sim, config);
            // Several readings, as a torn page may read well once.
            (0..3).for_each(|_| (1..4).for_each(|block| contents.check_block(&mut flash, block)));
            contents.check(&mut flash);
            assert_eq!(flash.health().unwrap().retired_blocks, 0, "place {place}");
            assert!(
                !sim.breaches().any(|breach| matches!(breach, Breach::NotErased { .. })),
                "place {place}"
            );
        }
    }
    places
}

#[test]
fn a_reset_before_any_frame_loses_nothing() {
    assert!(sweep(|sim, frame| sim.restart(frame, Restart::Reset)) > 1_000);
}

#[test]
fn a_dip_in_the_supply_before_any_frame_loses_nothing() {
    for tear in Tear::ALL {
        assert!(sweep(|sim, frame| sim.restart(frame, Restart::Supply(tear))) > 1_000);
    }
}

#[test]
fn nor_does_a_dip_that_keeps_the_buffers() {
    for (seed, model) in (0..40).zip([Model::At45db041d, Model::At45db041e].into_iter().cycle()) {
        let (base, config) =
            (Sim::new(dataflash_sim::Config::new(model).seed(seed)), Config::new().sectors(0..1));
        for frame in 0..40 {
            let (sim, data, mut found) = (base.fork(), noise(seed, 264), [0; 264]);
            let mut flash = quick_flash(&sim, config);
            flash.erase(0, 2112).unwrap();
            sim.restart(frame, Restart::ShallowDip(Tear::Unstable));
            if part(model).has_byte_writes() {
                flash.write_bytes(0, &data[..80])
            } else {
                flash.write(0, &data)
            }
            .unwrap();
            sim.cancel_faults();
            for _ in 0..8 {
                flash.read(0, &mut found).unwrap();
                assert_eq!(found[..80], data[..80], "seed {seed}, frame {frame}");
            }
        }
    }
}

#[test]
fn a_misread_bit_in_any_frame_loses_nothing() {
    // Ready, the compare's result, protection, the page size, and the error bit or a later byte.
    for bit in [7, 6, 1, 0, 13] {
        assert!(sweep(|sim, frame| sim.misread_bit(frame, bit)) > 1_000);
    }
}

#[test]
fn a_contact_that_bounces_at_any_frame_loses_nothing() {
    for (pattern, level) in
        [(0b11, 0xFF), (0b1101, 0xFF), (0x5555_5555, 0xFF), (0x5555_5555, 0), (0b10_1001, 0)]
    {
        let strike = |sim: &Sim<'_>, frame| {
            sim.float_line(level);
            sim.drop_frames(frame, pattern);
        };
        assert!(sweep(strike) > 1_000);
    }
}

#[test]
fn weak_programs_from_any_on_lose_nothing() {
    for count in [1, 2, 3, 5, 10, 200] {
        assert!(sweep(|sim, program| sim.weaken_programs(program, count)) > 15);
    }
}

#[test]
fn a_cut_at_any_time_or_a_hang_in_any_operation_loses_nothing() {
    let cut = |sim: &Sim<'_>, step| {
        sim.cut_power(Cut::After(Duration::from_micros(step * 250)), Tear::ALL[step as usize % 4])
    };
    assert!(sweep(cut) > 500);
    assert!(sweep(|sim, operation| sim.hang(operation)) > 15);
    let (base, mut hangs) = (chip(Model::At45db161e), 0);
    let start = FlashModel::preload(&base, SMALL);
    for operation in 0..16 {
        let (sim, mut contents, call) = (base.fork(), start.clone(), Call::Replace(10, noise(1, 9)));
        let mut flash = quick_flash(&sim, SMALL);
        sim.hang(operation);
        if contents.run(&mut flash, &call) == Err(Error::Timeout) {
            hangs += 1;
            contents.run(&mut flash, &call).unwrap();
        }
        contents.check(&mut flash);
    }
    assert!(hangs > 12);
}

#[test]
fn an_erase_that_the_chip_never_got_does_not_pass_on_torn_cells_that_look_blank() {
    for (seed, tear) in (0..12).map(|seed| (seed, if seed == 0 { Tear::Blank } else { Tear::Unstable })) {
        let (base, data) =
            (Sim::new(dataflash_sim::Config::new(Model::At45db041e).seed(seed)), noise(1, 264));
        let config = Config::new().sectors(0..1);
        let mut flash = mounted(&base, config);
        flash.erase(0, 2112).unwrap();
        base.cut_power(Cut::InOperation(0), tear);
        assert!(flash.write(0, &data).is_err());
        base.power_on();
        for (frame, pattern) in (0..200).flat_map(|frame| [(frame, 1), (frame, 0x5555_5555_5555_5555)]) {
            let sim = base.fork();
            let mut flash = quick_flash(&sim, config);
            flash.mount().unwrap();
            sim.drop_frames(frame, pattern);
            let is_erased = flash.erase(0, 2112).is_ok();
            sim.cancel_faults();
            let page = physical(&mut mounted(&sim, config), 0) as u32 / 264;
            assert!(!is_erased || !is_torn(&sim, page), "frame {frame}");
        }
    }
}

/// A link that polls too seldom to tell whether a command made the chip busy.
struct SlowLink<'a>(SimBus<'a>);

impl Bus for SlowLink<'_> {
    type Error = BusError;

    fn write(&mut self, header: &[u8], lanes: Lanes, data: &[u8]) -> Result<(), BusError> {
        self.0.write(header, lanes, data)
    }

    fn read(&mut self, header: &[u8], lanes: Lanes, data: &mut [u8]) -> Result<(), BusError> {
        self.0.read(header, lanes, data)
    }

    fn delay_us(&mut self, us: u32) {
        self.0.delay_us(us);
    }

    fn min_poll_us(&self) -> u32 {
        1_000
    }
}

#[test]
fn an_erase_that_a_dip_aborted_is_repeated_only_once_the_chip_can_take_it() {
    let sim = chip(Model::At45db161d);
    let mut slot = Partition::new(Chip::new(SlowLink(bus(&sim)), Any), 0..1);
    slot.write(0, &noise(1, 512)).unwrap();
    sim.restart(20, Restart::Supply(Tear::Partial));
    assert_eq!((slot.erase(0, 4096), sim.stats().passing_faults), (Ok(()), 1));
}

#[test]
fn a_misread_result_of_a_compare_does_not_pass_a_weak_program() {
    for frame in 0..60 {
        let sim = chip(Model::At45db161d);
        let (mut flash, data, mut found) = (quick_flash(&sim, SMALL), noise(frame, 528), [0; 528]);
        flash.erase(0, 4224).unwrap();
        sim.weaken_programs(0, 1);
        sim.misread_bit(frame, 6);
        flash.write(0, &data).unwrap();
        sim.cancel_faults();
        flash.read(0, &mut found).unwrap();
        assert_eq!(found[..], data, "frame {frame}");
    }
}

#[test]
fn the_supply_can_be_switched_off_during_sleep_or_with_no_word() {
    for (model, sleeps) in D_AND_E.into_iter().flat_map(|model| [(model, true), (model, false)]) {
        let sim = chip(model);
        let mut contents = FlashModel::preload(&sim, SMALL);
        let mut flash = mounted(&sim, SMALL);
        for sample in 0..200 {
            if sleeps {
                flash.sleep().unwrap();
            }
            sim.power_cycle();
            let call = if sample % 9 == 0 {
                contents.erase(1)
            } else {
                contents.write(1, sample % 9 - 1, 1, sample.into())
            };
            contents.run(&mut flash, &call).unwrap();
        }
        contents.check_cold(&sim, SMALL);
        assert_eq!((flash.health().unwrap().retired_blocks, sim.breach_count() == 0), (0, sleeps));
    }
}

#[test]
fn after_any_spell_of_weak_programs_the_chip_is_whole_and_writable() {
    for (model, odds) in D_AND_E.into_iter().flat_map(|model| [(model, 1), (model, 2), (model, 10)]) {
        let (sim, mut rng) = (chip(model), fastrand::Rng::with_seed(1));
        let mut contents = FlashModel::preload(&sim, SMALL);
        let mut flash = quick_flash(&sim, SMALL);
        for round in 0..300 {
            sim.weaken_programs(rng.u64(..odds), if odds == 1 { u64::MAX } else { rng.u64(1..8) });
            let call = Call::Replace(round % 20 * contents.block, noise(round.into(), 9));
            assert!(matches!(contents.run(&mut flash, &call), Ok(()) | Err(Error::WriteFailed)));
            if round % 50 == 0 {
                contents.check_cold(&sim, SMALL);
            }
        }
        sim.cancel_faults();
        contents.run(&mut flash, &contents.erase(0)).unwrap();
        assert_eq!(flash.health().unwrap().retired_blocks, 0);
        contents.check_cold(&sim, SMALL);
    }
}

#[test]
fn a_dying_battery_with_weak_programs_dips_and_cuts_leaves_the_chip_whole_and_writable() {
    for seed in 0..30 {
        let sim = Sim::new(dataflash_sim::Config::new(Model::At45db161d).seed(seed));
        let (mut contents, mut rng) = (FlashModel::preload(&sim, SMALL), fastrand::Rng::with_seed(seed));
        for boot in 0..300 {
            let (mut flash, call) = (quick_flash(&sim, SMALL), contents.write(0, 0, 1, boot));
            flash.mount().unwrap();
            sim.weaken_programs(rng.u64(..3), [1, 3, u64::MAX][seed as usize % 3]);
            sim.restart(rng.u64(..400), Restart::Supply(Tear::Partial));
            sim.cut_power(Cut::InOperation(rng.u64(..24)), Tear::Partial);
            let _ = contents.run(&mut flash, &call);
            sim.cancel_cut();
            sim.cancel_faults();
            sim.power_on();
        }
        for boot in 0..64 {
            contents.run(&mut quick_flash(&sim, SMALL), &contents.write(0, 0, 1, boot)).unwrap();
        }
        let mut flash = mounted(&sim, SMALL);
        let spares = flash.blocks().unwrap().filter(|health| health.role == BlockRole::Retired).count();
        assert_eq!(flash.health().unwrap().retired_blocks, spares as u32, "the journal has lost a block");
        contents.check_cold(&sim, SMALL);
    }
}

#[test]
fn ages_do_not_read_low_after_boots_in_which_no_record_could_be_written() {
    let (sim, data) = (chip(Model::At45db161d), noise(1, 528));
    mounted(&sim, SMALL).write(0, &data).unwrap();
    sim.weaken_programs(0, u64::MAX);
    (0..200).for_each(|_| assert_eq!(quick_flash(&sim, SMALL).write(0, &data), Err(Error::WriteFailed)));
    sim.cancel_faults();
    let mut flash = mounted(&sim, SMALL);
    assert!(flash.blocks().unwrap().all(|health| health.age >= sim.age(health.block.0 * 8)));
    flash.write(0, &data).unwrap();
    assert!(flash.health().unwrap().oldest_age < 4096);
}

#[test]
fn ages_do_not_wrap_round_while_a_battery_dies_and_a_new_one_catches_up() {
    let sim = chip(Model::At45db161e);
    let mut contents = FlashModel::preload(&sim, SMALL);
    for boot in 0..12_000 {
        sim.power_on();
        let mut flash = quick_flash(&sim, SMALL);
        if boot % 500 == 0 {
            assert!(flash.health().unwrap().oldest_age >= sim.oldest_age(), "boot {boot}");
        }
        // The record of the lease is written, and then nothing more ends.
        sim.cut_power(Cut::InOperation(1 + u64::from(boot == 0)), Tear::Partial);
        assert!(contents.run(&mut flash, &contents.erase(0)).is_err());
    }
    sim.power_on();
    let mut flash = mounted(&sim, SMALL);
    assert_eq!(flash.health().unwrap().oldest_age, u32::MAX);
    contents.run(&mut flash, &contents.erase(0)).unwrap();
    assert!(flash.blocks().unwrap().all(|block| sim.age(block.block.0 * 8) < 4096));
    contents.check(&mut flash);
}

#[test]
fn a_sleeping_chip_is_woken_whatever_its_line_floats_to() {
    for (model, level) in D_AND_E.into_iter().flat_map(|model| (0..=255).map(move |level| (model, level))) {
        let sim = chip(model);
        sim.float_line(level);
        let mut first = mounted(&sim, SMALL);
        for _ in 0..2 {
            first.sleep().unwrap();
            first.wake().unwrap();
        }
        first.sleep().unwrap();
        assert_eq!(flash(&sim, SMALL).mount(), Ok(()), "{level:02X}");
    }
}
