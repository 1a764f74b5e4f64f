//! The record log as users call it.

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Cursor, Error, Layout, Raw, WhenFull};
use dataflash_tests::{D_AND_E, Store, StoreError, chip, find, flip, noise, store};

fn boot<'a>(sim: &'a Sim<'_>, when_full: WhenFull) -> Store<'a> {
    store(sim, Config::new(), Layout::new().log_blocks(4, when_full))
}

/// The sequence numbers from `cursor` on, and the errors between them.
fn numbers(storage: &mut Store<'_>, mut cursor: Cursor) -> Vec<Result<u64, StoreError>> {
    let next = || {
        storage
            .log()
            .read_raw(&mut cursor, &mut [0; 4096])
            .map(|found| found.map(|(number, _)| number))
            .transpose()
    };
    std::iter::from_fn(next).collect()
}

fn all(range: std::ops::Range<u64>) -> Vec<Result<u64, StoreError>> {
    range.map(Ok).collect()
}

#[test]
fn records_are_read_from_the_oldest_or_from_a_number() {
    for model in D_AND_E {
        let sim = chip(model);
        let mut storage = boot(&sim, WhenFull::Refuse);
        assert_eq!(storage.log().append_all((0..600u32).map(|n| (n, 0.5f32))), Ok(0..600));
        assert_eq!(storage.log().append("text"), Ok(600));
        let mut storage = boot(&sim, WhenFull::Refuse);
        for number in [0, 1, 310, 599] {
            assert_eq!(
                storage.log().read(&mut Cursor::at(number)),
                Ok(Some((number, (number as u32, 0.5f32))))
            );
        }
        let mut cursor = Cursor::at(600);
        assert_eq!(
            storage.log().read_raw(&mut cursor, &mut [0; 2]),
            Err(Error::BufferTooSmall { needed: 5 })
        );
        assert_eq!(storage.log().read_with(&mut cursor, &mut [0; 5]), Ok(Some((600, "text"))));
        assert_eq!(storage.log().read::<u8>(&mut cursor), Ok(None));
        storage.log().append(&1u16).unwrap();
        assert_eq!(storage.log().read::<(u8, u8)>(&mut cursor), Err(Error::Decode));
        assert_eq!(cursor.sequence(), 602);

        storage.log().discard_before(450).unwrap();
        assert_eq!(numbers(&mut boot(&sim, WhenFull::Refuse), Cursor::oldest()), all(450..602));
        assert_eq!(storage.log().append_raw(&[0; 4096]), Err(Error::TooLarge { max: 4095 }));
    }
}

#[test]
fn an_overwriting_log_keeps_the_newest_and_a_slow_reader_skips_ahead() {
    let sim = chip(Model::At45db161e);
    let (mut storage, mut cursor) = (boot(&sim, WhenFull::Overwrite), Cursor::oldest());
    storage.log().append(&0u32).unwrap();
    storage.log().read::<u32>(&mut cursor).unwrap();
    // Past the 16 bits of a number that a record stores.
    storage.log().append_all(1..70_000u32).unwrap();
    let kept = numbers(&mut storage, cursor);
    assert!(kept.len() > 2 * 4190 / 11 - 2);
    assert_eq!(kept, all(70_000 - kept.len() as u64..70_000));
    assert_eq!(
        boot(&sim, WhenFull::Overwrite).log().read(&mut Cursor::at(69_999)),
        Ok(Some((69_999, 69_999u32)))
    );
}

#[test]
fn a_refusing_log_loses_nothing_and_discards_when_full() {
    for model in D_AND_E {
        let sim = chip(model);
        let mut storage = boot(&sim, WhenFull::Refuse);
        assert_eq!(storage.log().append_all(std::iter::repeat(Raw(&[]))), Err(Error::Full));
        let end = storage.log().next_sequence().unwrap();
        assert!(storage.log().free_space().unwrap() < 8);
        for mark in 1..4 {
            storage.log().discard_before(mark).unwrap();
            storage = boot(&sim, WhenFull::Refuse);
            assert_eq!(
                (storage.log().append(&0), numbers(&mut storage, Cursor::oldest())),
                (Err(Error::Full), all(mark..end))
            );
        }
        storage.log().discard_before(u64::MAX).unwrap();
        assert_eq!(storage.log().append(&0), Ok(end));
        assert_eq!(numbers(&mut boot(&sim, WhenFull::Refuse), Cursor::oldest()), all(end..end + 1));
    }
}

#[test]
fn a_flipped_bit_costs_its_own_record_and_is_reported() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, WhenFull::Refuse);
    (0..5).for_each(|number| assert_eq!(storage.log().append_raw(&noise(number, 12)), Ok(number)));
    let start = find(&sim, &noise(2, 12)) - 4;
    for (byte, bit) in (0..20).flat_map(|byte| (0..8).map(move |bit| (byte, 1 << bit))) {
        let sim = sim.fork();
        flip(&sim, start + byte, bit);
        let mut storage = boot(&sim, WhenFull::Refuse);
        assert_eq!(
            numbers(&mut storage, Cursor::oldest()),
            [Ok(0), Ok(1), Err(Error::Damaged), Ok(3), Ok(4)]
        );
        assert_eq!(numbers(&mut storage, Cursor::at(3)), all(3..5));
    }
}

#[test]
fn the_number_of_a_damaged_last_record_is_not_used_again() {
    let sim = chip(Model::At45db161e);
    boot(&sim, WhenFull::Refuse).log().append_all([b"FIRST ONE", b"OTHER ONE"]).unwrap();
    flip(&sim, find(&sim, b"OTHER ONE"), 1);
    let mut storage = boot(&sim, WhenFull::Refuse);
    assert_eq!(storage.log().rolled_back(), Ok(true));
    assert!(storage.log().append(&0).unwrap() > 1);
}

#[test]
fn nor_once_its_remains_are_gone_and_the_power_fails() {
    // The commit before it ends within a page, just short of the page's end, at it, and at the block's.
    for (model, len) in D_AND_E.into_iter().flat_map(|model| [9, 517, 520, 3_688].map(|len| (model, len))) {
        let sim = chip(model);
        boot(&sim, WhenFull::Refuse).log().append_raw(&noise(0, len)).unwrap();
        assert_eq!(boot(&sim, WhenFull::Refuse).log().append_all([b"FIRST ONE", b"OTHER ONE"]), Ok(1..3));
        flip(&sim, find(&sim, b"OTHER ONE"), 1);
        let survives = |operation, maintains| {
            let sim = sim.fork();
            sim.cut_power(Cut::InOperation(operation), Tear::Blank);
            let mut storage = boot(&sim, WhenFull::Refuse);
            if maintains {
                while storage.maintain() == Ok(true) {}
            } else {
                _ = storage.log().append(&0);
            }
            let survived = sim.is_powered();
            sim.cancel_cut();
            sim.power_on();
            let mut storage = boot(&sim, WhenFull::Refuse);
            let number = storage.log().append(&0).unwrap();
            let found = numbers(&mut storage, Cursor::oldest());
            assert!(number > 2 && found[0] == Ok(0) && found.last() == Some(&Ok(number)), "{found:?}");
            assert!(found.iter().all(Result::is_ok), "{found:?}");
            sim.assert_clean();
            survived
        };
        for maintains in [false, true] {
            assert!((0..).find(|&operation| survives(operation, maintains)) > Some(3));
        }
    }
}

#[test]
fn a_damaged_block_header_costs_no_record() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, WhenFull::Refuse);
    (0..100).for_each(|number| assert_eq!(storage.log().append_raw(&noise(number, 100)), Ok(number)));
    storage.log().discard_before(3).unwrap();
    for block in 484..487 {
        let sim = sim.fork();
        flip(&sim, block * 4224 + 15, 3);
        assert_eq!(boot(&sim, WhenFull::Refuse).log().append(&0), Ok(100));
        assert_eq!(numbers(&mut boot(&sim, WhenFull::Refuse), Cursor::oldest()), all(3..101));
    }
}

#[test]
fn mounting_reads_a_small_part_of_the_log() {
    let (sim, layout) = (chip(Model::At45db161e), Layout::new().log_blocks(400, WhenFull::Overwrite));
    store(&sim, Config::new(), layout).log().append_all((0..2_000).map(|_| Raw(&[1; 1000]))).unwrap();
    let before = sim.stats().bus_bytes;
    assert_eq!(store(&sim, Config::new(), layout).log().next_sequence(), Ok(2_000));
    assert!(sim.stats().bus_bytes - before < 400 * 4224 / 40);
}

#[test]
fn appends_stay_readable_after_many_cuts_have_skipped_numbers() {
    let sim = chip(Model::At45db161e);
    boot(&sim, WhenFull::Overwrite).log().append(&0).unwrap();
    for _ in 0..40 {
        let cut_at = |operation| {
            let sim = sim.fork();
            sim.cut_power(Cut::InOperation(operation), Tear::Blank);
            boot(&sim, WhenFull::Overwrite).log().append_raw(&[0; 4000]).is_err()
        };
        let last = (0..).take_while(|&operation| cut_at(operation)).last().unwrap();
        sim.cut_power(Cut::InOperation(last), Tear::Blank);
        boot(&sim, WhenFull::Overwrite).log().append_raw(&[0; 4000]).unwrap_err();
        sim.power_on();
    }
    let number = boot(&sim, WhenFull::Overwrite).log().append(&1).unwrap();
    assert!(number > 3 * 4224);
    assert_eq!(numbers(&mut boot(&sim, WhenFull::Overwrite), Cursor::oldest()), [Ok(0), Ok(number)]);
}

#[test]
fn no_misread_bit_of_a_records_header_is_believed() {
    let (config, layout) = (Config::new().sectors(0..1), Layout::new().log_blocks(3, WhenFull::Refuse));
    let read_all = |storage: &mut dataflash_tests::Store<'_>| {
        let mut cursor = Cursor::oldest();
        std::iter::from_fn(|| storage.log().read::<u8>(&mut cursor).unwrap()).collect::<Vec<_>>()
    };
    let sim = chip(Model::At45db041e);
    let mut storage = store(&sim, config, layout);
    storage.log().append_all([10u8, 11, 12]).unwrap();
    storage.log().discard_before(1).unwrap();
    storage.log().append(&13u8).unwrap();
    for bit in 0..32 {
        for frame in 0.. {
            let sim = sim.fork();
            let mut storage = store(&sim, config, layout);
            storage.flash().mount().unwrap();
            sim.misread_bit(frame, bit);
            assert_eq!(read_all(&mut storage), [(1, 11), (2, 12), (3, 13)], "bit {bit} of frame {frame}");
            assert_eq!(storage.log().next_sequence(), Ok(4), "bit {bit} of frame {frame}");
            if sim.stats().passing_faults == 0 {
                assert!(frame > 50);
                break;
            }
        }
    }
}

#[test]
fn a_torn_record_whose_tag_and_crc_lack_the_same_bit_does_not_turn_the_numbers_back() {
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim, WhenFull::Refuse);
    storage.log().append_all([[0u8; 4]; 12]).unwrap();
    storage.log().append_raw(b"the last one").unwrap();
    let body = find(&sim, b"the last one");
    [body - 2, body + 12 + 2].into_iter().for_each(|at| flip(&sim, at, 8));
    let mut storage = boot(&sim, WhenFull::Refuse);
    let number = storage.log().append_raw(b"next").unwrap();
    assert!(number > 12);
    assert_eq!(numbers(&mut storage, Cursor::at(10)), [Ok(10), Ok(11), Ok(number)]);
}

#[test]
fn newest_counts_records_and_not_numbers_and_takes_no_longer_in_a_longer_log() {
    let mut times = vec![];
    for (model, blocks) in [(Model::At45db161d, 4), (Model::At45db161e, 4), (Model::At45db161e, 40)] {
        let sim = chip(model);
        let boot = || store(&sim, Config::new(), Layout::new().log_blocks(blocks, WhenFull::Overwrite));
        assert_eq!(numbers(&mut boot(), boot().log().newest(3).unwrap()), []);
        // Each cut leaves a gap in the numbers.
        for round in 0..5 * u64::from(blocks) {
            boot().log().append_all((0..10).map(|_| Raw(&[7; 90]))).unwrap();
            let mut storage = boot();
            storage.log().append(&1u8).unwrap();
            sim.cut_power(Cut::InOperation(0), Tear::ALL[round as usize % 4]);
            storage.log().append(&[2u8; 30]).unwrap_err();
            sim.power_on();
        }
        let mut storage = boot();
        for discards in [false, true] {
            let mut all = numbers(&mut storage, Cursor::oldest());
            if discards {
                all = all.split_off(all.len() - 12);
                storage.log().discard_before(all[0].unwrap()).unwrap();
            }
            for count in (0..60).chain([u32::MAX]) {
                let (start, cursor) = (sim.now(), storage.log().newest(count).unwrap());
                times.extend((count == 50 && !discards).then(|| sim.now() - start));
                assert_eq!(numbers(&mut storage, cursor), all[all.len().saturating_sub(count as usize)..]);
            }
        }
    }
    assert!(times[2] < 2 * times[1], "{times:?}");
}

/// The torn erase of the next block reads differently at each boot, and so does the gap in the numbers.
#[test]
fn a_saved_end_of_the_log_misses_no_record_of_a_later_boot() {
    let base = chip(Model::At45db161e);
    let mut storage = boot(&base, WhenFull::Overwrite);
    (0..9).for_each(|_| _ = storage.log().append_raw(&[7; 3_000]).unwrap());
    for operation in 0..4 {
        let sim = base.fork();
        sim.cut_power(Cut::InOperation(operation), Tear::Unstable);
        boot(&sim, WhenFull::Overwrite).log().append_raw(&[7; 3_000]).unwrap_err();
        sim.power_on();
        for _ in 0..3 {
            assert_eq!(boot(&sim, WhenFull::Overwrite).log().newest(0).unwrap().sequence(), 9);
        }
        let mut storage = boot(&sim, WhenFull::Overwrite);
        let next = storage.log().append(&1u8).unwrap();
        assert_eq!(numbers(&mut storage, Cursor::at(9)), [Ok(next)], "operation {operation}");
    }
}
