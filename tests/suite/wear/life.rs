//! A volume over its life: levelling, the count of wear, cells that wear out, and starting again.

use std::time::Duration;

use dataflash_core::{BlockRole, Config, Error};
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_tests::flash_model::life::Life;
use dataflash_tests::flash_model::scenario::SMALL;
use dataflash_tests::flash_model::{Call, FlashModel};
use dataflash_tests::{D_AND_E, chip, flash, mounted, noise, quick_flash};

#[test]
fn a_blank_page_that_fails_its_erase_under_a_byte_write_stays_blank() {
    for seed in 0..8 {
        let sim = Sim::new(dataflash_sim::Config::new(Model::At45db161e).seed(seed));
        sim.fail_erases(2);
        let (mut flash, mut page) = (mounted(&sim, Config::new()), [0; 528]);
        flash.write_bytes(2 * 528, &[7]).unwrap();
        flash.read(2 * 528, &mut page).unwrap();
        assert_eq!((page[0], &page[1..]), (7, &[0xFF; 527][..]));
    }
}

#[test]
fn levelling_does_not_come_between_an_erase_and_its_write() {
    let sim = chip(Model::At45db161e);
    mounted(&sim, Config::new()).erase(0, 4224).unwrap();
    for boot in 0..300 {
        let (mut flash, data) = (mounted(&sim, Config::new()), noise(boot, 528));
        sim.cut_power(Cut::After(Duration::from_millis(120)), Tear::Partial);
        let _ = flash.erase(0, 4224).and_then(|()| flash.write(0, &data));
        sim.cancel_cut();
        sim.power_on();
        let mut found = [0; 528];
        mounted(&sim, Config::new()).read(0, &mut found).unwrap();
        assert_eq!(found[..], data, "boot {boot}");
    }
}

#[test]
fn a_bad_journal_page_anywhere_and_cuts_for_ever_leave_the_volume_mountable() {
    for seed in 0..24 {
        let (sim, mut rng) = (
            Sim::new(dataflash_sim::Config::new(Model::At45db161e).seed(seed)),
            fastrand::Rng::with_seed(seed),
        );
        let mut contents = FlashModel::preload(&sim, SMALL);
        for boot in 0..400 {
            let page = 4095 - (seed as u32 * 5 + boot / 50) % 32;
            match (boot, seed % 3) {
                (50 | 100 | 150, 0) => sim.fail_programs(page),
                (50 | 100 | 150, 1) => sim.fail_erases(page),
                (50, _) => sim.stick_bit(page, seed as u32 / 2, 1, seed % 2 == 0),
                _ => {}
            }
            sim.power_on();
            let mut flash = quick_flash(&sim, SMALL);
            flash.mount().unwrap();
            sim.cut_power(
                Cut::After(Duration::from_micros(rng.u64(5_000..300_000))),
                Tear::ALL[rng.usize(..4)],
            );
            while contents
                .run(&mut flash, &Call::Replace(rng.u32(..200_000) / 9 * 8, noise(boot.into(), 8)))
                .is_ok()
            {}
        }
        sim.power_on();
        contents.check_cold(&sim, SMALL);
    }
}

#[test]
fn a_journal_that_wears_out_leaves_all_readable() {
    for seed in 0..8 {
        let sim = Sim::new(dataflash_sim::Config::new(D_AND_E[seed as usize % 2]).endurance(40).seed(seed));
        let mut contents = FlashModel::preload(&sim, SMALL);
        let write = |contents: &mut FlashModel, boot: u32| {
            contents
                .run(&mut quick_flash(&sim, SMALL), &contents.write(boot % 56, boot / 56 % 8, 1, boot.into()))
        };
        assert_eq!((0..).find_map(|boot| write(&mut contents, boot).err()), Some(Error::WornOut));
        for boot in 0..10 {
            assert_eq!(write(&mut contents, boot), Err(Error::WornOut));
            contents.check_cold(&sim, SMALL);
        }
    }
}

#[test]
fn boots_too_short_for_levelling_still_write() {
    let (sim, config) = (chip(Model::At45db161e), Config::new());
    let mut contents = FlashModel::preload(&sim, config);
    let mut returned = 0;
    for boot in 0..600 {
        sim.power_on();
        let (mut flash, call) = (mounted(&sim, config), contents.write(0, 0, 1, boot));
        sim.cut_power(Cut::After(Duration::from_millis(90)), Tear::Partial);
        returned += u32::from(contents.run(&mut flash, &call).is_ok());
        sim.power_on();
        // The first boot only gets as far as checking the spares and the journal for other data.
        contents.note(&call, boot > 0);
        contents.check_block(&mut mounted(&sim, config), 0);
    }
    assert!((550..600).contains(&returned), "{returned}");
}

#[test]
fn a_format_on_other_sectors_takes_the_old_volume_with_it() {
    for (old, new) in [(0..16, 0..14), (0..14, 0..16), (2..16, 0..4), (0..16, 4..16)] {
        let sim = chip(Model::At45db161e);
        let (old, new) = (Config::new().sectors(old), Config::new().sectors(new));
        (0..40).for_each(|_| mounted(&sim, old).write(0, &[1; 528]).unwrap());
        flash(&sim, new).format().unwrap();
        mounted(&sim, new).write(0, &[2; 528]).unwrap();
        assert!(flash(&sim, old).mount().is_err() && flash(&sim, new).mount().is_ok());
    }
}

#[test]
fn reported_wear_is_within_a_quarter_of_the_truth() {
    type Habit = fn(&FlashModel, u32) -> Call;
    let habits: [Habit; 6] = [
        |model, _| model.erase(3),
        |model, turn| model.erase(turn % 24),
        |model, turn| model.write(3, 0, 8, turn.into()),
        |model, turn| model.write(3, 5, 1, turn.into()),
        |model, turn| model.write(3, turn % 8, 1, turn.into()),
        |model, turn| {
            if turn % 9 == 0 { model.erase(3) } else { model.write(3, turn % 9 - 1, 1, turn.into()) }
        },
    ];
    for (number, habit) in habits.into_iter().enumerate() {
        for calls_in_a_boot in [1, 5, 36, 2_000] {
            let sim = chip(Model::At45db161e);
            let mut contents = FlashModel::preload(&sim, Config::new());
            let mut flash = quick_flash(&sim, Config::new());
            for turn in 0..1_500 {
                contents.run(&mut flash, &habit(&contents, turn)).unwrap();
                if (turn + 1) % calls_in_a_boot == 0 {
                    flash = quick_flash(&sim, Config::new());
                }
            }
            let health = mounted(&sim, Config::new()).health().unwrap();
            let wear = (0..496).map(|block| (0..8).map(|page| sim.wear(block * 8 + page)).max().unwrap());
            for (reported, real) in
                [(health.total_wear, wear.clone().sum()), (health.max_wear, wear.max().unwrap())]
            {
                assert!(
                    reported.abs_diff(real) * 4 <= real,
                    "habit {number}, {calls_in_a_boot} calls: {reported} for {real}"
                );
            }
        }
    }
}

#[test]
fn a_block_that_works_again_is_taken_back_by_a_refresh_or_when_no_spare_is_left() {
    let sim = chip(Model::At45db161d);
    let contents = FlashModel::preload(&sim, SMALL);
    (504..508).for_each(|block| sim.fail_programs(block * 8));
    assert_eq!(mounted(&sim, SMALL).replace(0, &[]), Err(Error::WornOut));
    let healed = || {
        let healed = chip(Model::At45db161d);
        healed.load(&sim.image()).unwrap();
        healed
    };
    let retired = |sim: &Sim<'_>| {
        mounted(sim, SMALL).blocks().unwrap().filter(|block| block.role == BlockRole::Retired).count()
    };
    let (written, refreshed) = (healed(), healed());
    mounted(&written, SMALL).replace(0, &[]).unwrap();
    mounted(&refreshed, SMALL).refresh().unwrap();
    assert_eq!([&sim, &written, &refreshed].map(retired), [4, 3, 0]);
    contents.check_cold(&refreshed, SMALL);
}

#[test]
fn all_faults_mixed_lose_nothing_to_the_end_of_life() {
    for (seed, model) in (0..4).zip(D_AND_E.into_iter().cycle()) {
        let mortal = seed < 2;
        let endurance = if mortal { 200 } else { 100_000 };
        let report = Life { model, small: mortal, endurance, faults: 8_000, seed }.run();
        assert!(
            report.worn_out == mortal && report.faults > 1_000 && report.wrongly_retired == 0,
            "{report:?}"
        );
    }
}
