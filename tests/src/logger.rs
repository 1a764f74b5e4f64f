//! A battery logger that boots for each sample, and how long its chip lasts.

use dataflash_core::geometry::Geometry;
use dataflash_core::{Bus, Config, DataFlash};
use dataflash_sim::Model;
use dataflash_storage::{Layout, Storage, WhenFull};

use crate::{chip, noise, part, quick_flash};

const LAYOUT: Layout = Layout::new().kv_blocks(4).log_blocks(16, WhenFull::Overwrite);

/// One boot: it mounts, sets a key, appends a record and rewrites a small file.
pub fn boot<B: Bus, G: Geometry>(flash: DataFlash<B, G>, number: u32) {
    let mut storage: Storage<_, _> = Storage::new(flash, LAYOUT);
    storage.mount().unwrap();
    storage.kv().set("boots", &number).unwrap();
    storage.log().append_raw(&noise(number.into(), 8)).unwrap();
    storage.files().replace("state", &noise(number.into(), 40)).unwrap();
}

/// What so many boots show.
#[derive(Debug)]
pub struct Outlook {
    /// The boots after which the most worn page would reach the part's endurance, at the rate of the second half.
    pub life: u64,
    /// The wear that the driver reports, as a share of the true wear.
    pub reported_wear: f64,
}

/// Runs the logger on a new chip.
pub fn outlook(model: Model, boots: u32) -> Outlook {
    let (sim, config) = (chip(model), Config::new().part(part(model)));
    let [halfway, last] = [0..boots / 2, boots / 2..boots].map(|numbers| {
        numbers.for_each(|number| boot(quick_flash(&sim, config), number));
        sim.max_wear()
    });
    sim.assert_clean();
    let mut flash = quick_flash(&sim, config);
    let wear = |block: u32| (8 * block..8 * block + 8).map(|page| sim.wear(page)).max().unwrap_or(0);
    let true_wear: u32 = flash.blocks().unwrap().map(|health| wear(health.block.0)).sum();
    Outlook {
        life: u64::from(boots / 2) * u64::from(part(model).endurance()) / u64::from(last - halfway),
        reported_wear: f64::from(flash.health().unwrap().total_wear) / f64::from(true_wear),
    }
}
