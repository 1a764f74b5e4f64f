//! A seeded slice of the long lives that `make soak` runs.

use std::time::Duration;

use dataflash_tests::history::{self, Tally};

fn lives(seeds: std::ops::Range<u64>) {
    let mut tally = Tally::default();
    seeds.for_each(|seed| history::live(seed, 1_000, &mut tally));
    let Tally { refused_as_full, cuts, misreads, decayed_bits, most_pairs, slowest, .. } = tally;
    assert!(
        refused_as_full > 100 && cuts > 100 && misreads > 100 && decayed_bits > 20 && most_pairs > 2,
        "{tally:?}"
    );
    assert!(tally.handle_commits > 50 && tally.maintenance_steps > 500, "{tally:?}");
    assert!(slowest < Duration::from_secs(2), "{slowest:?}");
}

#[test]
fn no_call_harms_what_it_did_not_name() {
    lives(0..12);
}

#[test]
fn nor_in_other_lives() {
    lives(12..24);
}
