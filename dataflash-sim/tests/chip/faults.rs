//! Failing cells and a failing bus.

use crate::host::*;
use dataflash_sim::{BusError, Config, Cut, Model, Sim, Tear};
use embedded_hal::spi::{Operation, SpiDevice};
use std::collections::BTreeSet;

/// Erases page 0 and programs it with `byte`. Returns whether each failed, which EPE must match.
fn cycle(sim: &Sim, byte: u8) -> [bool; 2] {
    sim.send(&at(0x84, 0, 0), &[byte; PAGE]);
    [(0x81, BLANK), (0x88, [byte; PAGE])].map(|(opcode, wanted)| {
        sim.run(&at(opcode, 0, 0), &[]);
        let failed = sim.read_page(0) != wanted;
        assert_eq!(sim.status()[1] & 0x20 != 0, failed);
        failed
    })
}

#[test]
fn a_stuck_bit_fails_only_when_it_has_the_wrong_value() {
    let sim = e161();
    sim.stick_bit(0, 527, 7, true);
    assert_eq!([cycle(&sim, 0x80), cycle(&sim, 0)], [[false; 2], [false, true]]);
    assert_eq!(sim.read_page(0)[527], 0x80);
    sim.stick_bit(0, 527, 7, false);
    assert_eq!(cycle(&sim, 0), [true, false]);
}

#[test]
fn erases_and_programs_fail_separately() {
    let sim = e161();
    sim.fail_erases(0);
    assert_eq!(cycle(&sim, 0), [true, false]);
    assert_eq!(sim.age(0), 1);
    let sim = e161();
    sim.fail_programs(0);
    assert_eq!(cycle(&sim, 0xFE), [false, true]);
}

#[test]
fn a_page_wears_out_just_beyond_its_endurance() {
    let sim = Sim::new(Config::new(Model::At45db161e).endurance(2));
    assert_eq!([0; 3].map(|byte| cycle(&sim, byte)), [[false; 2], [false; 2], [true; 2]]);
}

#[test]
fn a_failed_frame_delivers_any_prefix() {
    let sim = e161();
    let mut delivered = BTreeSet::new();
    for _ in 0..60 {
        sim.fail_frame(1);
        sim.send(&at(0x84, 0, 0), &[0; 3]);
        assert_eq!(sim.spi().write(&[0x84, 0, 0, 0, 1, 1, 1]), Err(BusError::Injected));
        delivered.insert(sim.ask(&at(0xD1, 0, 0), 3));
    }
    assert_eq!(Vec::from_iter(delivered), [[0, 0, 0], [1, 0, 0], [1, 1, 0], [1, 1, 1]]);
    sim.assert_clean();
}

#[test]
fn dropped_frames_and_a_disconnected_bus_never_reach_the_chip() {
    let sim = e161();
    sim.drop_frame(0);
    sim.send(&at(0x81, 0, 0), &[]);
    sim.disconnect(Some(0));
    sim.send(&at(0x81, 0, 0), &[]);
    assert_eq!(sim.status(), [0, 0]);
    sim.disconnect(None);
    sim.drop_frame(1);
    assert_eq!([sim.status(), sim.status()], [[0xAC, 0x88], [0xFF; 2]]);
    assert_eq!(sim.stats().erases, 0);
}

#[test]
fn status_polls_suffer_faults_and_cuts_too() {
    let sim = e161();
    let poll = || sim.spi().transaction(&mut [Operation::Write(&[0xD7]), Operation::Read(&mut [0; 2])]);
    sim.fail_frame(0);
    assert_eq!(poll(), Err(BusError::Injected));
    sim.cut_power(Cut::AfterBytes(5), Tear::Blank);
    assert_eq!([poll(), poll()], [Ok(()), Err(BusError::PowerOff)]);
}

#[test]
fn random_traffic_is_survived_and_repeats_with_its_seed() {
    let run = |model, seed| {
        let sim = Sim::new(Config::new(model).seed(seed).rewrite_limit(50).endurance(3));
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut answers = Vec::new();
        for _ in 0..20_000 {
            let mut frame = vec![0; if rng.bool() { rng.usize(..9) } else { rng.usize(..1200) }];
            rng.fill(&mut frame);
            if rng.u8(..50) == 0 {
                sim.cut_power(Cut::AfterBytes(rng.u64(..2000)), Tear::ALL[rng.usize(..4)]);
            }
            if sim.spi().transfer_in_place(&mut frame).is_err() {
                sim.boot();
            }
            sim.advance(us(rng.u64(..4000)));
            answers.extend(frame.last().copied());
        }
        assert!(sim.stats().operations > 0);
        (answers, sim.stats(), sim.now())
    };
    for (seed, &model) in (0..).zip(Model::ALL) {
        assert!(run(model, seed) == run(model, seed), "{model:?}");
    }
}
