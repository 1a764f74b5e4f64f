//! The long runs behind `make soak`. Name some of them to run only those, on a thread each.

use dataflash_sim::Model;
use dataflash_tests::board::{Life, Report};
use dataflash_tests::history::{self, Tally};
use dataflash_tests::power::Scenario;
use dataflash_tests::{D_AND_E, part, wear};

const CALLS: u64 = 5_000_000;
const CALLS_IN_A_LIFE: u64 = 1_000;
const FAULTS: u64 = 2_000_000;

const RUNS: [(&str, fn()); 4] = [("history", history), ("board", board), ("cuts", cuts), ("life", life)];

fn main() {
    let names: Vec<_> = std::env::args().skip(1).collect();
    assert!(
        names.iter().all(|name| RUNS.iter().any(|run| run.0 == name)),
        "usage: soak [history|board|cuts|life]..."
    );
    std::thread::scope(|scope| {
        for (_, run) in
            RUNS.into_iter().filter(|run| names.is_empty() || names.iter().any(|name| name == run.0))
        {
            scope.spawn(run);
        }
    });
}

fn history() {
    let mut tally = Tally::default();
    (0..CALLS / CALLS_IN_A_LIFE).for_each(|seed| history::live(seed, CALLS_IN_A_LIFE, &mut tally));
    println!("history: nothing lost in {tally:?}");
}

fn board() {
    let (mut total, mut lives, mut ends) = (Report::default(), 0, 0);
    while total.faults < FAULTS {
        let model = [Model::At45db161d, Model::At45db161e, Model::At45db041d, Model::At45db021e][lives % 4];
        let (small, mortal) = (lives / 4 % 2 == 0, lives / 8 % 4 == 0);
        let endurance = if mortal { 300 } else { 100_000 };
        let report = Life {
            model,
            small,
            endurance,
            faults: if mortal { 200_000 } else { 10_000 },
            seed: lives as u64,
        }
        .run();
        total.faults += report.faults;
        total.errors += report.errors;
        total.wrongly_retired += report.wrongly_retired;
        (lives, ends) = (lives + 1, ends + u32::from(report.worn_out));
    }
    let Report { faults, errors, wrongly_retired, .. } = total;
    println!("board: nothing lost in {faults} faults, which gave {errors} errors");
    println!(
        "board: {ends} of {lives} lives ran to their end; {wrongly_retired} good blocks were retired until a refresh"
    );
}

fn cuts() {
    for model in D_AND_E {
        let (name, (first, second)) = (model.name(), Scenario::eventful(model).cut_everywhere(1));
        println!("cuts: {name}: {first} at every operation, and {second} second cuts during recovery");
    }
}

fn life() {
    let model = Model::At45db161e;
    let (name, endurance) = (model.name(), part(model).endurance());
    let scaled = 50 * wear::cold_starts(model, endurance / 50, 16);
    println!("life: {name}: {scaled} cold starts with a 16-byte write each, scaled from 1/50 endurance");
    let scaled = 10 * wear::cold_starts(model, endurance / 10, 528);
    println!("life: {name}: {scaled} cold starts with a page write each, scaled from 1/10 endurance");
    println!(
        "life: {name}: user erases reach {:.1}% of blocks x endurance",
        100.0 * wear::life(model, endurance)
    );
}
