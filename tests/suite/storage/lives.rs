//! A seeded slice of the long lives that `make soak` runs, and lives on chosen chips and layouts.

use std::time::Duration;

use dataflash_sim::{Model, Timing};
use dataflash_storage::Region;
use dataflash_tests::D_AND_E;
use dataflash_tests::faults::Fault;
use dataflash_tests::storage_model::{self, Life, Setup, Tally};

const ALL: [Region; 3] = [Region::Files, Region::Kv, Region::Log];

fn lives(seeds: std::ops::Range<u64>) {
    let mut tally = Tally::default();
    seeds.for_each(|seed| tally.add(storage_model::live(Setup::draw(seed), 1_000)));
    let Tally { refused_as_full, decayed_bits, most_pairs, slowest, .. } = tally;
    assert!(refused_as_full > 100 && decayed_bits > 20 && most_pairs > 2, "{tally:?}");
    assert!(Fault::ALL.iter().all(|fault| tally.faults.get(fault) > Some(&20)), "{tally:?}");
    assert!(
        tally.handle_commits > 20 && tally.maintenance_steps > 500 && tally.peak_age_percent > 30,
        "{tally:?}"
    );
    assert!(tally.rare_calls.len() >= 6 && tally.purged_samples > 1_000, "{tally:?}");
    assert!(slowest < Duration::from_secs(2), "{slowest:?}");
}

#[test]
fn no_call_harms_what_it_did_not_name() {
    lives(0..16);
}

#[test]
fn nor_in_other_lives() {
    lives(16..32);
}

/// Gives a plain life power cuts, and returns its tally.
fn with_cuts(setup: Setup, calls: u64) -> Tally {
    let setup = Setup { faults: vec![Fault::CutInOperation, Fault::CutAtAnyTime], ..setup };
    Life::new(&setup.chip(), setup).run(calls)
}

#[test]
fn a_store_of_two_blocks_works_when_it_is_often_full() {
    let tally = with_cuts(Setup { kv_blocks: 2, ..Setup::plain(Model::At45db021e, &[Region::Kv], 1) }, 2_000);
    assert!(tally.all_faults() > 400 && tally.refused_as_full > 50, "{tally:?}");
}

#[test]
fn files_survive_cuts_on_a_filesystem_that_is_often_full() {
    for (seed, blocks) in [(1, 5), (2, 8), (3, 12)] {
        let setup =
            Setup { kv_blocks: 21 - blocks, ..Setup::plain(Model::At45db021e, &[Region::Files], seed) };
        let tally = with_cuts(setup, 1_500);
        assert!(tally.all_faults() > 200 && tally.refused_as_full > 20, "{tally:?}");
    }
}

#[test]
fn everything_works_on_every_part_in_both_page_modes_at_both_timings() {
    for (seed, &model) in (0..).zip(Model::ALL) {
        let part = dataflash_tests::part(model);
        for (binary_pages, timing) in
            [false, true].map(|it| [(it, Timing::Typical), (it, Timing::Maximum)]).concat()
        {
            let sectors = (part.pages() / part.sector_pages()) as u8;
            let setup = Setup { binary_pages, timing, sectors, ..Setup::plain(model, &ALL, seed) };
            assert!(with_cuts(setup, 60).all_faults() > 5);
        }
    }
}

#[test]
fn what_a_d_part_wrote_goes_on_on_an_e_part_and_back() {
    let mut image = None::<Vec<u8>>;
    for (seed, model) in (0..4).zip(D_AND_E.into_iter().cycle()) {
        let setup = Setup::plain(model, &ALL, seed);
        let sim = setup.chip();
        image.inspect(|image| sim.load(image).unwrap());
        assert_eq!(Life::new(&sim, setup).run(150).calls, 150);
        image = Some(sim.image());
    }
}
