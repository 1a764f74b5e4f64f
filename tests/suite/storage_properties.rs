//! Files, keys and log against plain maps and a queue, with cuts and dropped futures.

use dataflash_core::geometry::Any;
use dataflash_core::{Config, Spi};
use dataflash_sim::{Model, Sim, Timing};
use dataflash_storage::{Layout, Region, WhenFull, asynch};
use dataflash_tests::storage_model::{Action, StorageModel};
use dataflash_tests::{CoarseDelay, D_AND_E, act_on_rings, chip, poll_then_drop};
use embassy_futures::block_on;
use fastrand::Rng;

const ALL: [Region; 3] = [Region::Files, Region::Kv, Region::Log];
const TWO_SECTORS: Config = Config::new().sectors(0..2);

fn model(config: Config, regions: &[Region], when_full: WhenFull) -> StorageModel {
    let layout = Layout::new().kv_blocks(3).log_blocks(3, when_full);
    StorageModel::new(config, layout, regions, when_full == WhenFull::Overwrite)
}

fn every_cut(region: Region, when_full: WhenFull, actions: u64) {
    for (seed, part) in (0..).zip(D_AND_E) {
        let sim = chip(part);
        let cuts = model(TWO_SECTORS, &[region], when_full).run_with_every_cut(&sim, actions, seed);
        assert!(cuts > 500, "{cuts}");
        assert!(sim.stats().erases > 6 * 8, "the ring never went round");
    }
}

#[test]
fn keys_survive_a_cut_at_every_operation() {
    every_cut(Region::Kv, WhenFull::Refuse, 45);
}

#[test]
fn an_overwriting_log_survives_a_cut_at_every_operation() {
    every_cut(Region::Log, WhenFull::Overwrite, 40);
}

#[test]
fn a_refusing_log_survives_a_cut_at_every_operation() {
    every_cut(Region::Log, WhenFull::Refuse, 90);
}

#[test]
fn each_file_is_whole_after_a_cut_at_every_operation() {
    every_cut(Region::Files, WhenFull::Refuse, 30);
}

#[test]
fn everything_survives_random_cuts_also_while_mounting() {
    for (seed, part) in (0..).zip(D_AND_E) {
        for when_full in [WhenFull::Overwrite, WhenFull::Refuse] {
            assert!(model(TWO_SECTORS, &ALL, when_full).run_with_random_cuts(&chip(part), 2_000, seed) > 400);
        }
    }
}

#[test]
fn a_store_of_two_blocks_works_when_it_is_often_full() {
    let sim = chip(Model::At45db021e);
    let mut model = StorageModel::new(TWO_SECTORS, Layout::new().kv_blocks(2), &[Region::Kv], false);
    assert!(model.run_with_random_cuts(&sim, 2_000, 1) > 400);
}

#[test]
fn everything_works_on_every_part_in_both_page_modes_at_both_timings() {
    for (seed, &part) in (0..).zip(Model::ALL) {
        for binary in [false, true] {
            for timing in [Timing::Typical, Timing::Maximum] {
                let sim = Sim::new(dataflash_sim::Config::new(part).binary_pages(binary).timing(timing));
                assert!(
                    model(Config::new(), &ALL, WhenFull::Overwrite).run_with_random_cuts(&sim, 100, seed) > 5
                );
            }
        }
    }
}

#[test]
fn what_a_d_part_wrote_goes_on_on_an_e_part_and_back() {
    let (mut model, mut image) = (model(Config::new(), &ALL, WhenFull::Overwrite), None::<Vec<u8>>);
    for (seed, part) in (0..4).zip(D_AND_E.into_iter().cycle()) {
        let sim = chip(part);
        if let Some(image) = image {
            sim.load(&image).unwrap();
        }
        model.check(&mut model.boot(&sim), None, true);
        model.run_with_random_cuts(&sim, 150, seed);
        image = Some(sim.image());
    }
    assert!(!model.contents.keys.is_empty() && !model.contents.log.is_empty());
}

#[test]
fn a_dropped_future_leaves_keys_and_log_old_or_new() {
    for (seed, part) in (0..).zip(D_AND_E) {
        let (sim, mut rng) = (chip(part), Rng::with_seed(seed));
        let mut model = model(TWO_SECTORS, &[Region::Kv, Region::Log], WhenFull::Overwrite);
        let flash = dataflash_core::asynch::DataFlash::with_config(
            Spi::new(sim.spi(), CoarseDelay(sim.delay())),
            Any,
            model.config,
        );
        let mut storage: asynch::Storage<_, _> = asynch::Storage::new(flash, model.layout);
        let mut drops = 0;
        for round in 0..2_500 {
            let action: Action = model.random_action(&mut rng);
            let polls = rng.usize(..[40, 200, 2_000][round % 3]);
            let result = poll_then_drop(async { act_on_rings!(storage, &action, await) }, polls);
            drops += usize::from(result.is_none());
            if rng.bool() {
                block_on(storage.mount()).unwrap();
            }
            // A copy is read, so that the stack under test has to recover by itself.
            let copy = sim.fork();
            model.check(&mut model.boot(&copy), Some(&action), result == Some(Ok(())));
        }
        assert!(drops > 500, "{drops}");
        sim.assert_clean();
    }
}

#[test]
fn files_survive_cuts_on_a_filesystem_that_is_often_full() {
    for (seed, blocks) in [(1, 5), (2, 8), (3, 12)] {
        let layout = Layout::new().kv_blocks(24 - blocks);
        let mut model = StorageModel::new(TWO_SECTORS, layout, &[Region::Files], false);
        assert!(model.run_with_random_cuts(&chip(Model::At45db021e), 1_500, seed) > 200);
    }
}

#[test]
fn a_frame_that_is_lost_in_silence_costs_no_file_key_or_record() {
    for (seed, part) in (0..).zip(D_AND_E) {
        let (sim, mut rng) = (chip(part), Rng::with_seed(seed));
        let mut model = model(TWO_SECTORS, &ALL, WhenFull::Overwrite);
        for _ in 0..12 {
            model.run_with_random_cuts(&sim, 10, rng.u64(..));
            let action = model.random_action(&mut rng);
            for frame in 0.. {
                let sim = sim.fork();
                let bus = Spi::new(sim.spi(), CoarseDelay(sim.delay()));
                let flash = dataflash_core::DataFlash::with_config(bus, Any, model.config);
                let mut storage: dataflash_storage::Storage<_, _> =
                    dataflash_storage::Storage::new(flash, model.layout);
                let start = sim.stats().frames;
                sim.drop_frame(frame);
                let acknowledged = dataflash_tests::storage_model::act(&mut storage, &action).is_ok();
                if sim.stats().frames - start <= frame {
                    break;
                }
                sim.power_cycle();
                model.clone().check(&mut model.boot(&sim), Some(&action), acknowledged);
            }
        }
    }
}
