//! The store when it is full or has too many keys, and what a mount must not believe or format.

use dataflash_core::geometry::Any;
use dataflash_core::{Chip, Config};
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Change, Cursor, Error, Keys, Layout, Raw, Region, Storage, WhenFull};
use dataflash_tests::contents::Contents;
use dataflash_tests::{D_AND_E, SimBus, bus, chip, flash, noise, quick_flash, store};
use fastrand::Rng;

const ALL: [Region; 3] = [Region::Files, Region::Kv, Region::Log];

fn boot<'a, const KEYS: usize>(sim: &'a Sim<'_>, blocks: u16) -> Storage<SimBus<'a>, Any, KEYS> {
    Storage::new(flash(sim, Config::new()), Layout::new().kv_blocks(blocks))
}

#[test]
fn a_large_value_is_refused_only_when_little_is_free() {
    for (seed, blocks) in [(1, 3), (2, 6), (3, 16)] {
        let (sim, mut rng) = (chip(Model::At45db161e), Rng::with_seed(seed));
        let mut storage = boot::<1024>(&sim, blocks);
        let mut kv = storage.kv();
        for number in 0.. {
            let len = if number % 40 == 0 { 2_500 } else { rng.usize(..120) };
            let free = kv.free_space().unwrap() as usize;
            match kv.set_raw(&format!("{number:04}"), &noise(number, len)) {
                Ok(()) => assert!(len + 13 <= free),
                Err(error) => {
                    assert!(error == Error::Full && free < len + 13 + 300, "{len} refused with {free} free");
                    break;
                }
            }
            (0..8).for_each(|turn| _ = kv.set("hot", &(number * 8 + turn)));
        }
    }
}

#[test]
fn in_a_full_store_every_counter_can_grow_and_several_keys_change_together() {
    for (blocks, len) in [(2, 16), (3, 40), (4, 100), (16, 300)] {
        let sim = chip(Model::At45db161e);
        let mut storage = boot::<2048>(&sim, blocks);
        let mut kv = storage.kv();
        let pairs = (0..)
            .find(|n| {
                kv.set(&format!("count{n}"), &127u32)
                    .and_then(|()| kv.set_raw(&format!("{n}"), &vec![0; len]))
                    .is_err()
            })
            .unwrap();
        (0..).find(|n| kv.set(&format!("t{n}"), &0u8).is_err());
        let value = vec![1; len];
        let keys = [0, pairs / 3, pairs / 2, pairs - 1].map(|n| n.to_string());
        kv.commit(
            &keys
                .each_ref()
                .map(|key| (key, Raw(&value)))
                .each_ref()
                .map(|(key, value)| Change::set(key, value)),
        )
        .unwrap();
        (0..pairs).for_each(|n| kv.set(&format!("count{n}"), &u32::MAX).unwrap());
        assert_eq!(boot::<2048>(&sim, blocks).kv().get_raw(&keys[1], &mut [0; 300]), Ok(Some(&value[..])));
    }
}

#[test]
fn only_live_keys_count_against_the_index() {
    let sim = chip(Model::At45db161e);
    let mut large = boot::<300>(&sim, 16);
    (0..300).for_each(|n| large.kv().set(&format!("k{n}"), &n).unwrap());
    (16..300).for_each(|n| assert!(large.kv().remove(&format!("k{n}")).unwrap()));
    let mut small = boot::<16>(&sim, 16);
    assert_eq!((small.kv().count(), small.kv().set("k0", &0)), (Ok(16), Ok(())));
    (0..20).for_each(|n| assert_eq!(small.kv().get(&format!("k{n}")), Ok((n < 16).then_some(n))));
}

#[test]
fn a_store_with_too_many_keys_is_read_and_emptied_through_compaction() {
    for model in D_AND_E {
        let sim = chip(model);
        let mut large = boot::<200>(&sim, 3);
        let count = (0..).find(|n| large.kv().set_raw(&format!("k{n}"), &noise(*n, 100)).is_err()).unwrap();
        let mut small = boot::<8>(&sim, 3);
        small.mount().unwrap();
        assert_eq!(small.kv().set("new", &0), Err(Error::TooManyKeys { max: 8 }));
        for left in (5..=count).rev() {
            let (mut walk, mut seen) = (Keys::all(), 0);
            while let Some(key) = small.kv().next_key(&mut walk).unwrap() {
                let expected = noise(key[1..].parse().unwrap(), 100);
                assert_eq!(small.kv().get_raw(key, &mut [0; 100]), Ok(Some(&expected[..])));
                seen += 1;
            }
            assert_eq!((seen, small.kv().remove(&format!("k{}", left - 1))), (left, Ok(true)));
        }
        assert_eq!((small.kv().set("new", &0), boot::<8>(&sim, 3).kv().count()), (Ok(()), Ok(5)));
    }
}

#[test]
fn a_bit_that_is_misread_in_any_frame_of_a_boot_costs_nothing() {
    let (config, layout) =
        (Config::new().sectors(0..2), Layout::new().kv_blocks(2).log_blocks(3, WhenFull::Refuse));
    for model in [Model::At45db041d, Model::At45db021e] {
        let sim = chip(model);
        let mut storage = store(&sim, config, layout);
        for turn in 0..7 {
            storage.kv().set_raw(&format!("k{}", turn % 3), &noise(turn, 200)).unwrap();
            storage.files().append(&format!("f{}", turn % 2), &noise(turn, 100)).unwrap();
            storage.log().append(&turn).unwrap();
        }
        let before = Contents::read(&mut storage, &ALL).unwrap();
        for frame in 0.. {
            let sim = sim.fork();
            sim.misread_bit(frame, ((frame * 2_654_435_761) >> 9) as u32);
            let mut storage: Storage<_, _> = Storage::new(quick_flash(&sim, config), layout);
            let _ = (
                storage.kv().set("new", &[1u8; 32]),
                storage.files().replace("new", b"1"),
                storage.log().append(&9u8),
            );
            if sim.stats().passing_faults == 0 {
                assert!(frame > 1_000);
                break;
            }
            let mut found = Contents::read(&mut store(&sim, config, layout), &ALL).unwrap();
            found.keys.remove("new");
            found.files.remove("/new");
            found.log.truncate(7);
            assert!(found == before, "frame {frame}");
        }
    }
}

#[test]
fn an_image_for_the_other_page_mode_is_refused_by_name() {
    type Fill = fn(&mut dataflash_tests::Store<'_>);
    let (rings, both) =
        (Layout::new().kv_blocks(8).log_blocks(16, WhenFull::Overwrite), Layout::new().kv_blocks(4));
    let images: [(Layout, Fill); 6] = [
        (both, |storage| storage.mount().unwrap()),
        (Layout::new(), |storage| storage.mount().unwrap()),
        (rings, |storage| storage.kv().set("serial", "WS-0001").unwrap()),
        (rings, |storage| storage.kv().set_raw("certificate", &noise(1, 3_000)).unwrap()),
        (rings, |storage| _ = storage.log().append(&1u8).unwrap()),
        (rings, |storage| _ = storage.log().append_all((0..20_000u32).map(|n| (n, n))).unwrap()),
    ];
    for (number, (layout, fill)) in images.into_iter().enumerate() {
        for binary in [false, true] {
            let (config, new) = (Config::new().sectors(0..1), || {
                Sim::new(dataflash_sim::Config::new(Model::At45db161e).binary_pages(binary))
            });
            let (factory, sim) = (new(), new());
            let mut storage = store(&factory, config, layout);
            fill(&mut storage);
            let mut image = vec![0xFF; storage.flash().capacity()];
            storage.flash().read(0, &mut image).unwrap();
            sim.poke(0, &image);
            assert_eq!(store(&sim.fork(), config, layout).mount(), Ok(()));

            Chip::new(bus(&sim), Any).set_binary_pages(!binary).unwrap();
            let refusal =
                Err(Error::Flash(dataflash_core::Error::WrongPageSize { found: sim.page_size() as u16 }));
            assert_eq!(
                (store(&sim, config, layout).mount(), sim.stats().operations),
                (refusal, 0),
                "image {number}"
            );
        }
    }
}

#[test]
fn other_data_in_any_page_keeps_a_volume_from_being_formatted() {
    for page in [3, 801, 3_900] {
        let sim = chip(Model::At45db161e);
        sim.poke(page * 528, b"calibration");
        let mut storage =
            store(&sim, Config::new(), Layout::new().kv_blocks(4).log_blocks(4, WhenFull::Refuse));
        assert!(matches!(storage.kv().set("key", &0), Err(Error::Unreadable(_))), "page {page}");
        assert_eq!(sim.stats().operations, 0);
    }
}

#[test]
fn other_data_where_a_format_would_start_is_not_taken_for_a_torn_one() {
    for layout in [Layout::new(), Layout::new().kv_blocks(488)] {
        let sim = chip(Model::At45db161e);
        sim.poke(0, b"serial 12345");
        assert!(matches!(store(&sim, Config::new(), layout).mount(), Err(Error::Unreadable(_))));
        assert_eq!(sim.stats().operations, 0);
    }
}

#[test]
fn a_store_that_was_programmed_as_one_run_in_the_other_page_mode_is_refused() {
    let (source, layout) = (chip(Model::At45db161e), Layout::new().kv_blocks(488));
    let mut storage = store(&source, Config::new(), layout);
    (0..40).for_each(|n| storage.kv().set_raw(&format!("k{n}"), &[n; 300]).unwrap());
    let sim = Sim::new(dataflash_sim::Config::new(Model::At45db161e).binary_pages(true));
    sim.poke(0, &source.image()[..20 * 4224]);
    let refusal = dataflash_core::Error::WrongPageSize { found: 512 };
    assert_eq!(store(&sim, Config::new(), layout).mount(), Err(refusal.into()));
}

#[test]
fn numbers_in_a_wiped_newest_page_are_not_given_out_again_if_anything_shows_the_loss() {
    let (sim, layout) = (chip(Model::At45db161e), Layout::new().log_blocks(3, WhenFull::Overwrite));
    let (mut storage, mut told) = (store(&sim, Config::new(), layout), 0);
    for number in 0..900 {
        let record = noise(number, 11);
        storage.log().append_raw(&record).unwrap();
        if number < 700 || !sim.image().windows(11).any(|window| window == record) {
            continue;
        }
        let (sim, page) = (sim.fork(), dataflash_tests::find(&sim, &record[3..]) / 528);
        sim.poke(page * 528, &[0xFF; 528]);
        let mut storage = store(&sim, Config::new(), layout);
        if storage.log().rolled_back().unwrap() {
            told += 1;
            let next = storage.log().append(&0u8).unwrap();
            assert!(next > number && storage.log().read(&mut Cursor::at(next)) == Ok(Some((next, 0u8))));
        }
    }
    assert!(told > 170, "{told}");
}
