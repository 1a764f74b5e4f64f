//! One fault in every place of random calls on files, keys and log, in turn.

use dataflash_sim::{Model, Tear};
use dataflash_storage::{Region, WhenFull};
use dataflash_tests::D_AND_E;
use dataflash_tests::faults::Fault;
use dataflash_tests::storage_model::{Life, RareCall, Setup};

fn every_cut(region: Region, when_full: WhenFull, pairs: u64) {
    for (seed, model) in (0..).zip(D_AND_E) {
        let setup = Setup { when_full, ..Setup::plain(model, &[region], seed) };
        let sim = setup.chip();
        let cuts = Life::new(&sim, setup).sweep(pairs, Fault::CutInOperation, &Tear::ALL);
        assert!(cuts > 500, "{cuts}");
        assert!(sim.stats().erases > 12 * 8, "the ring never went round");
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

/// Long gaps save polls, which would only repeat the same place.
fn every_frame(fault: Fault, regions: &[Region], pairs: u64) {
    for (seed, model) in (0..).zip(D_AND_E) {
        let setup = Setup { is_async: fault == Fault::DroppedFuture, ..Setup::plain(model, regions, seed) };
        let sim = setup.chip();
        Life::new(&sim, setup.clone()).run(20);
        sim.leave_gaps(50, std::time::Duration::from_millis(50));
        assert!(Life::new(&sim, setup).sweep(pairs, fault, &[Tear::Unstable]) > 500);
    }
}

#[test]
fn a_frame_that_is_lost_in_silence_costs_no_file_key_or_record() {
    every_frame(Fault::LostFrame, &[Region::Files, Region::Kv, Region::Log], 2);
}

#[test]
fn nor_does_a_contact_that_bounces() {
    every_frame(Fault::BouncingContact, &[Region::Files, Region::Kv, Region::Log], 2);
}

#[test]
fn a_dropped_future_leaves_keys_and_log_old_or_new() {
    every_frame(Fault::DroppedFuture, &[Region::Kv, Region::Log], 1);
}

/// `make soak` does the same in many more lives, and with every tear.
fn cut_everywhere(call: RareCall, lives: u64, fewest: u64) {
    for model in [Model::At45db041d, Model::At45db021e] {
        let setups = (1..=lives).map(|seed| Setup::for_rare_calls(model, seed));
        let cuts: u64 =
            setups.map(|setup| Life::new(&setup.chip(), setup).after(150).cut_everywhere(call, 1)).sum();
        assert!(cuts >= fewest, "{call:?}: {cuts}");
    }
}

#[test]
fn a_format_is_whole_or_absent_after_a_cut_at_every_operation() {
    cut_everywhere(RareCall::Format, 1, 50);
    cut_everywhere(RareCall::FormatInSteps, 1, 50);
    cut_everywhere(RareCall::FormatRegion, 1, 20);
}

#[test]
fn a_purge_loses_nothing_to_a_cut_at_every_operation() {
    cut_everywhere(RareCall::Purge, 2, 80);
}

#[test]
fn nor_does_a_resize_or_the_removal_of_a_tree() {
    cut_everywhere(RareCall::Resize, 4, 200);
    cut_everywhere(RareCall::RemoveTree, 3, 2);
}
