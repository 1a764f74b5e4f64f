//! A format is all or nothing, and can be done in steps.

use std::time::Duration;

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Tear};
use dataflash_storage::{Error, Region};
use dataflash_tests::contents::Contents;
use dataflash_tests::{chip, store};

use super::{boot, contents, copies, layout, use_for_a_while};

#[test]
fn a_format_leaves_no_copy_in_the_spares() {
    for region in [None, Some(Region::Kv)] {
        let sim = chip(Model::At45db161e);
        let mut storage = boot(&sim, layout(3, 3));
        storage.kv().set("wifi", "SECRET").unwrap();
        storage.flash().replace(50 * 4224 + 4000, &[0xFF]).unwrap();
        assert_eq!(copies(&sim, "SECRET"), 2);
        match region {
            Some(region) => storage.format_region(region).unwrap(),
            None => storage.format().unwrap(),
        }
        assert_eq!(copies(&sim, "SECRET"), 0);
    }
}

#[test]
fn a_format_in_steps_never_keeps_a_watchdog_waiting() {
    for (model, only_the_log) in
        [(Model::At45db161d, false), (Model::At45db641e, false), (Model::At45db161e, true)]
    {
        let (sim, layout) = (chip(model), layout(8, 100));
        let mut storage = store(&sim, Config::new(), layout);
        use_for_a_while(&mut storage);
        let (mut last, mut longest) = (sim.now(), Duration::ZERO);
        let mut feed = || longest = longest.max(sim.now() - std::mem::replace(&mut last, sim.now()));
        storage.start_format().unwrap();
        for step in 0.. {
            feed();
            if step == 100 {
                storage = store(&sim, Config::new(), layout);
            }
            if !if only_the_log { storage.log().maintain() } else { storage.maintain() }.unwrap() {
                break;
            }
        }
        if only_the_log { storage.log().mount() } else { storage.mount() }.unwrap();
        feed();
        assert!(longest < Duration::from_millis(300), "{longest:?}");
        assert_eq!(contents(&mut storage), Contents::default());
        sim.assert_clean();
    }
}

#[test]
fn boots_that_a_watchdog_cuts_short_still_finish_a_format() {
    let (sim, layout) = (chip(Model::At45db161e), layout(8, 8));
    let mut storage = store(&sim, Config::new(), layout);
    use_for_a_while(&mut storage);
    storage.start_format().unwrap();
    let boots = (0..200).find(|_| {
        sim.power_on();
        sim.cut_power(Cut::After(Duration::from_secs(1)), Tear::Partial);
        store(&sim, Config::new(), layout).mount().is_ok()
    });
    assert!(boots.is_some_and(|boots| boots > 20), "{boots:?}");
    sim.cancel_cut();
    assert_eq!(contents(&mut store(&sim, Config::new(), layout)), Contents::default());
}

#[test]
fn other_regions_work_while_the_format_of_one_is_unfinished() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, layout(3, 3));
    use_for_a_while(&mut storage);
    sim.cut_power(Cut::InOperation(6), Tear::Partial);
    storage.format_region(Region::Kv).unwrap_err();
    sim.power_on();
    let (mut storage, writes) = (boot(&sim, layout(3, 3)), sim.stats().operations);
    assert_eq!((storage.stored_layout().unwrap().is_some(), storage.log().next_sequence()), (true, Ok(120)));
    assert_eq!(sim.stats().operations, writes);
    assert_eq!(boot(&sim, layout(4, 3)).mount(), Err(Error::LayoutMismatch));

    // A second format must not make the journal forget the first.
    storage.files().replace("new", b"1").unwrap();
    storage.format_region(Region::Log).unwrap();
    let found = contents(&mut boot(&sim, layout(3, 3)));
    assert_eq!((found.files.len(), found.keys.len(), found.log.len()), (4, 0, 0));
}

/// An older release reads up to eleven records on this part, and refuses any whose version is not 1.
#[test]
fn only_an_unfinished_format_makes_older_releases_refuse_the_journal() {
    let sim = chip(Model::At45db161e);
    let newest_versions = || {
        let image = sim.image();
        let records = image.chunks(528).filter(|page| page.starts_with(b"DFJ"));
        let mut versions: Vec<_> =
            records.map(|page| (u32::from_le_bytes(*page[4..].first_chunk().unwrap()), page[3])).collect();
        versions.sort();
        versions.iter().rev().take(11).map(|&(_, version)| version).collect::<Vec<_>>()
    };
    let mut storage = store(&sim, Config::new(), layout(3, 3));
    storage.start_format().unwrap();
    assert_eq!(newest_versions()[..3], [2; 3]);
    storage.mount().unwrap();
    assert_eq!(newest_versions(), [1; 11]);
}
