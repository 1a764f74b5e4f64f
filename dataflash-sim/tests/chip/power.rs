//! Power cuts, resets and each way that cells tear.

use crate::host::*;
use dataflash_sim::{Breach, BusError, Config, Cut, Model, Sim, Tear};
use embedded_hal::{digital::OutputPin, spi::SpiDevice};
use std::collections::BTreeSet;

const OLD: [u8; PAGE] = [0x0F; PAGE];
const NEW: [u8; PAGE] = [0x33; PAGE];

/// Page 1 is blank and pages 0, 2 and 3 hold `OLD`. Buffer 1 holds `NEW`.
fn prepared(seed: u64) -> Sim<'static> {
    let sim = Sim::new(Config::new(Model::At45db161e).seed(seed));
    sim.poke(0, &[OLD, BLANK, OLD, OLD].concat());
    sim.send(&at(0x84, 0, 0), &NEW);
    sim
}

fn cut_in(sim: &Sim, header: [u8; 4], data: &[u8], tear: Tear) {
    sim.cut_power(Cut::InOperation(0), tear);
    sim.send(&header, data);
    assert_eq!(sim.spi().write(&[0xD7]), Err(BusError::PowerOff));
    sim.boot();
}

fn torn(seed: u64, opcode: u8, page: u32, tear: Tear) -> Sim<'static> {
    let sim = prepared(seed);
    cut_in(&sim, at(opcode, page, 0), &[], tear);
    sim
}

fn bits_apart(a: &[u8], b: &[u8]) -> u32 {
    a.iter().zip(b).map(|(a, b)| (a ^ b).count_ones()).sum()
}

fn keeps_ones(page: &[u8], of: u8) -> bool {
    page.iter().all(|byte| byte & of == of)
}

#[test]
fn blank_and_finished_tears_read_as_named() {
    for (opcode, page, finished) in [(0x88, 1, NEW), (0x81, 2, BLANK), (0x83, 2, NEW), (0x58, 2, OLD)] {
        assert_eq!(torn(0, opcode, page, Tear::Blank).read_page(page), BLANK);
        assert_eq!(torn(0, opcode, page, Tear::Finished).read_page(page), finished);
    }
}

#[test]
fn partial_tears_are_fixed_and_range_from_nearly_old_to_nearly_new() {
    let mut progress = BTreeSet::new();
    for seed in 0..24 {
        let sim = torn(seed, 0x88, 1, Tear::Partial);
        let page = sim.read_page(1);
        assert_eq!(sim.read_page(1), page);
        assert!(keeps_ones(&page, 0x33));
        progress.insert(bits_apart(&page, &BLANK));
    }
    for range in [1..4, 500..1600, 2109..2112] {
        assert!(progress.range(range).next().is_some(), "{progress:?}");
    }
}

#[test]
fn a_program_with_erase_is_cut_in_either_phase() {
    let phases: BTreeSet<_> = (0..16)
        .map(|seed| torn(seed, 0x83, 2, Tear::Partial).read_page(2))
        .map(|page| (keeps_ones(&page, 0x0F), keeps_ones(&page, 0x33)))
        .collect();
    assert!(phases.contains(&(true, false)) && phases.contains(&(false, true)));
    assert!(!phases.contains(&(false, false)));
}

#[test]
fn an_unstable_page_reads_and_transfers_three_ways_until_erased() {
    for (opcode, page, before, after) in [(0x88, 1, BLANK, NEW), (0x81, 2, OLD, BLANK)] {
        let sim = torn(0, opcode, page, Tear::Unstable);
        let mut seen = [0; 3];
        for _ in 0..150 {
            sim.run(&at(0x53, page, 0), &[]);
            for view in [sim.read_page(page), sim.ask(&at(0xD1, 0, 0), PAGE)] {
                seen[[before, after].iter().position(|known| *known == *view).unwrap_or(2)] += 1;
            }
        }
        assert!(seen.iter().all(|count| (70..130).contains(count)), "{seen:?}");
        sim.run(&at(0x81, page, 0), &[]);
        assert!((0..20).all(|_| sim.read_page(page) == BLANK));
    }
}

#[test]
fn torn_cells_are_unfit_to_program_until_an_erase_completes() {
    for tear in Tear::ALL {
        for (opcode, page) in [(0x81, 1), (0x88, 1), (0x81, 2), (0x83, 2)] {
            let sim = torn(0, opcode, page, tear);
            assert_eq!([sim.read_page(0), sim.read_page(3)], [OLD; 2]);
            // An 83h that got through its erase has restarted the age.
            let erased =
                opcode == 0x83 && (matches!(tear, Tear::Blank | Tear::Finished) || sim.age(page) == 1);
            assert_eq!(sim.age(page), if opcode == 0x83 && !erased { 2 } else { 1 });
            sim.run(&at(0x88, page, 0), &[]);
            assert_eq!(sim.verdict(), [Breach::NotErased { page, byte: 0 }]);
            sim.run(&at(0x81, page, 0), &[]);
            sim.run(&at(0x88, page, 0), &[]);
            sim.assert_clean();
        }
    }
}

#[test]
fn torn_byte_programs_spoil_only_their_own_bytes() {
    for tear in Tear::ALL {
        let sim = e161();
        cut_in(&sim, at(0x02, 0, 10), &[0; 4], tear);
        cut_in(&sim, at(0x02, 0, 18), &[0; 4], tear);
        sim.run(&at(0x02, 0, 14), b"safe");
        sim.assert_clean();
        assert!((0..20).all(|_| &sim.read_page(0)[14..18] == b"safe"));
        sim.run(&at(0x02, 0, 9), &[0; 2]);
        assert_eq!(sim.verdict(), [Breach::NotErased { page: 0, byte: 10 }]);
    }
}

#[test]
fn the_oldest_of_too_many_unstable_pages_settles_but_stays_torn() {
    let sim = e161();
    sim.load(&vec![0; sim.capacity()]).unwrap();
    for page in 0..257 {
        cut_in(&sim, at(0x81, page, 0), &[], Tear::Unstable);
    }
    let versions = |page| (0..30).map(|_| sim.read_page(page)).collect::<BTreeSet<_>>().len();
    assert_eq!([0, 1, 256].map(|page| versions(page) > 1), [false, true, true]);
    sim.run(&at(0x88, 0, 0), &[]);
    assert_eq!(sim.breach_count(), 1);
}

#[test]
fn a_cut_at_any_byte_stops_the_frame_and_tears_the_running_operation() {
    let base = prepared(0);
    for bytes in 0..=7 {
        let sim = base.fork();
        sim.cut_power(Cut::AfterBytes(bytes), Tear::Blank);
        let outcome =
            sim.spi().write(&at(0x83, 2, 0)).and_then(|()| sim.spi().write_wide(&[0xD7], 1, &[0; 2]));
        assert_eq!((outcome.is_ok(), sim.is_powered()), (bytes == 7, bytes == 7));
        assert_eq!(sim.stats().bus_bytes - base.stats().bus_bytes, bytes);
        sim.boot();
        let expected = match bytes {
            0..4 => OLD,
            4..7 => BLANK,
            _ => NEW,
        };
        assert_eq!(sim.read_page(2), expected);
        assert_ne!(sim.ask(&at(0xD1, 0, 0), PAGE), NEW);
    }
    assert_eq!(base.read_page(2), OLD);
}

#[test]
fn a_cut_counts_array_operations_from_now_and_can_be_cancelled() {
    let sim = e161();
    sim.run(&at(0x81, 0, 0), &[]);
    sim.cut_power(Cut::InOperation(0), Tear::Blank);
    sim.cancel_cut();
    sim.run(&at(0x81, 0, 0), &[]);
    sim.cut_power(Cut::InOperation(1), Tear::Blank);
    sim.run(&at(0x83, 0, 0), &[]);
    sim.run(&at(0x53, 0, 0), &[]);
    sim.send(&at(0x81, 0, 0), &[]);
    assert!(!sim.is_powered());
}

#[test]
fn cuts_and_resets_tear_running_and_suspended_operations() {
    let stops: [fn(&Sim); 3] = [
        |sim| {
            sim.cut_power(Cut::Now, Tear::Finished);
            sim.boot();
        },
        |sim| _ = sim.run(&[0xF0, 0, 0, 0], &[]),
        |sim| {
            sim.reset_pin().set_low().unwrap();
            sim.advance(us(10));
            sim.reset_pin().set_high().unwrap();
            sim.advance(us(1));
        },
    ];
    for stop in stops {
        for suspend in [false, true] {
            let sim = e161();
            sim.send(&at(0x50, 0, 0), &[]);
            if suspend {
                sim.run(&[0xB0], &[]);
            }
            stop(&sim);
            assert_eq!(sim.status(), [0xAC, 0x88]);
            sim.run(&at(0x88, 8, 0), &[]);
            sim.run(&at(0x88, 7, 0), &[]);
            assert_eq!(sim.verdict(), [Breach::NotErased { page: 7, byte: 0 }]);
        }
    }
}
