//! Dumps of used chips in every released format still open whole, and go on working.

use dataflash_core::Config;
use dataflash_sim::Sim;
use dataflash_storage::Region;
use dataflash_tests::frozen::{self, IMAGES, LAYOUT, METADATA};
use dataflash_tests::storage_model::StorageModel;

#[test]
fn every_frozen_image_opens_whole_and_takes_new_writes() {
    for (model, binary, name) in IMAGES {
        let packed = std::fs::read(format!("{}/images/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let sim = Sim::new(dataflash_sim::Config::new(model).binary_pages(binary));
        sim.load(&miniz_oxide::inflate::decompress_to_vec(&packed).unwrap()).unwrap();

        let mut expected =
            StorageModel::new(Config::new(), LAYOUT, &[Region::Files, Region::Kv, Region::Log], true);
        expected.contents = frozen::contents();
        let mut storage = expected.boot(&sim);
        expected.check(&mut storage, None, true);
        assert_eq!(storage.files().stat("data/table.bin").unwrap().time, Some(METADATA.0));
        assert_eq!(storage.files().app_metadata("data/table.bin"), Ok(Some(METADATA.1)));

        let health = storage.flash().health().unwrap();
        assert!(health.retired_blocks == 1 && health.journal_wear > 1 && health.oldest_age > 0);
        let moved =
            (0..).zip(storage.flash().blocks().unwrap()).filter(|(slot, block)| block.block.0 != *slot);
        assert!(moved.count() > 100);
        assert_eq!(sim.stats().operations, 0);
        expected.run_with_random_cuts(&sim, 200, 1);
    }
}
