//! A device that boots for each sample.

use dataflash_sim::Model;
use dataflash_tests::logger;

/// With a record for each region, a 021E would last 1.1 million boots.
#[test]
fn one_record_serves_all_regions_and_wear_is_still_known() {
    let outlook = logger::outlook(Model::At45db021e, 6_000);
    assert!(outlook.life > 2_000_000 && (0.75..1.25).contains(&outlook.reported_wear), "{outlook:?}");
}
