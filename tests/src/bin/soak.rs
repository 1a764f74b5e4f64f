//! The long runs behind `make soak`: exhaustive and random power cuts, and life at full endurance.
//! Name `cuts` or `life` to run only that half.

use dataflash_core::Config;
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Layout, Region, WhenFull};
use dataflash_tests::power::{SMALL, Scenario};
use dataflash_tests::storage_model::StorageModel;
use dataflash_tests::wear::{self, Power, Workload};
use dataflash_tests::{D_AND_E, part};

/// For each of the two parts, on the driver and again on the whole stack.
const CUTS: u64 = 500_000;

fn main() {
    let only = std::env::args().nth(1);
    let wanted = |name| only.as_deref().is_none_or(|only| only == name);
    assert!(wanted("cuts") || wanted("life"), "usage: soak [cuts|life]");
    if wanted("cuts") {
        D_AND_E.into_iter().for_each(cuts);
    }
    if wanted("life") {
        let model = Model::At45db161e;
        let (name, endurance) = (model.name(), part(model).endurance());
        let scaled = 50 * wear::cold_starts(model, endurance / 50, 16);
        println!("{name}: {scaled} cold starts with a 16-byte write each, scaled from 1/50 endurance");
        println!("{name}: {} cold starts with a page write each", wear::cold_starts(model, endurance, 528));
        println!(
            "{name}: user erases reach {:.1}% of blocks x endurance",
            100.0 * wear::life(model, endurance)
        );
    }
}

fn cuts(model: Model) {
    let (name, (first, second)) = (model.name(), Scenario::eventful(model).cut_everywhere(1));
    println!("{name}: {first} cuts at every operation, and {second} second cuts during recovery");

    let repeat = |what: &str, run: &dyn Fn(&Sim<'_>, u64) -> u64| {
        let (mut total, mut seed) = (0, 0);
        while total < CUTS {
            let config = dataflash_sim::Config::new(model).rewrite_limit(10_000).seed(seed);
            total += run(&Sim::new(config), seed);
            seed += 1;
        }
        println!("{name}: {total} random cuts under {what}, nothing lost");
    };
    let config: Config = SMALL.rewrite_limit(10_000);
    repeat("DataFlash", &|sim, seed| {
        wear::hammer(sim, config, Workload::Mixed, Power::Cuts(24), 100_000, seed)
    });
    repeat("files, keys and log", &|sim, seed| {
        let overwrites = seed % 2 == 0;
        let layout = Layout::new()
            .kv_blocks(3)
            .log_blocks(3, if overwrites { WhenFull::Overwrite } else { WhenFull::Refuse });
        let regions = [Region::Files, Region::Kv, Region::Log];
        StorageModel::new(config, layout, &regions, overwrites).run_with_random_cuts(sim, 5_000, seed)
    });
}
