//! A device's whole life: taking its chip over, resizing its regions, and resetting it.

mod format;
mod purge;
mod resize;
mod take_over;

use dataflash_core::Config;
use dataflash_sim::Sim;
use dataflash_storage::{Layout, Region, WhenFull};
use dataflash_tests::contents::Contents;
use dataflash_tests::{Store, noise, store};

const ALL: [Region; 3] = [Region::Files, Region::Kv, Region::Log];
/// It has 56 logical blocks on a 16-Mbit part.
const SMALL: Config = Config::new().sectors(0..2);

const fn layout(kv: u16, log: u16) -> Layout {
    Layout::new().kv_blocks(kv).log_blocks(log, WhenFull::Overwrite)
}

fn boot<'a>(sim: &'a Sim<'_>, layout: Layout) -> Store<'a> {
    store(sim, SMALL, layout)
}

fn contents(storage: &mut Store<'_>) -> Contents {
    Contents::read(storage, &ALL).unwrap()
}

fn copies(sim: &Sim<'_>, text: &str) -> usize {
    let image = sim.image();
    image
        .windows(text.len())
        .filter(|bytes| bytes[0] == text.as_bytes()[0] && *bytes == text.as_bytes())
        .count()
}

/// Returns the steps.
fn purge(storage: &mut Store<'_>) -> usize {
    std::iter::from_fn(|| storage.purge().unwrap().then_some(())).count()
}

/// Takes both rings round, and leaves a few files, keys and records.
fn use_for_a_while(storage: &mut Store<'_>) {
    storage.files().create_dir_all("www/css").unwrap();
    for round in 0..120 {
        storage.kv().set_raw(&format!("key/{}", round % 9), &noise(round, 150)).unwrap();
        storage.log().append_raw(&noise(round, 300)).unwrap();
        if round % 10 == 0 {
            let path = ["big", "www/index", "www/css/site"][round as usize % 3];
            storage.files().replace(path, &noise(round, [14_000, 5_000, 40][round as usize % 3])).unwrap();
        }
    }
    storage.log().discard_before(110).unwrap();
}
