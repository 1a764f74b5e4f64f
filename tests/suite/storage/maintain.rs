//! `Storage::maintain` loses nothing and costs little, whenever it is called and wherever it is cut.

use std::time::Duration;

use dataflash_core::Config;
use dataflash_core::geometry::Any;
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Cursor, Error, Layout, Region, Storage, WhenFull};
use dataflash_tests::{D_AND_E, QuickBus, StoreError, chip, noise, quick_flash};

type Stack<'a> = Storage<QuickBus<'a>, Any, 256>;

const CONFIG: Config = Config::new().sectors(0..1).rewrite_limit(4096);

fn boot<'a>(sim: &'a Sim<'_>, when_full: WhenFull) -> Box<Stack<'a>> {
    boot_with(sim, CONFIG, when_full)
}

fn boot_with<'a>(sim: &'a Sim<'_>, config: Config, when_full: WhenFull) -> Box<Stack<'a>> {
    sim.power_cycle();
    Box::new(Storage::new(quick_flash(sim, config), Layout::new().kv_blocks(4).log_blocks(4, when_full)))
}

fn until_idle(storage: &mut Stack<'_>) -> Result<(), StoreError> {
    for _ in 0..100 {
        if !storage.maintain()? {
            return Ok(());
        }
    }
    panic!("maintain finds no end");
}

fn records(storage: &mut Stack<'_>) -> Vec<(u64, u64)> {
    let mut cursor = Cursor::oldest();
    std::iter::from_fn(|| storage.log().read::<(u64, [u8; 24])>(&mut cursor).unwrap())
        .map(|(at, record)| (at, record.0))
        .collect()
}

/// Sets one of so many keys, appends a record, and now and then writes a file.
fn work(storage: &mut Stack<'_>, round: u64, keys: u64) {
    storage.kv().set_raw(&format!("key{:03}", round % keys), &noise(round, 32)).unwrap();
    storage.log().append(&(round, [7u8; 24])).unwrap();
    if round.is_multiple_of(10) {
        storage.files().replace("file", &noise(round, 600)).unwrap();
    }
}

#[test]
fn a_device_that_only_boots_and_maintains_soon_writes_nothing() {
    for (model, keys) in D_AND_E.into_iter().flat_map(|model| [(model, 20), (model, 230)]) {
        let sim = chip(model);
        let mut storage = boot(&sim, WhenFull::Overwrite);
        for round in 0..700 {
            work(&mut storage, round, keys);
            if round % 13 != 0 {
                continue;
            }
            let idle = sim.fork();
            (0..3).for_each(|_| until_idle(&mut boot(&idle, WhenFull::Overwrite)).unwrap());
            let operations = idle.stats().operations;
            (0..3).for_each(|_| until_idle(&mut boot(&idle, WhenFull::Overwrite)).unwrap());
            assert_eq!(idle.stats().operations, operations, "round {round}");
            let mut storage = boot(&idle, WhenFull::Overwrite);
            assert_eq!(
                (storage.log().next_sequence(), storage.log().rolled_back()),
                (Ok(round + 1), Ok(false))
            );
        }
    }
}

#[test]
fn it_costs_little_wear_and_few_records() {
    for (model, calls_in_a_boot) in D_AND_E.into_iter().flat_map(|model| [(model, 1), (model, 10_000)]) {
        let [plain, maintained] = [false, true].map(|maintains| {
            let sim = chip(model);
            let boot = || boot_with(&sim, Config::new().sectors(0..4), WhenFull::Overwrite);
            let (mut storage, mut kept) = (boot(), 0);
            for round in 1..1_500 {
                if round % calls_in_a_boot == 0 {
                    storage = boot();
                }
                for before in [true, false] {
                    if maintains {
                        until_idle(&mut storage).unwrap();
                    }
                    if before {
                        work(&mut storage, round, 100);
                    }
                }
                kept += if round % 7 == 0 { records(&mut storage).len() } else { 0 };
            }
            sim.assert_clean();
            [sim.stats().erases as f64, kept as f64]
        });
        let [wear, records] = [0, 1].map(|figure| maintained[figure] / plain[figure]);
        assert!(wear < 1.1 && records > 0.97, "{model:?}, {calls_in_a_boot} in a boot: {wear} and {records}");
    }
}

#[test]
fn a_log_that_is_filled_and_emptied_wears_alike_and_holds_as_much_whatever_its_records() {
    for (model, len) in D_AND_E.into_iter().flat_map(|model| [12, 32, 100, 200].map(|len| (model, len))) {
        let [plain, maintained] = [false, true].map(|maintains| {
            let sim = chip(model);
            let mut storage = boot_with(&sim, Config::new().sectors(0..4), WhenFull::Refuse);
            storage.mount().and_then(|()| storage.log().append_raw(&[0; 500])).unwrap();
            let (mut count, mut fills) = (0, 0);
            while fills < 12 {
                if maintains {
                    until_idle(&mut storage).unwrap();
                }
                match storage.log().append_raw(&noise(count, len)) {
                    Err(Error::Full) => fills += storage.log().discard_before(u64::MAX).map(|()| 1).unwrap(),
                    result => count += result.map(|_| 1).unwrap(),
                }
            }
            [sim.stats().erases as f64 / count as f64, count as f64]
        });
        let [wear, records] = [0, 1].map(|figure| maintained[figure] / plain[figure]);
        assert!(wear < 1.1 && records > 0.97, "{model:?}, {len} bytes: {wear} and {records}");
    }
}

#[test]
fn small_sets_stay_quick_after_a_large_one_and_after_an_error_elsewhere() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, WhenFull::Overwrite);
    (0..180).for_each(|key| storage.kv().set_raw(&format!("key{key:03}"), &[0; 32]).unwrap());
    storage.kv().set_raw("large", &[1; 500]).unwrap();
    for round in 0..1_000u32 {
        if round % 50 == 49 {
            sim.fail_frame(0);
            storage.log().append(&round).unwrap_err();
        }
        until_idle(&mut storage).unwrap();
        let start = sim.now();
        storage.kv().set("small", &round).unwrap();
        assert!(sim.now() - start < Duration::from_millis(25), "round {round}");
    }
    assert_eq!(boot(&sim, WhenFull::Overwrite).kv().get("small"), Ok(Some(999u32)));
}

#[test]
fn it_drops_no_record_of_a_log_that_refuses_and_passes_over_an_unreadable_region() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, WhenFull::Refuse);
    storage.mount().unwrap();
    storage.flash().write(0, &noise(1, 4 * 4224)).unwrap();
    let mut storage = boot(&sim, WhenFull::Refuse);
    assert_eq!(storage.mount(), Err(Error::Unreadable(Region::Files)));
    let mut count = 0;
    while until_idle(&mut storage).and_then(|()| storage.log().append(&(count, [7u8; 24])))
        != Err(Error::Full)
    {
        count += 1;
    }
    assert!(count > 350 && records(&mut storage).into_iter().eq((0..count).map(|number| (number, number))));
}

#[test]
fn a_cut_at_every_operation_of_every_step_loses_nothing() {
    for (model, keys) in [(Model::At45db161d, 20), (Model::At45db161e, 20), (Model::At45db161e, 230)] {
        let (sim, mut cuts) = (chip(model), 0);
        for stretch in 0..12 {
            // Long enough for blocks to fall due, and of lengths that end anywhere in a block.
            let rounds = stretch * 131..(stretch + 1) * 131;
            let start = sim.fork();
            let mut storage = boot(&sim, WhenFull::Overwrite);
            let mut last = None;
            for round in rounds.clone() {
                work(&mut storage, round, keys);
                // The last moment in this stretch at which a block has to be opened.
                last = (storage.log().free_space().unwrap() % 4190 < 64).then_some(round).or(last);
            }
            let end = last.filter(|_| stretch % 2 == 0).unwrap_or(rounds.end - 1);
            for (operation, reboots) in (0..).flat_map(|operation| [(operation, false), (operation, true)]) {
                let sim = start.fork();
                let mut storage = boot(&sim, WhenFull::Overwrite);
                (rounds.start..=end).for_each(|round| work(&mut storage, round, keys));
                if reboots {
                    storage = boot(&sim, WhenFull::Overwrite);
                }
                sim.cut_power(Cut::InOperation(operation), Tear::ALL[(operation + stretch) as usize % 4]);
                let ended = until_idle(&mut storage).is_ok();
                sim.cancel_cut();
                sim.power_on();

                let mut storage = boot(&sim, WhenFull::Overwrite);
                until_idle(&mut storage).unwrap();
                for round in (end + 1).saturating_sub(keys)..=end {
                    let found = storage.kv().get::<[u8; 32]>(&format!("key{:03}", round % keys));
                    assert_eq!(found.unwrap().unwrap()[..], noise(round, 32));
                }
                let found: Vec<_> = records(&mut storage).into_iter().map(|record| record.1).collect();
                assert!(found.len() >= 15 && found.iter().copied().eq(end + 1 - found.len() as u64..=end));
                assert_eq!(storage.files().read("file", &mut [0; 600]).unwrap(), noise(end / 10 * 10, 600));
                work(&mut storage, 0, keys);
                sim.assert_clean();
                cuts += u32::from(!ended);
                if ended && reboots {
                    break;
                }
            }
        }
        assert!(cuts > 60, "{cuts}");
    }
}

#[test]
fn a_hot_block_is_levelled_even_if_each_boot_ends_before_maintain_gets_to_it() {
    let sim = chip(Model::At45db161e);
    for _ in 0..1_000 {
        let mut flash = quick_flash(&sim, Config::new());
        while flash.maintain().unwrap() {}
        flash.erase(0, 4224).and_then(|()| flash.write(0, &[1; 528])).unwrap();
    }
    assert!(sim.max_wear() < 290, "{}", sim.max_wear());
}
