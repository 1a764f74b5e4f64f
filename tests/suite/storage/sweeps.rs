//! One fault in every place of random calls on files, keys and log, in turn.

use dataflash_sim::Tear;
use dataflash_storage::{Region, WhenFull};
use dataflash_tests::D_AND_E;
use dataflash_tests::faults::Fault;
use dataflash_tests::storage_model::{Life, Setup};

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
