//! A device that boots for each sample.

use dataflash_core::Config;
use dataflash_sim::Model;
use dataflash_storage::{Layout, Storage, WhenFull};
use dataflash_tests::{chip, logger, noise, quick_flash};

/// With a record for each region, a 021E would last 1.1 million boots.
#[test]
fn one_record_serves_all_regions_and_wear_is_still_known() {
    let outlook = logger::outlook(Model::At45db021e, 6_000);
    assert!(outlook.life > 2_000_000 && (0.75..1.25).contains(&outlook.reported_wear), "{outlook:?}");
}

/// The store's erase is the last of each boot, and a boot may forget its last fifth.
#[test]
fn a_block_that_each_longer_boot_erases_last_is_levelled() {
    let sim = chip(Model::At45db161e);
    for boot in 0..700 {
        let layout = Layout::new().kv_blocks(2).log_blocks(100, WhenFull::Overwrite);
        let mut storage: Storage<_, _> = Storage::new(quick_flash(&sim, Config::new()), layout);
        storage.mount().unwrap();
        (0..7).for_each(|_| _ = storage.log().append_raw(&[7; 4_000]).unwrap());
        storage.kv().set_raw("key", &noise(boot, 2_200)).unwrap();
    }
    let most = (0..496 * 8).map(|page| sim.wear(page)).max();
    assert!(most < Some(320), "{most:?}");
}
