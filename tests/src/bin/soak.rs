//! The long runs behind `make soak`.
//!
//! `soak NAME` makes one of them. `soak storage SEED` and `soak flash SEED` replay the one life that a
//! failure has named.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use dataflash_sim::Model;
use dataflash_tests::flash_model::life::{Life, Report};
use dataflash_tests::flash_model::scenario::Scenario;
use dataflash_tests::flash_model::workloads;
use dataflash_tests::logger::{self, Outlook};
use dataflash_tests::storage_model::{self, RareCall, Setup, Tally};
use dataflash_tests::{D_AND_E, part};

const CALLS_IN_A_LIFE: u64 = 1_000;
const LIVES_TO_CUT: u64 = 4;
const LOGGER_BOOTS: u32 = 200_000;
const FAULTS: u64 = 2_000_000;
const STORAGE_CALLS: u64 = 5_000_000;

fn main() {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [] => [storage, flash, cuts, life, logger].into_iter().for_each(|run| run()),
        ["storage"] => storage(),
        ["flash"] => flash(),
        ["cuts"] => cuts(),
        ["life"] => life(),
        ["logger"] => logger(),
        ["storage", seed] => {
            let setup = Setup { is_traced: true, ..Setup::draw(parse(seed)) };
            println!("{setup:?}");
            println!("{:?}", storage_model::live(setup, CALLS_IN_A_LIFE));
        }
        ["flash", seed] => println!("{:?}", Life::of(parse(seed)).run()),
        _ => usage(),
    }
}

fn parse(seed: &str) -> u64 {
    seed.parse().unwrap_or_else(|_| usage())
}

fn usage() -> ! {
    eprintln!("usage: soak [storage [SEED] | flash [SEED] | cuts | life | logger]");
    std::process::exit(2)
}

/// Runs `live` on each core with the seeds from 0 on, until it says that there have been enough. The first
/// failure ends the run. Returns the number of lives.
fn on_all_cores(live: impl Fn(u64) -> bool + Sync) -> u64 {
    let next = AtomicU64::new(0);
    let work = || {
        let live = std::panic::AssertUnwindSafe(|| while live(next.fetch_add(1, Ordering::Relaxed)) {});
        std::panic::catch_unwind(live).unwrap_or_else(|_| std::process::exit(1));
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    std::thread::scope(|scope| (0..cores).for_each(|_| _ = scope.spawn(work)));
    next.into_inner()
}

fn storage() {
    let total = Mutex::new(Tally::default());
    let lives = on_all_cores(|seed| {
        let tally = storage_model::live(Setup::draw(seed), CALLS_IN_A_LIFE);
        let mut total = total.lock().unwrap();
        total.add(tally);
        total.all_faults() < FAULTS || total.calls < STORAGE_CALLS
    });
    let total = total.into_inner().unwrap();
    println!("storage: nothing lost in {} faults and {lives} lives: {total:?}", total.all_faults());
}

fn flash() {
    let total = Mutex::new((Report::default(), 0));
    let lives = on_all_cores(|seed| {
        let report = Life::of(seed).run();
        let (total, ends) = &mut *total.lock().unwrap();
        total.faults += report.faults;
        total.errors += report.errors;
        total.wrongly_retired += report.wrongly_retired;
        *ends += u32::from(report.worn_out);
        total.faults < FAULTS
    });
    let (Report { faults, errors, wrongly_retired, .. }, ends) = total.into_inner().unwrap();
    println!("flash: nothing lost in {faults} faults, which gave {errors} errors");
    println!(
        "flash: {ends} of {lives} lives ran to their end; {wrongly_retired} good blocks were retired until a refresh"
    );
}

fn cuts() {
    for model in D_AND_E {
        let (name, (first, second)) = (model.name(), Scenario::eventful(model).cut_everywhere(1));
        println!("cuts: {name}: {first} at every operation, and {second} second cuts during recovery");
        for call in [
            RareCall::Format,
            RareCall::FormatInSteps,
            RareCall::FormatRegion,
            RareCall::Purge,
            RareCall::Resize,
            RareCall::RemoveTree,
        ] {
            let cuts = AtomicU64::new(0);
            on_all_cores(|seed| {
                let setup = Setup::for_rare_calls(model, seed);
                let chip = setup.chip();
                if seed < LIVES_TO_CUT {
                    cuts.fetch_add(
                        storage_model::Life::new(&chip, setup).after(300).cut_everywhere(call, 4),
                        Ordering::Relaxed,
                    );
                }
                seed < LIVES_TO_CUT
            });
            println!("cuts: {name}: {} in {call:?}", cuts.into_inner());
        }
    }
}

fn logger() {
    on_all_cores(|number| {
        let Some(&model) = Model::ALL.get(number as usize) else { return false };
        let Outlook { life, reported_wear } = logger::outlook(model, LOGGER_BOOTS);
        println!(
            "logger: {}: {life} boots; the reported wear is {reported_wear:.2} of the true wear",
            model.name()
        );
        true
    });
}

fn life() {
    let model = Model::At45db161e;
    let (name, endurance) = (model.name(), part(model).endurance());
    let scaled = 50 * workloads::cold_starts(model, endurance / 50, 16);
    println!("life: {name}: {scaled} cold starts with a 16-byte write each, scaled from 1/50 endurance");
    let scaled = 10 * workloads::cold_starts(model, endurance / 10, 528);
    println!("life: {name}: {scaled} cold starts with a page write each, scaled from 1/10 endurance");
    println!(
        "life: {name}: user erases reach {:.1}% of blocks x endurance",
        100.0 * workloads::life(model, endurance)
    );
}
