//! The rewrite rule, wear levelling and what they cost.

use std::time::Duration;

use dataflash_core::geometry::{Any, At45db161};
use dataflash_core::{Chip, Config, DataFlash, Error, Part};
use dataflash_sim::{Breach, Model, Sim};
use dataflash_tests::flash_model::workloads::{self, Power, Workload, hammer};
use dataflash_tests::flash_model::{Call, FlashModel};
use dataflash_tests::{MAIN_MODELS, SimBus, bus, chip, flash, mounted, part};

fn hot_block_on_every_part(power: Power) {
    for model in MAIN_MODELS {
        let operations = 10 * u64::from(part(model).rewrite_limit());
        hammer(&chip(model), Config::new().part(part(model)), Workload::HotBlock, power, operations, 1);
    }
}

#[test]
fn a_hot_block_keeps_the_rule_on_every_part() {
    hot_block_on_every_part(Power::Steady);
}

#[test]
fn a_hot_block_keeps_the_rule_with_a_cold_start_before_every_write() {
    hot_block_on_every_part(Power::ColdStarts);
}

#[test]
fn the_same_hot_block_on_the_bare_chip_is_reported() {
    for model in MAIN_MODELS {
        let sim = chip(model);
        let (mut bare, block) = (Chip::new(bus(&sim), Any), 8 * sim.page_size() as u32);
        for _ in 0..part(model).rewrite_limit() / 16 + 1 {
            bare.erase(5 * block, 6 * block).unwrap();
            bare.write(5 * block, &vec![0; block as usize]).unwrap();
        }
        assert!(matches!(sim.breaches().next(), Some(Breach::RewriteLimit { .. })), "{model:?}");
    }
}

fn adversaries(limit: u32) {
    use Workload::{ByteWrites, ErasesOnly, HotBlock, JournalSector};
    for (seed, workload) in (0..).zip([HotBlock, ErasesOnly, ByteWrites, JournalSector]) {
        for power in [Power::Steady, Power::Cuts(60)] {
            let sim = Sim::new(dataflash_sim::Config::new(Model::At45db161e).rewrite_limit(limit).seed(seed));
            let config = Config::new().part(Part::AT45DB161E).rewrite_limit(limit);
            let cuts = hammer(&sim, config, workload, power, 4 * u64::from(limit), seed);
            assert!(sim.peak_age() > limit / 8, "{workload:?} with {power:?} hardly aged the chip");
            assert_eq!(cuts > 50, power != Power::Steady);
        }
    }
}

#[test]
fn adversaries_cannot_pass_a_limit_of_10_000() {
    adversaries(10_000);
}

#[test]
fn adversaries_cannot_pass_a_limit_of_20_000() {
    adversaries(20_000);
}

#[test]
fn adversaries_cannot_pass_a_limit_of_50_000() {
    adversaries(50_000);
}

#[test]
fn every_part_keeps_the_lowest_limit_that_it_accepts() {
    for &model in Model::ALL {
        let refused = flash(&chip(model), Config::new().rewrite_limit(1)).mount();
        let Err(Error::LimitTooLow { min }) = refused else { panic!("{refused:?}") };
        for workload in [Workload::HotBlock, Workload::JournalSector] {
            let sim = Sim::new(dataflash_sim::Config::new(model).rewrite_limit(min.into()));
            hammer(
                &sim,
                Config::new().rewrite_limit(min.into()),
                workload,
                Power::Steady,
                3 * u64::from(min),
                1,
            );
        }
    }
}

#[test]
fn a_part_known_only_by_its_id_gets_the_lowest_limit_of_that_id() {
    let limit = |model, config| flash(&chip(model), config).health().map(|health| health.rewrite_limit);
    assert_eq!(limit(Model::At45db161d, Config::new()), Ok(10_000));
    assert_eq!(limit(Model::At45db161e, Config::new()), Ok(20_000));
    assert_eq!(limit(Model::At45db161d, Config::new().part(Part::AT45DB161D)), Ok(20_000));
    assert_eq!(limit(Model::At45db161e, Config::new().part(Part::AT45DB161E)), Ok(50_000));
    let too_high = limit(Model::At45db161e, Config::new().rewrite_limit(50_000));
    assert_eq!(too_high, Err(Error::LimitTooHigh { max: 20_000 }));
}

/// Byte writes age a sector without the erases that would make levelling move things.
fn age_one_sector(sim: &Sim<'_>, config: Config, until: u32) -> FlashModel {
    let mut model = FlashModel::preload(sim, config);
    let (mut flash, mut rng) = (mounted(sim, config), fastrand::Rng::with_seed(1));
    while sim.age(0) < until {
        for call in Workload::ByteWrites.round(&model, &mut flash, &mut rng) {
            model.run(&mut flash, &call).unwrap();
        }
    }
    model
}

#[test]
fn a_lower_limit_at_the_next_boot_is_caught_up_with_before_any_write() {
    let (sim, config) = (chip(Model::At45db161e), Config::new().part(Part::AT45DB161E));
    let mut model = age_one_sector(&sim, config, 30_000);
    let mut flash = mounted(&sim, config.rewrite_limit(10_000));
    assert!(flash.health().unwrap().oldest_age >= 30_000);
    model.run(&mut flash, &model.erase(100)).unwrap();
    assert!(sim.oldest_age() < 10_000);
    model.check(&mut flash);
}

#[test]
fn maintain_does_due_work_early_in_bounded_steps() {
    let sim = chip(Model::At45db161e);
    let mut model = age_one_sector(&sim, Config::new(), 13_200);
    let (mut flash, mut steps) = (mounted(&sim, Config::new()), 0);
    loop {
        let start = sim.now();
        let worked = flash.maintain().unwrap();
        assert!(sim.now() - start < Duration::from_millis(250));
        if !worked {
            break;
        }
        steps += 1;
    }
    assert!((31..48).contains(&steps), "{steps} steps for one sector");
    assert!(flash.health().unwrap().oldest_age < 13_000);

    let programs = sim.stats().programs;
    model.run(&mut flash, &Call::Maintain).unwrap();
    assert_eq!(sim.stats().programs, programs);
    model.check_cold(&sim, Config::new());
}

#[test]
fn a_full_refresh_rewrites_every_page_and_keeps_the_data() {
    for config in [Config::new(), Config::new().sectors(0..1)] {
        let sim = chip(Model::At45db161d);
        let model = FlashModel::preload(&sim, config);
        mounted(&sim, config).refresh().unwrap();
        let pages = if config == Config::new() { 4096 } else { 256 };
        assert_eq!((0..pages).find(|&page| sim.wear(page) == 0), None);
        model.check_cold(&sim, config);
        sim.assert_clean();
    }
}

#[test]
fn one_hot_block_uses_up_the_whole_chip() {
    // The rated 100,000 is scaled down; `make soak` runs it in full.
    let share = workloads::life(Model::At45db161e, 3_000);
    assert!(share >= 0.85, "{share}");
}

#[test]
fn the_journal_lasts_five_million_cold_starts() {
    // A hundredth of the rated endurance; `make soak` runs it in full.
    let boots = workloads::cold_starts(Model::At45db161e, 1_000, 528);
    assert!(boots * 100 >= 5_000_000, "{boots}");
}

#[test]
fn reported_wear_follows_real_wear_across_cold_starts() {
    let sim = chip(Model::At45db161e);
    hammer(&sim, Config::new(), Workload::ErasesOnly, Power::ColdStarts, 8 * 200, 1);
    let health = flash(&sim, Config::new()).health().unwrap();
    assert_eq!((health.max_wear, sim.wear(40)), (200, 200));
    assert!(health.oldest_age >= sim.age(0));
    assert_eq!((health.journal_wear, health.spare_blocks, health.recorded_limit), (2, 8, Some(20_000)));
}

#[test]
fn the_layer_is_cheap_and_no_call_is_slow() {
    for (model, limit, most) in [
        (Model::At45db161d, 20_000, 0.08),
        (Model::At45db161e, 20_000, 0.08),
        (Model::At45db161e, 50_000, 0.04),
    ] {
        for pages in [1, 8] {
            let cost = workloads::cost(model, limit, pages);
            assert!(cost.extra <= most, "{model:?} at {limit}: {}", cost.extra);
            assert!(cost.slowest <= Duration::from_millis(350), "{model:?} at {limit}: {:?}", cost.slowest);
        }
    }
}

#[test]
fn mounting_is_quick_and_writes_nothing() {
    for operations in [0, 100, 30_000] {
        let sim = chip(Model::At45db161d);
        hammer(&sim, Config::new(), Workload::Mixed, Power::Steady, operations, 1);
        sim.power_cycle();
        let (start, before) = (sim.now(), sim.stats().operations);
        mounted(&sim, Config::new());
        assert!(sim.now() - start < Duration::from_millis(20), "{:?}", sim.now() - start);
        assert_eq!(sim.stats().operations, before);
    }
}

#[test]
fn a_16_mbit_part_takes_at_most_3500_bytes_of_ram() {
    let size = size_of::<DataFlash<SimBus<'_>, At45db161>>();
    assert!(size <= 3500, "{size}");
}

#[test]
fn erasing_whole_sectors_keeps_the_rule_in_the_journals_sector() {
    let sim = Sim::new(dataflash_sim::Config::new(Model::At45db161d).rewrite_limit(6_000));
    let config = Config::new().rewrite_limit(6_000);
    let mut model = FlashModel::preload(&sim, config);
    let mut flash = mounted(&sim, config);
    model.run(&mut flash, &model.erase(0)).unwrap();
    let start = sim.now();
    model.run(&mut flash, &Call::Erase(32 * 4224..64 * 4224)).unwrap();
    assert!(sim.now() - start < Duration::from_millis(850), "it was not one sector erase");
    for sector in (1..15).cycle().take(3_200) {
        model.run(&mut flash, &Call::Erase(sector * 32 * 4224..(sector + 1) * 32 * 4224)).unwrap();
    }
    model.check_cold(&sim, config);
    sim.assert_clean();
}
