//! Each kind of breach, and the counting behind the rewrite rule.

use crate::host::*;
use dataflash_sim::{Breach, Config, Model, Sim};
use embedded_hal::{digital::OutputPin, spi::SpiDevice};

#[test]
fn ages_count_each_page_erased_and_each_program_in_the_sector() {
    let sim = e161();
    for opcode in [0x50, 0x88, 0x83] {
        sim.run(&at(opcode, 0, 0), &[]);
    }
    sim.run(&at(0x02, 1, 0), &[0]);
    assert_eq!([0, 1, 8, 255, 256].map(|page| sim.age(page)), [2, 4, 12, 12, 0]);
    assert_eq!([sim.wear(0), sim.wear(1), sim.wear(8), sim.max_wear()], [2, 1, 0, 2]);
    sim.run(&[0xC7, 0x94, 0x80, 0x9A], &[]);
    assert_eq!((sim.oldest_age(), sim.peak_age()), (0, 12));
}

#[test]
fn a_page_is_reported_once_when_it_passes_the_limit() {
    let sim = Sim::new(Config::new(Model::At45db161e).rewrite_limit(300));
    let erase = |page| sim.run(&at(0x81, page, 0), &[]);
    for _ in 0..2 {
        sim.run(&at(0x7C, 256, 0), &[]);
        (257..512).chain([300; 45]).for_each(|page| _ = erase(page));
        sim.assert_clean();
        erase(257);
        erase(258);
        assert_eq!(sim.verdict(), [Breach::RewriteLimit { page: 256, limit: 300 }]);
    }
}

#[test]
fn the_default_limit_is_the_datasheets() {
    for (model, limit) in [(Model::At45db161d, 20_000), (Model::At45db161e, 50_000)] {
        let sim = chip(model);
        while sim.breach_count() == 0 {
            sim.send(&at(0x81, 0, 0), &[]);
            sim.advance(us(15_000));
        }
        assert_eq!((sim.oldest_age(), sim.breach_count()), (limit + 1, 255));
    }
}

#[test]
fn a_busy_chip_takes_only_status_id_and_its_free_buffer() {
    for model in [Model::At45db161d, Model::At45db161e, Model::At45dq161] {
        let sim = chip(model);
        sim.send(&at(0x82, 0, 0), &[1; PAGE]);
        sim.send(&at(0x87, 0, 0), &[2]);
        assert_eq!(sim.ask(&[0x9F], 1), [0x1F]);
        sim.send(&at(0x84, 0, 0), &[3]);
        sim.send(&at(0x81, 0, 0), &[]);
        assert_eq!(sim.verdict(), [Breach::BufferInUse { opcode: 0x84 }, Breach::Busy { opcode: 0x81 }]);
        let expected = if model == Model::At45db161e { (0xFF, 1) } else { (2, 0) };
        assert_eq!((sim.ask(&at(0xD3, 0, 0), 1)[0], sim.breach_count()), expected);
        sim.wait();
        assert_eq!(sim.read_page(0), [1; PAGE]);
    }
}

#[test]
fn a_register_write_allows_only_status() {
    let sim = e161();
    sim.send(&[0x3D, 0x2A, 0x7F, 0xCF], &[]);
    sim.status();
    sim.ask(&[0x9F], 1);
    assert_eq!(sim.verdict(), [Breach::Busy { opcode: 0x9F }]);
}

#[test]
fn programming_unerased_bytes_is_reported_and_only_clears_bits() {
    let sim = e161();
    sim.run(&at(0x02, 5, 9), &[0x0F]);
    sim.run(&at(0x02, 5, 10), &[0]);
    sim.assert_clean();
    sim.run(&at(0x02, 5, 8), &[0xFF, 0x3C]);
    assert_eq!(sim.read_page(5)[9], 0x0C);
    sim.run(&at(0x88, 5, 0), &[]);
    assert_eq!(sim.verdict(), [Breach::NotErased { page: 5, byte: 9 }; 2]);
}

#[test]
fn commands_that_a_part_lacks_are_reported() {
    for (model, opcodes) in [
        (Model::At45db161d, &[0x01, 0x02, 0x1B, 0x34, 0x79, 0xB0, 0xD0, 0xF0][..]),
        (Model::At45db161e, &[0x00, 0x24, 0x3B, 0x3D, 0x3F, 0x6B, 0xC7]),
        (Model::At45db021e, &[0x55, 0x87, 0x89, 0xB0]),
        (Model::At45dq161, &[0x57]),
    ] {
        let sim = chip(model);
        for &opcode in opcodes {
            sim.send(&[opcode, 0, 0, 0], &[0]);
            assert_eq!(sim.verdict(), [Breach::UnknownOpcode { opcode }]);
        }
    }
    let sim = chip(Model::At45dq161);
    sim.send(&at(0x58, 0, 0), &[0]);
    assert_eq!(sim.verdict(), [Breach::UnexpectedData { opcode: 0x58 }]);
}

#[test]
fn each_opcode_has_its_own_clock_limit() {
    for (model, opcode, mhz) in [
        (Model::At45db161d, 0x03, 33),
        (Model::At45db161d, 0xD7, 66),
        (Model::At45db161e, 0x01, 15),
        (Model::At45db161e, 0x1B, 104),
        (Model::At45dq161, 0x01, 10),
    ] {
        let max_hz = mhz * 1_000_000;
        let verdict = |hz| {
            let sim = Sim::new(Config::new(model).spi_hz(hz));
            sim.ask(&[opcode], 8);
            sim.verdict()
        };
        assert_eq!(verdict(max_hz), []);
        assert_eq!(verdict(max_hz + 1), [Breach::ClockTooFast { opcode, max_hz }]);
    }
}

#[test]
fn a_suspend_forbids_erases_its_sector_and_its_buffer() {
    let sim = e161();
    sim.send(&at(0x81, 0, 0), &[]);
    sim.run(&[0xB0], &[]);
    for (opcode, page) in [(0x81, 256), (0x83, 256), (0x88, 255), (0xB9, 0)] {
        sim.send(&at(opcode, page, 0), &[]);
        assert_eq!(sim.verdict(), [Breach::Suspended { opcode }]);
    }
    assert_ne!(sim.read_page(200), BLANK);
    assert_eq!(sim.verdict(), [Breach::Suspended { opcode: 0x03 }]);
    sim.send(&at(0x88, 256, 0), &[]);
    sim.run(&[0xB0], &[]);
    sim.send(&at(0x84, 0, 0), &[0]);
    sim.send(&at(0x89, 512, 0), &[]);
    assert_eq!(sim.verdict(), [Breach::BufferInUse { opcode: 0x84 }, Breach::Suspended { opcode: 0x89 }]);
}

#[test]
fn writes_must_wait_after_power_up() {
    let sim = e161();
    sim.power_cycle();
    sim.advance(us(2_990));
    sim.send(&at(0x81, 0, 0), &[]);
    sim.advance(us(10));
    sim.send(&at(0x81, 0, 0), &[]);
    assert_eq!(sim.verdict(), [Breach::WriteTooEarly { opcode: 0x81 }]);
    assert_eq!(sim.stats().erases, 1);
}

#[test]
fn a_byte_address_must_be_inside_the_page_unless_it_is_a_dummy() {
    let sim = e161();
    sim.run(&at(0x81, 0, 1023), &[]);
    sim.ask(&at(0x03, 0, 528), 1);
    assert_eq!(sim.verdict(), [Breach::ByteAddress { opcode: 0x03, byte: 528 }]);
}

#[test]
fn deep_power_down_allows_probes_and_needs_time_to_wake() {
    let sim = e161();
    sim.send(&[0xAB], &[]);
    sim.send(&[0xB9], &[]);
    assert_eq!([sim.status(), sim.ask(&[0x9F], 2)], [[0xFF; 2]; 2]);
    sim.send(&at(0x81, 0, 0), &[]);
    sim.send(&[0xAB], &[]);
    sim.advance(us(34));
    assert_eq!([sim.status(), sim.status()], [[0xFF; 2], [0xAC, 0x88]]);
    assert_eq!(sim.verdict(), [Breach::Asleep { opcode: 0x81 }, Breach::Waking { opcode: 0xD7 }]);
}

#[test]
fn any_pulse_ends_ultra_deep_power_down_which_loses_the_buffers() {
    for pulse in [&[][..], &[0x00], &[0xAB]] {
        let sim = e161();
        sim.send(&at(0x84, 0, 0), b"volatile");
        sim.send(&[0x79], &[]);
        sim.spi().write(pulse).unwrap();
        sim.advance(us(179));
        sim.status();
        assert_ne!(sim.ask(&at(0xD1, 0, 0), 8), b"volatile");
        assert_eq!(sim.verdict(), [Breach::Waking { opcode: 0xD7 }]);
    }
}

#[test]
fn the_reset_pin_needs_a_quiet_bus_and_a_long_enough_pulse() {
    let sim = e161();
    sim.reset_pin().set_low().unwrap();
    sim.status();
    sim.reset_pin().set_high().unwrap();
    assert_eq!(sim.verdict(), [Breach::InReset { opcode: 0xD7 }, Breach::ResetTooShort]);
}

#[test]
#[should_panic(expected = "command 81h while the chip is busy")]
fn assert_clean_lists_the_breaches() {
    let sim = e161();
    sim.send(&at(0x81, 0, 0), &[]);
    sim.send(&at(0x81, 0, 0), &[]);
    sim.assert_clean();
}
