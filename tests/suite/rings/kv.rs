//! The key-value store as users call it.

use dataflash_core::Config;
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Change, Error, Keys, Layout, Storage};
use dataflash_tests::{D_AND_E, Store, chip, find, flash, flip, noise, store};
use serde::{Deserialize, Serialize};

fn boot<'a>(sim: &'a Sim<'_>, blocks: u16) -> Store<'a> {
    store(sim, Config::new(), Layout::new().kv_blocks(blocks))
}

fn keys(storage: &mut Store<'_>, prefix: &str) -> Vec<String> {
    let (mut walk, mut found) = (Keys::with_prefix(prefix), vec![]);
    while let Some(key) = storage.kv().next_key(&mut walk).unwrap() {
        found.push(key.to_owned());
    }
    found.sort();
    found
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Network<'a> {
    name: &'a str,
    channel: u8,
}

#[test]
fn values_come_back_typed_borrowed_or_raw() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, 4);
    let (mut kv, mut buffer) = (storage.kv(), [0; 4096]);
    let network = Network { name: "home", channel: 6 };
    kv.set("net/a", &network).unwrap();
    kv.set("net/b", "text").unwrap();
    kv.set("count", &300u32).unwrap();
    kv.set_raw("big", &noise(1, 4000)).unwrap();
    kv.set_raw("empty", &[]).unwrap();

    assert_eq!(kv.get_with("net/a", &mut buffer), Ok(Some(network)));
    assert_eq!(kv.get_raw("count", &mut buffer), Ok(Some(&[0xAC, 0x02][..])));
    assert_eq!(kv.get_raw("big", &mut buffer), Ok(Some(&noise(1, 4000)[..])));
    assert_eq!(kv.get_raw("big", &mut [0; 10]), Err(Error::BufferTooSmall { needed: 4000 }));
    assert_eq!(kv.get::<u8>("big"), Err(Error::BufferTooSmall { needed: 4000 }));
    assert_eq!(
        (kv.get::<u8>("count"), kv.get::<(u32, u8)>("count")),
        (Err(Error::Decode), Err(Error::Decode))
    );
    assert_eq!(
        (kv.get::<u8>("none"), kv.contains("none"), kv.contains("empty")),
        (Ok(None), Ok(false), Ok(true))
    );
    assert_eq!((kv.remove("big"), kv.remove("big"), kv.count()), (Ok(true), Ok(false), Ok(4)));
    assert_eq!(keys(&mut storage, "net/"), ["net/a", "net/b"]);
    storage.kv().clear().unwrap();
    assert_eq!((keys(&mut boot(&sim, 4), "").len(), storage.kv().free_space()), (0, Ok(3 * 4190)));
}

#[test]
fn a_get_is_one_read_and_an_unchanged_set_writes_nothing() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, 4);
    storage.kv().set("key", &[7u8; 32]).unwrap();
    storage.kv().set_raw("big", &noise(1, 2000)).unwrap();
    let before = sim.stats();
    assert_eq!(storage.kv().get("key"), Ok(Some([7u8; 32])));
    assert_eq!(sim.stats().frames - before.frames, 1);
    storage.kv().set("key", &[7u8; 32]).unwrap();
    storage.kv().set_raw("big", &noise(1, 2000)).unwrap();
    storage.kv().commit(&[Change::remove("none")]).unwrap();
    assert_eq!(sim.stats().operations, before.operations);
}

#[test]
fn a_full_store_still_removes_and_updates() {
    for (model, blocks) in D_AND_E.into_iter().flat_map(|model| [(model, 2), (model, 4)]) {
        let sim = chip(model);
        let mut storage = boot(&sim, blocks);
        let mut sizes = vec![];
        for size in [300, 40, 1] {
            while storage.kv().set_raw(&format!("{:03}", sizes.len()), &noise(0, size)).is_ok() {
                sizes.push(size);
            }
        }
        let before = sim.stats().operations;
        assert_eq!(storage.kv().set_raw("new", &[0]), Err(Error::Full));
        assert_eq!(sim.stats().operations, before, "a refusal wears the chip");
        assert!(storage.kv().free_space().unwrap() < 13 * u32::from(blocks));

        for (key, &size) in sizes.iter().enumerate() {
            storage.kv().set_raw(&format!("{key:03}"), &noise(1, size)).unwrap();
        }
        assert_eq!(storage.kv().remove("000"), Ok(true));
        storage.kv().set_raw("new", &noise(1, 300)).unwrap();
        let mut storage = boot(&sim, blocks);
        for (key, &size) in sizes.iter().enumerate().skip(1) {
            assert_eq!(
                storage.kv().get_raw(&format!("{key:03}"), &mut [0; 300]),
                Ok(Some(&noise(1, size)[..]))
            );
        }
    }
}

#[test]
fn scattered_free_space_is_gathered_for_a_large_value() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, 5);
    let count = (0..).find(|key| storage.kv().set_raw(&format!("{key}"), &[0; 100]).is_err()).unwrap();
    (0..count).step_by(2).for_each(|key| assert_eq!(storage.kv().remove(&format!("{key}")), Ok(true)));
    storage.kv().set_raw("large", &noise(1, 4000)).unwrap();
    assert_eq!(boot(&sim, 5).kv().count(), Ok(count / 2 + 1));
}

#[test]
fn each_limit_has_its_own_error() {
    let sim = chip(Model::At45db161e);
    let layout = Layout::new().kv_blocks(2);
    let mut small: Storage<_, _, 2> = Storage::new(flash(&sim, Config::new()), layout);
    let mut kv = small.kv();
    assert_eq!((kv.set("", &0), kv.set(&"k".repeat(65), &0)), (Err(Error::BadKey), Err(Error::BadKey)));
    assert_eq!(kv.set_raw("a", &[0; 4094]), Err(Error::TooLarge { max: 4093 }));
    let half = dataflash_storage::Raw(&[0; 2100]);
    assert_eq!(
        kv.commit(&[Change::set("a", &half), Change::set("b", &half)]),
        Err(Error::TooLarge { max: 4190 })
    );
    kv.set_raw("a", &[0; 4093]).unwrap();
    assert_eq!(kv.set_raw("b", &[0; 100]), Err(Error::Full));
    kv.set("b", &0).unwrap();
    assert_eq!(kv.set("c", &0), Err(Error::TooManyKeys { max: 2 }));
    kv.commit(&[Change::remove("a"), Change::set("c", &0)]).unwrap();

    let mut smaller: Storage<_, _, 1> = Storage::new(flash(&sim, Config::new()), layout);
    assert_eq!(smaller.kv().count(), Err(Error::TooManyKeys { max: 1 }));
}

#[test]
fn no_flipped_bit_in_a_record_lets_an_older_value_stand_in() {
    for model in D_AND_E {
        let sim = chip(model);
        let mut storage = boot(&sim, 3);
        for (key, value) in
            [("victim", "old"), ("before", "kept"), ("victim", "NEW VALUE"), ("after", "kept")]
        {
            storage.kv().set(key, value).unwrap();
        }
        let start = find(&sim, b"victim\x09NEW VALUE") - 5;
        for (byte, bit) in (0..25).flat_map(|byte| (0..8).map(move |bit| (byte, 1 << bit))) {
            let sim = sim.fork();
            flip(&sim, start + byte, bit);
            let mut storage = boot(&sim, 3);
            // Enough to compact the block away, which must not end the report.
            for round in 0..if bit == 1 { 12 } else { 1 } {
                assert_eq!(
                    storage.kv().get_with::<&str>("victim", &mut [0; 20]),
                    Err(Error::Damaged),
                    "byte {byte}, bit {bit}"
                );
                for key in ["before", "after"] {
                    assert_eq!(
                        storage.kv().get_with(key, &mut [0; 20]),
                        Ok(Some("kept")),
                        "byte {byte}, bit {bit}"
                    );
                }
                storage.kv().set_raw("filler", &noise(round, 1500)).unwrap();
                storage = boot(&sim, 3);
            }
            storage.kv().set("victim", "NEW VALUE").unwrap();
            assert_eq!(storage.kv().get_with("victim", &mut [0; 20]), Ok(Some("NEW VALUE")));
        }
    }
}

#[test]
fn damage_to_the_last_commit_is_told_as_a_rollback() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, 3);
    storage.kv().set("key", "old").unwrap();
    storage.kv().set("key", "NEW VALUE").unwrap();
    assert_eq!(boot(&sim, 3).kv().rolled_back(), Ok(false));
    flip(&sim, find(&sim, b"NEW VALUE"), 1);
    assert_eq!(storage.kv().get::<u8>("key"), Err(Error::Damaged));
    assert_eq!(boot(&sim, 3).kv().rolled_back(), Ok(true));
}

#[test]
fn a_damaged_block_header_costs_no_key() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, 4);
    (0..25).for_each(|key| storage.kv().set_raw(&format!("{key}"), &noise(key, 400)).unwrap());
    for block in 484..487 {
        let sim = sim.fork();
        sim.poke(block * 4224, &[0; 34]);
        let mut storage = boot(&sim, 4);
        storage.kv().set("more", &1).unwrap();
        for key in 0..25 {
            assert_eq!(
                boot(&sim, 4).kv().get_raw(&format!("{key}"), &mut [0; 400]),
                Ok(Some(&noise(key, 400)[..]))
            );
        }
    }
}

#[test]
fn a_wiped_page_is_reported() {
    for page in [0, 3] {
        let sim = chip(Model::At45db161d);
        let mut storage = boot(&sim, 4);
        (0..12).for_each(|key| storage.kv().set(&format!("{key}"), &key).unwrap());
        sim.poke(484 * 4224 + page * 528, &[0xFF; 528]);
        assert_eq!(boot(&sim, 4).kv().damaged_spans(), Ok(1));
    }
}

#[test]
fn a_damaged_key_that_was_set_only_once_does_not_read_as_absent() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, 3);
    ["calibration", "after"].iter().for_each(|key| storage.kv().set(key, &1u8).unwrap());
    let start = find(&sim, b"calibration") - 5;
    for byte in 0..21 {
        let sim = sim.fork();
        flip(&sim, start + byte, 2);
        assert_eq!(boot(&sim, 3).kv().get::<u8>("calibration"), Err(Error::Damaged), "byte {byte}");
        assert_eq!(boot(&sim, 3).kv().remove("calibration"), Ok(true));
        assert_eq!(boot(&sim, 3).kv().get::<u8>("calibration"), Ok(None));
    }
}

#[test]
fn a_damaged_remove_or_a_smaller_index_does_not_lock_the_store() {
    let (sim, layout) = (chip(Model::At45db161e), Layout::new().kv_blocks(3));
    let open = || Storage::<_, _, 2>::new(flash(&sim, Config::new()), layout);
    let mut storage = open();
    ["gone", "kept"].iter().for_each(|key| storage.kv().set(key, &1u8).unwrap());
    storage.kv().remove("gone").unwrap();
    storage.kv().set("newer", &2u8).unwrap();
    flip(&sim, find(&sim, b"newer") - 10, 1);
    assert_eq!((open().kv().get("kept"), open().kv().get("newer")), (Ok(Some(1u8)), Ok(Some(2u8))));

    let smaller = || Storage::<_, _, 1>::new(flash(&sim, Config::new()), layout);
    smaller().kv().clear().unwrap();
    assert_eq!(smaller().kv().count(), Ok(0));
}

#[test]
fn damage_to_the_first_page_does_not_format_the_store() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, 3);
    storage.mount().unwrap();
    storage.kv().set("key", &1u8).unwrap();
    sim.poke(485 * 4224, &noise(1, 528));
    assert_eq!(boot(&sim, 3).kv().get("key"), Ok(Some(1u8)));
}

#[test]
fn a_torn_page_behind_pages_of_ff_cannot_come_back_to_life() {
    for seed in 0..40 {
        let sim = Sim::new(dataflash_sim::Config::new(Model::At45db161d).seed(seed));
        let mut storage = boot(&sim, 3);
        storage.kv().set("other", &1u8).unwrap();
        // The value fills three pages and ends in a fourth.
        sim.cut_power(dataflash_sim::Cut::InOperation(3), dataflash_sim::Tear::Unstable);
        storage.kv().set_raw("key", &[0xFF; 1700]).unwrap_err();
        sim.power_on();
        let first = boot(&sim, 3).kv().contains("key");
        assert!((0..10).all(|_| boot(&sim, 3).kv().contains("key") == first), "seed {seed}");
    }
}

#[test]
fn a_few_bits_that_a_cut_left_deep_in_the_next_page_are_not_reported_as_damage() {
    let (sim, layout) = (chip(Model::At45db161e), Layout::new().kv_blocks(3));
    store(&sim, Config::new(), layout).kv().set_raw("a", b"the first").unwrap();
    flip(&sim, (find(&sim, b"the first") / 528 + 1) * 528 + 20, 0x11);
    store(&sim, Config::new(), layout).kv().set("b", &1u8).unwrap();
    let mut storage = store(&sim, Config::new(), layout);
    assert_eq!(storage.kv().rolled_back(), Ok(false));
    storage.kv().set_raw("c", &[0; 4_000]).unwrap();
    assert_eq!(store(&sim, Config::new(), layout).kv().damaged_spans(), Ok(0));
}

#[test]
fn a_contact_that_hides_every_header_does_not_make_the_store_unreadable() {
    let (base, layout) = (chip(Model::At45db011d), Layout::new().kv_blocks(3));
    (0..30u8).for_each(|value| store(&base, Config::new(), layout).kv().set("pin", &value).unwrap());
    for frame in 0..600 {
        let sim = base.fork();
        let mut storage = store(&sim, Config::new(), layout);
        storage.flash().mount().unwrap();
        sim.drop_frames(frame, 0x55_5555);
        let found = storage.kv().get::<u8>("pin");
        assert!(matches!(found, Ok(Some(29)) | Err(Error::Flash(_))), "frame {frame}: {found:?}");
    }
}

#[test]
fn a_bit_that_flips_on_its_way_to_the_chip_costs_no_key_or_record() {
    let layout = Layout::new().kv_blocks(2).log_blocks(3, dataflash_storage::WhenFull::Refuse);
    for model in [Model::At45db011d, Model::At45db021e] {
        let (base, value) = (chip(model), noise(1, 900));
        store(&base, Config::new(), layout).mount().unwrap();
        for frame in 0.. {
            let sim = base.fork();
            let mut storage: dataflash_storage::Storage<_, _> =
                dataflash_storage::Storage::new(dataflash_tests::quick_flash(&sim, Config::new()), layout);
            storage.kv().set_raw("untouched", &value).unwrap();
            sim.flip_data_bit(frame, 1_001);
            // The second set compacts the store.
            (2..4).for_each(|seed| storage.kv().set_raw("other", &noise(seed, 600)).unwrap());
            storage.log().append_raw(&value).unwrap();
            let (mut storage, mut buffer) = (store(&sim, Config::new(), layout), [0; 900]);
            sim.cancel_faults();
            assert_eq!(storage.kv().get_raw("untouched", &mut buffer), Ok(Some(&value[..])), "frame {frame}");
            assert_eq!(
                storage.log().read_raw(&mut dataflash_storage::Cursor::oldest(), &mut buffer),
                Ok(Some((0, &value[..])))
            );
            if sim.stats().passing_faults == 0 {
                assert!(frame > 300);
                break;
            }
        }
    }
}

#[test]
fn a_lost_frame_and_one_that_is_cut_short_do_not_pass_for_padding() {
    let layout = Layout::new().kv_blocks(3);
    for seed in 0..6 {
        let base = Sim::new(dataflash_sim::Config::new(Model::At45db021e).seed(seed));
        let mut storage = store(&base, Config::new(), layout);
        (0..4u8).for_each(|value| storage.kv().set("pin", &value).unwrap());
        for frame in 0.. {
            let sim = base.fork();
            let mut storage: dataflash_storage::Storage<_, _> =
                dataflash_storage::Storage::new(dataflash_tests::quick_flash(&sim, Config::new()), layout);
            storage.flash().mount().unwrap();
            sim.drop_frame(frame);
            sim.open_contact(frame + 2 + seed % 2, 1);
            let found = storage.kv().get::<u8>("pin");
            assert!(matches!(found, Ok(Some(3)) | Err(Error::Flash(_))), "frame {frame}: {found:?}");
            if sim.stats().lost_frames == 0 {
                break;
            }
        }
    }
}

#[test]
fn a_prefix_is_removed_in_one_commit_if_its_keys_or_all_others_fit_a_block() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, 8);
    for (group, count) in [("few/", 5), ("many/with/a/rather/long/name/", 200), ("serial", 9)] {
        (0..count).for_each(|number| storage.kv().set(&format!("{group}{number}"), &number).unwrap());
    }
    storage.kv().set_raw("large", &[0; 4_080]).unwrap();
    assert_eq!(storage.kv().remove_prefix("many/"), Err(Error::TooLarge { max: 4190 }));
    assert_eq!((storage.kv().remove_prefix("few/"), storage.kv().remove_prefix("large")), (Ok(5), Ok(1)));
    let writes = sim.stats().operations;
    assert_eq!((storage.kv().remove_prefix("none"), sim.stats().operations), (Ok(0), writes));
    for operation in 0.. {
        let copy = sim.fork();
        copy.cut_power(dataflash_sim::Cut::InOperation(operation), dataflash_sim::Tear::Partial);
        let result = boot(&copy, 8).kv().remove_prefix("many/");
        copy.cancel_cut();
        copy.power_on();
        let left = keys(&mut boot(&copy, 8), "");
        assert!(left.len() == 9 || result.is_err() && left.len() == 209, "{}", left.len());
        if result == Ok(200) {
            break;
        }
    }
}

#[test]
fn a_cut_in_the_erase_of_the_dead_block_and_one_decayed_bit_cost_one_key() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, 2);
    storage.kv().set("kept", &7u8).unwrap();
    // The second value needs a new block, which takes over the other key.
    (0..2).for_each(|seed| storage.kv().set_raw("large", &noise(seed, 3_000)).unwrap());
    storage.flash().erase(486 * 4224, 487 * 4224).unwrap();
    flip(&sim, find(&sim, &noise(1, 3_000)[2_980..]), 1);
    let mut storage = boot(&sim, 2);
    assert_eq!(
        (storage.kv().get("kept"), storage.kv().get::<u8>("large")),
        (Ok(Some(7u8)), Err(Error::Damaged))
    );
}
