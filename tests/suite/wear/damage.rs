//! Damage to the journal, and the fuzz targets on seeded input.

use dataflash_core::{Config, Error};
use dataflash_sim::{Model, Sim};
use dataflash_tests::damage::{JournalTarget, RecordTarget};
use dataflash_tests::flash_model::{Call, FlashModel};
use dataflash_tests::{chip, flash, flip, mounted, noise};

const CONFIG: Config = Config::new().sectors(12..16);
const RING: usize = 32;

fn ring_page(index: usize) -> usize {
    (4095 - index % RING) * 528
}

/// A chip after each of a series of calls, most of which move a block and then write to it.
fn history(mut visit: impl FnMut(&Sim<'_>, &FlashModel)) {
    let sim = chip(Model::At45db161e);
    let mut model = FlashModel::preload(&sim, CONFIG);
    let mut flash = mounted(&sim, CONFIG);
    for round in 0..16 {
        let call = if round % 3 == 0 {
            model.erase(round + 20)
        } else {
            Call::WriteBytes(round * 4224, noise(round.into(), 9))
        };
        model.run(&mut flash, &call).unwrap();
        visit(&sim, &model);
    }
    assert_eq!(flash.health().unwrap().journal_wear, 2, "the journal has wrapped");
}

/// A label holds the sequence number and its complement, so the same bit in both keeps the label valid.
#[test]
fn a_bad_page_whose_label_is_far_ahead_loses_no_data() {
    history(|sim, model| {
        let image = sim.image();
        for index in (0..RING).filter(|&index| image[ring_page(index)..].starts_with(b"DFJ")) {
            let sim = sim.fork();
            [6, 10].into_iter().for_each(|byte| flip(&sim, ring_page(index) + byte, 0x40));
            model.check_cold(&sim, CONFIG);
        }
    });
}

#[test]
fn the_loss_of_any_one_journal_page_loses_no_data() {
    history(|sim, model| {
        for index in 0..RING {
            for loss in [vec![0xFF; 528], vec![0; 528], noise(1, 528), vec![]] {
                let (sim, mut model) = (sim.fork(), model.clone());
                if loss.is_empty() {
                    flip(&sim, ring_page(index) + 200, 4)
                } else {
                    sim.poke(ring_page(index), &loss)
                }
                let mut flash = mounted(&sim, CONFIG);
                model.run(&mut flash, &Call::WriteBytes(50 * 4224, vec![1])).unwrap();
                model.check_cold(&sim, CONFIG);
            }
        }
    });
}

#[test]
fn worse_damage_gives_the_right_map_or_an_error_and_writes_nothing() {
    let (mut refused, mut survived) = (0, 0);
    history(|sim, model| {
        for (first, count, fill) in (0..RING)
            .flat_map(|first| [(first, 2, 0), (first, 3, 0), (first, 3, 0xFF), (first, 8, 0), (first, 24, 0)])
        {
            // On the first lap, the last page alone tells wiped records from unwritten ones.
            if fill == 0xFF && first + count >= RING {
                continue;
            }
            let sim = sim.fork();
            (first..first + count).for_each(|index| sim.poke(ring_page(index), &[fill; 528]));
            let (mut flash, before) = (flash(&sim, CONFIG), sim.stats().operations);
            match flash.mount() {
                Ok(()) => {
                    model.check(&mut flash);
                    survived += 1;
                }
                Err(error) => {
                    assert_eq!(
                        (error, flash.erase(0, 4224)),
                        (Error::JournalDamaged, Err(Error::JournalDamaged))
                    );
                    refused += 1;
                }
            }
            assert_eq!(sim.stats().operations, before);
        }
    });
    assert!(refused > 100 && survived > 100, "{refused} refused, {survived} survived");
}

#[test]
fn foreign_data_in_the_journals_place_is_refused_until_a_format() {
    let sim = chip(Model::At45db161d);
    sim.poke(ring_page(0), b"serial number 42");
    let mut flash = flash(&sim, Config::new());
    assert_eq!(flash.mount(), Err(Error::JournalDamaged));
    flash.format().unwrap();
    flash.write(0, &[0; 528]).unwrap();
}

#[test]
fn a_newer_journal_is_refused() {
    let sim = chip(Model::At45db161e);
    mounted(&sim, CONFIG).erase(0, 4224).unwrap();
    let mut record = [0; 512];
    sim.peek(ring_page(1), &mut record);
    record[3] = 3;
    let crc = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(&record[..508]);
    record[508..].copy_from_slice(&crc.to_le_bytes());
    sim.poke(ring_page(1), &record);
    assert_eq!(flash(&sim, CONFIG).mount(), Err(Error::NewerFormat { version: 3 }));
}

#[test]
fn the_journal_reader_survives_seeded_damage() {
    let target = JournalTarget::default();
    let mounted = (0..2_000).filter(|&seed| target.run(&noise(seed, 4 + seed as usize % 60))).count();
    assert!((100..2_000).contains(&mounted), "{mounted}");
}

#[test]
fn the_record_reader_survives_seeded_damage() {
    let target = RecordTarget::default();
    let whole = target.run(&[]);
    let reads: Vec<_> = (0..1_000).map(|seed| target.run(&noise(seed, 4 + seed as usize % 40))).collect();
    assert!(reads.iter().any(|&good| good < whole) && reads.iter().sum::<usize>() > 500 * whole);
}
