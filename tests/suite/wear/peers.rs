//! Other storage crates, unchanged, on the byte-write view.

use dataflash_core::Config;
use dataflash_core::asynch::{Bytes, DataFlash};
use dataflash_core::geometry::At45db161;
use dataflash_sim::{Model, Sim};
use dataflash_tests::flash_model::FlashModel;
use dataflash_tests::{EkvPages, SimBus, bus, noise};
use embassy_futures::block_on;
use embassy_sync_06::blocking_mutex::raw::NoopRawMutex;

use sequential_storage::cache::Cache;
use sequential_storage::map::{MapConfig, MapStorage};

const BLOCKS: u32 = 24;
const KEYS: u64 = 20;

/// Boots many times on a chip full of static data. Each boot gets its own range of rounds.
fn across_boots(boot_with: impl AsyncFn(Bytes<'_, SimBus<'_>, At45db161>, std::ops::Range<u64>)) {
    let sim = Sim::new(dataflash_sim::Config::new(Model::At45db161e).rewrite_limit(4096));
    let config = Config::new().rewrite_limit(4096);
    let mut model = FlashModel::preload(&sim, config);
    let region = dataflash_tests::flash_model::Call::Erase(0..BLOCKS * 4224);
    model.run(&mut dataflash_tests::mounted(&sim, config), &region).unwrap();
    model.note(&region, false);
    for boot in 0..20 {
        sim.power_cycle();
        let mut flash = DataFlash::with_config(bus(&sim), At45db161, config);
        block_on(async { boot_with(flash.bytes().await.unwrap(), boot * 200..(boot + 1) * 200).await });
    }
    assert!(sim.stats().programs > 2 * 4096);
    model.check_cold(&sim, config);
    sim.assert_clean();
}

#[test]
fn sequential_storages_map_runs_with_a_clean_referee() {
    across_boots(async |bytes, rounds| {
        let mut map =
            MapStorage::<u8, _, _>::new(bytes, MapConfig::new(0..BLOCKS * 4224), Cache::new_uncached());
        let mut buffer = [0; 128];
        for round in rounds.start.saturating_sub(KEYS)..rounds.start {
            let found = map.fetch_item::<&[u8]>(&mut buffer, &((round % KEYS) as u8)).await.unwrap();
            assert_eq!(found, Some(&noise(round, 32)[..]));
        }
        for round in rounds {
            map.store_item(&mut buffer, &((round % KEYS) as u8), &&noise(round, 32)[..]).await.unwrap();
        }
    });
}

#[test]
fn ekv_runs_with_a_clean_referee() {
    across_boots(async |bytes, rounds| {
        let database =
            ekv::Database::<_, NoopRawMutex>::new(EkvPages(bytes, BLOCKS as usize), ekv::Config::default());
        if rounds.start == 0 {
            database.format().await.unwrap();
        }
        for round in rounds.start.saturating_sub(KEYS)..rounds.start {
            let mut found = [0; 32];
            database.read_transaction().await.read(&[(round % KEYS) as u8], &mut found).await.unwrap();
            assert_eq!(found[..], noise(round, 32));
        }
        for round in rounds.end - 2 * KEYS..rounds.end {
            let mut transaction = database.write_transaction().await;
            transaction.write(&[(round % KEYS) as u8], &noise(round, 32)).await.unwrap();
            transaction.commit().await.unwrap();
        }
    });
}
