//! The main chip-time figures at 8 MHz. The simulator is deterministic, so a regression fails.

use dataflash_bench::files::{self, Stack};
use dataflash_bench::records::{self, Base, VALUE};
use dataflash_bench::{Setup, bulk, latency};
use dataflash_sim::Model;

const D: Setup = Setup { model: Model::At45db161d, mhz: 8 };
const E: Setup = Setup { model: Model::At45db161e, mhz: 8 };

#[track_caller]
fn at_most(found: f64, most: f64) {
    assert!(found <= most, "{found} is over {most}");
}

#[test]
fn bulk_transfers_come_close_to_the_limit() {
    for setup in [D, E] {
        let (limit, (write, read)) = (setup.write_limit(bulk::BYTES), bulk::ours(setup, false));
        at_most(write, limit / 0.948);
        at_most(bulk::ours(setup, true).0, limit / 0.935);
        at_most(read, setup.bus_time(bulk::BYTES) / 0.995);
    }
}

#[test]
fn bulk_writes_on_a_new_chip_are_within_a_percent_of_every_driver_model_at_1_and_8_mhz() {
    for setup in [D, E, Setup { mhz: 1, ..D }, Setup { mhz: 1, ..E }] {
        let (ours, _) = bulk::ours(setup, false);
        bulk::driver_models(setup).into_iter().for_each(|(_, time)| at_most(ours, 1.01 * time));
    }
}

#[test]
fn a_large_file_comes_close_to_the_limit() {
    for setup in [D, E] {
        let [write, read, mount] = Stack::Ours.large_file(setup);
        at_most(write, 19.1);
        at_most(read, 1.09);
        at_most(mount, 0.028);
        at_most(Stack::OursLargeCache.large_file(setup)[0], write);
    }
}

#[test]
fn keys_and_log_match_sequential_storage_on_the_same_data_flash() {
    let (ours, peer) = (records::our_kv(E, 1), records::sequential_kv(E, Base::DataFlash));
    at_most(ours.set, peer.set.min(1.22e-3));
    at_most(ours.get, peer.get.min(55e-6));
    at_most(ours.load, peer.load.min(65e-3));
    at_most(records::our_append(E, 1), records::sequential_append(E, Base::DataFlash, VALUE).min(1.01e-3));
}

#[test]
fn a_d_part_appends_a_page_at_a_time_or_packs_a_batch() {
    at_most(records::our_append(D, 1), 10.2e-3);
    at_most(records::our_batched_append(D, 256), D.write_limit(256) / 0.77);
    // A fifth of a short record is its header and CRC.
    at_most(records::our_batched_append(D, VALUE), D.write_limit(VALUE + 8) / 0.81);
}

#[test]
fn ten_times_the_keys_and_records_take_no_longer_each() {
    for setup in [D, E] {
        let (small, large) = (records::our_kv(setup, 1), records::our_kv(setup, 10));
        at_most(large.set, small.set);
        at_most(large.get, small.get * 1.001);
        at_most(records::our_append(setup, 10), records::our_append(setup, 1));
    }
}

#[test]
fn pieces_through_a_handle_and_a_copy_take_little_longer_than_one_write() {
    for setup in [D, E] {
        let [plain, pieces, copy] = files::pieces_and_copy(setup);
        at_most(pieces.max(copy), 1.25 * plain);
    }
}

/// The table in `docs/performance.md` must be what is measured.
#[test]
fn the_published_worst_cases_hold() {
    let page = include_str!("../../docs/performance.md");
    for setup in [E, D] {
        let table = latency::Table::measure(setup);
        let missing: Vec<_> = table.rows().filter(|row| !page.contains(row)).collect();
        assert!(missing.is_empty(), "the page lacks:\n{}", missing.join("\n"));
        for [set, _, append, _, file, _, step] in table.maintained() {
            at_most(step.worst.max(file.worst), 0.25);
            if setup.is_e() {
                at_most(set.mean().max(append.mean()), 0.7e-3);
                at_most(set.worst.max(append.worst), 25e-3);
            }
        }
        if setup.is_e() {
            at_most(table.set_when_nearly_full().mean(), 20e-3);
        }
    }
}

#[test]
fn with_maintain_no_rewrite_of_a_hot_file_waits_for_a_move() {
    files::maintained_hot_file(E, 20_000).into_iter().for_each(|time| at_most(time, 0.125));
}

#[test]
fn many_files_and_folders_slow_neither_the_mount_nor_a_small_write_much() {
    files::mounts(E).into_iter().zip([0.02, 0.3, 0.6]).for_each(|(time, most)| at_most(time, most));
    at_most(files::slowest_small_write(E, 20_000), 0.3);
}

#[test]
fn a_logger_that_boots_for_each_sample_writes_one_record_in_most_boots() {
    at_most(dataflash_bench::boots::ours(E).time, 0.11);
}
