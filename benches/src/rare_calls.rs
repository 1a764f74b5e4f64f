//! The calls that a device makes a few times in its life: formats, purges and resizes.

use dataflash_core::geometry::At45db161;
use dataflash_sim::Sim;
use dataflash_storage::{Layout, Storage, WhenFull};
use dataflash_tests::{SimBus, noise};

use crate::{Setup, timed};

type Store<'a> = Storage<SimBus<'a>, At45db161>;

const KV_BLOCKS: u16 = 16;
const LOG_BLOCKS: u16 = 32;
const FILES: u32 = 200;

fn boot<'a>(setup: Setup, sim: &'a Sim<'_>, kv_blocks: u16) -> Store<'a> {
    let layout = Layout::new().kv_blocks(kv_blocks);
    Storage::new(setup.flash(sim), layout.log_blocks(KV_BLOCKS + LOG_BLOCKS - kv_blocks, WhenFull::Overwrite))
}

/// A chip on which every block of the store and the log has been used, and which has a folder of small files.
fn used_chip(setup: Setup) -> Sim<'static> {
    let sim = setup.sim();
    let mut storage = boot(setup, &sim, KV_BLOCKS);
    storage.files().create_dir_all("folder").unwrap();
    for number in 0..FILES {
        storage.files().replace(&format!("folder/{number}"), &number.to_le_bytes()).unwrap();
    }
    for number in 0..4_000 {
        let value = noise(number, 32);
        storage.kv().set_raw(&format!("key{}", number % 50), &value).unwrap();
        storage.log().append_raw(&value).unwrap();
    }
    sim.fork()
}

/// Calls `step` until it gives false, and returns the time of the longest call.
fn longest_step(sim: &Sim<'_>, mut step: impl FnMut() -> bool) -> f64 {
    let (mut longest, mut goes_on) = (0.0f64, true);
    while goes_on {
        longest = longest.max(timed(sim, || goes_on = step()));
    }
    longest
}

/// The name and the time of each call.
pub fn measure(setup: Setup) -> Vec<(&'static str, f64)> {
    let used = used_chip(setup);
    let once = |chip: &Sim<'_>, kv_blocks, call: fn(&mut Store<'_>)| {
        let sim = chip.fork();
        timed(&sim, || call(&mut boot(setup, &sim, kv_blocks)))
    };
    let (formatted, purged) = (used.fork(), used.fork());
    let mut storage = boot(setup, &formatted, KV_BLOCKS);
    let start_format = timed(&formatted, || storage.start_format().unwrap());
    let format_step = longest_step(&formatted, || storage.maintain().unwrap());
    let mut storage = boot(setup, &purged, KV_BLOCKS);
    storage.mount().unwrap();
    let purge_step = longest_step(&purged, || storage.purge().unwrap());
    vec![
        ("`mount` of a blank chip", once(&setup.sim(), KV_BLOCKS, |storage| storage.mount().unwrap())),
        ("`format`", once(&used, KV_BLOCKS, |storage| storage.format().unwrap())),
        ("`start_format`", start_format),
        ("The longest step of `maintain` after `start_format`", format_step),
        ("The longest step of `purge`", purge_step),
        ("All steps of `purge` after a boot, with nothing to erase", {
            once(&purged, KV_BLOCKS, |storage| while storage.purge().unwrap() {})
        }),
        ("`resize` that gives one block of the store to the log", {
            once(&used, KV_BLOCKS - 1, |storage| storage.resize().unwrap())
        }),
        ("A mount, and `remove_dir_all` of 200 small files", {
            once(&used, KV_BLOCKS, |storage| storage.files().remove_dir_all("folder").unwrap())
        }),
        ("`DataFlash::refresh`", once(&used, KV_BLOCKS, |storage| storage.flash().refresh().unwrap())),
    ]
}
