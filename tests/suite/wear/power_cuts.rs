//! Power cuts and dropped futures under `DataFlash`.

use dataflash_core::geometry::Any;
use dataflash_core::{Config, Spi, asynch};
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_tests::flash_model::scenario::{SMALL, Scenario};
use dataflash_tests::flash_model::workloads::{Power, Workload, hammer};
use dataflash_tests::flash_model::{Call, FlashModel};
use dataflash_tests::{CoarseDelay, D_AND_E, call_flash, chip, mounted, noise, poll_then_drop};
use embassy_futures::block_on;

fn cut_everywhere(model: Model) {
    let (first, second) = Scenario::eventful(model).cut_everywhere(13);
    assert!(first > 200 && second > 500, "{first} and {second} cuts");
}

#[test]
fn a_cut_at_every_operation_and_another_in_recovery_loses_nothing_on_a_d_part() {
    cut_everywhere(Model::At45db161d);
}

#[test]
fn a_cut_at_every_operation_and_another_in_recovery_loses_nothing_on_an_e_part() {
    cut_everywhere(Model::At45db161e);
}

#[test]
fn a_cut_in_the_very_first_records_leaves_a_host_image_readable() {
    let sim = chip(Model::At45db161e);
    let model = FlashModel::preload(&sim, SMALL);
    let calls = vec![model.erase(3), Call::WriteBytes(100, noise(1, 30))];
    let (first, second) = Scenario { sim, model, calls }.cut_everywhere(1);
    assert!(first > 40 && second > 500, "{first} and {second} cuts");
}

#[test]
fn random_cuts_lose_nothing() {
    for (seed, model) in (0..).zip(D_AND_E) {
        let sim = Sim::new(dataflash_sim::Config::new(model).rewrite_limit(4096));
        assert!(hammer(&sim, SMALL, Workload::Mixed, Power::Cuts(24), 60_000, seed) > 2_000);
    }
}

#[test]
fn a_torn_page_that_looks_blank_is_never_programmed_without_an_erase() {
    let calls = |model: &FlashModel| {
        [model.erase(2), model.write(2, 0, 1, 1), Call::WriteBytes(2 * model.block + 530, noise(1, 9))]
    };
    for torn in 0..3 {
        let sim = chip(Model::At45db161e);
        let mut model = FlashModel::preload(&sim, Config::new());
        let mut flash = mounted(&sim, Config::new());
        // A lease large enough that the cut falls in the call itself, not in a record.
        model.run(&mut flash, &Call::Erase(9 * model.block..30 * model.block)).unwrap();
        for (number, call) in calls(&model).iter().enumerate().take(torn + 1) {
            if number == torn {
                sim.cut_power(Cut::InOperation(0), Tear::Blank);
            }
            assert_eq!(model.run(&mut flash, call).is_err(), number == torn);
        }
        sim.power_on();
        let mut flash = mounted(&sim, Config::new());
        calls(&model)[1..].iter().for_each(|call| model.run(&mut flash, call).unwrap());
        model.check(&mut flash);
        sim.assert_clean();
    }
}

/// Writes page 0, and cuts the power while page 1 gets `data`, so that page 1 reads differently each time.
fn tear_second_page<'a>(sim: &'a Sim<'_>, data: &[u8]) -> dataflash_tests::Flash<'a> {
    let mut flash = mounted(sim, Config::new());
    flash.erase(0, 4 * 4224).unwrap();
    flash.write(0, &noise(1, 528)).unwrap();
    sim.cut_power(Cut::InOperation(0), Tear::Unstable);
    flash.write(528, data).unwrap_err();
    sim.power_on();
    flash
}

#[test]
fn settling_freezes_a_page_that_reads_differently_each_time() {
    let sim = chip(Model::At45db161d);
    let mut flash = tear_second_page(&sim, &noise(2, 528));
    let distinct_readings = |flash: &mut dataflash_tests::Flash<'_>| {
        let read = |_| {
            let mut bytes = vec![0; 2 * 528];
            flash.read(0, &mut bytes).unwrap();
            assert_eq!(bytes[..528], noise(1, 528));
            bytes
        };
        (0..20).map(read).collect::<std::collections::BTreeSet<_>>().len()
    };
    assert!(distinct_readings(&mut flash) > 1);
    assert_eq!((flash.settle(0), flash.settle(528)), (Ok(false), Ok(true)));
    assert_eq!(distinct_readings(&mut mounted(&sim, Config::new())), 1);
}

#[test]
fn a_bit_that_flips_on_the_bus_does_not_get_into_the_copy_of_a_torn_page() {
    let torn = chip(Model::At45db161e);
    tear_second_page(&torn, &[0; 528]);
    let settle = |flip_after: Option<u64>| {
        let sim = torn.fork();
        let (mut flash, mut page) = (mounted(&sim, Config::new()), [0; 528]);
        let frames = sim.stats().frames;
        flip_after.inspect(|&after| sim.flip_data_bit(after, 20));
        assert_eq!(flash.settle(528), Ok(true));
        let frames = sim.stats().frames - frames;
        sim.cancel_faults();
        mounted(&sim, Config::new()).read(528, &mut page).unwrap();
        // A bit that flickers counts as erased, so one zero would later look like damage.
        assert!(page == [0xFF; 528], "a flip after {flip_after:?} frames");
        frames
    };
    for after in (0..settle(None)).step_by(20) {
        settle(Some(after));
    }
}

#[test]
fn a_future_dropped_at_each_await_point_leaves_the_next_call_correct() {
    let scenario = Scenario::eventful(Model::At45db161e);
    let mut drops = 0;
    for polls in 0.. {
        let (sim, mut model) = (scenario.sim.fork(), scenario.model.clone());
        let mut flash =
            asynch::DataFlash::with_config(Spi::new(sim.spi(), CoarseDelay(sim.delay())), Any, SMALL);
        let mut done = 0;
        let calls = async {
            for call in &scenario.calls {
                call_flash!(flash, call, await).unwrap();
                done += 1;
            }
        };
        if poll_then_drop(calls, polls).is_some() {
            break;
        }
        drops += 1;
        // The same driver repeats the call that was dropped.
        block_on(async { call_flash!(flash, &scenario.calls[done], await) }).unwrap();
        scenario.calls[..=done].iter().for_each(|call| model.note(call, true));
        model.check_cold(&sim, SMALL);
        sim.assert_clean();
    }
    assert!(drops > 2_000, "{drops}");
}

#[test]
fn a_cut_in_a_sector_erase_or_a_long_write_stays_within_it() {
    let sim = chip(Model::At45db161d);
    let model = FlashModel::preload(&sim, Config::new());
    let calls = [Call::Erase(31 * 4224..65 * 4224), model.write(31, 5, 14, 1)];
    for (operation, tear) in (0..19).flat_map(|operation| Tear::ALL.map(|tear| (operation, tear))) {
        let (sim, mut model) = (sim.fork(), model.clone());
        let mut flash = mounted(&sim, Config::new());
        sim.cut_power(Cut::InOperation(operation), tear);
        let cut = calls.iter().position(|call| model.run(&mut flash, call).is_err()).unwrap();
        sim.power_on();
        model.check_cold(&sim, Config::new());
        calls[cut..].iter().for_each(|call| model.run(&mut flash, call).unwrap());
        model.check_cold(&sim, Config::new());
        sim.assert_clean();
    }
}

#[test]
fn once_settled_an_interrupted_move_stays_done_or_undone() {
    for (seed, operation) in (0..10).flat_map(|seed| (0..10).map(move |operation| (seed, operation))) {
        let sim = Sim::new(dataflash_sim::Config::new(Model::At45db161d).seed(seed));
        mounted(&sim, SMALL).write(0, &[1; 528]).unwrap();
        sim.cut_power(Cut::InOperation(operation), Tear::Unstable);
        let _ = mounted(&sim, SMALL).replace(0, &[2]);
        sim.power_on();
        let seen = || {
            let (mut flash, mut byte) = (mounted(&sim, SMALL), [0]);
            flash.settle(0).unwrap();
            flash.read(0, &mut byte).unwrap();
            byte
        };
        let first = seen();
        assert!((0..8).all(|_| seen() == first), "seed {seed}, operation {operation}");
    }
}
