//! Protection, lockdown, the security register and the page size.

use crate::host::*;
use dataflash_sim::{Config, Model, Sim};
use embedded_hal::digital::OutputPin;

fn protection(sim: &Sim, last: u8, data: &[u8]) {
    sim.run(&[0x3D, 0x2A, 0x7F, last], data);
}

/// Marks sectors 0b and 2.
fn marked() -> Sim<'static> {
    let sim = e161();
    let mut marks = [0; 16];
    (marks[0], marks[2]) = (0x30, 0xFF);
    protection(&sim, 0xCF, &[]);
    protection(&sim, 0xFC, &marks);
    assert_eq!(sim.ask(&[0x32, 0, 0, 0], 16), marks);
    sim
}

fn writable(sim: &Sim, page: u32) -> bool {
    sim.poke(page as usize * PAGE, &[0]);
    sim.run(&at(0x82, page, 0), &[1]);
    assert_eq!(sim.status()[1] & 0x20, 0, "protection never sets EPE");
    sim.read_page(page)[0] == 1
}

#[test]
fn software_protection_guards_marked_sectors_until_power_is_lost() {
    let sim = marked();
    protection(&sim, 0xA9, &[]);
    assert_eq!(sim.status()[0], 0xAE);
    assert_eq!([7, 8, 256, 512].map(|page| writable(&sim, page)), [true, false, true, false]);
    sim.run(&[0xC7, 0x94, 0x80, 0x9A], &[]);
    assert_eq!([7, 8, 256, 512].map(|page| sim.read_page(page)[0]), [0xFF, 0, 0xFF, 0]);
    sim.boot();
    assert!(writable(&sim, 512));
    sim.assert_clean();
}

#[test]
fn the_wp_pin_guards_the_sectors_and_the_register() {
    let sim = marked();
    sim.wp_pin().set_low().unwrap();
    protection(&sim, 0xCF, &[]);
    assert_eq!([256, 512].map(|page| writable(&sim, page)), [true, false]);
    protection(&sim, 0xA9, &[]);
    protection(&sim, 0x9A, &[]);
    sim.wp_pin().set_high().unwrap();
    assert!(!writable(&sim, 512));
    protection(&sim, 0x9A, &[]);
    assert!(writable(&sim, 512));
}

#[test]
fn lockdown_is_permanent_and_freezing_ends_it() {
    let sim = e161();
    protection(&sim, 0x30, &at(0, 3, 0)[1..]);
    sim.run(&[0x34, 0x55, 0xAA, 0x40], &[]);
    protection(&sim, 0x30, &at(0, 256, 0)[1..]);
    sim.boot();
    assert_eq!(sim.status(), [0xAC, 0x80]);
    assert_eq!(sim.ask(&[0x35, 0, 0, 0], 2), [0xC0, 0]);
    assert_eq!([0, 8, 256].map(|page| writable(&sim, page)), [false, true, true]);
}

#[test]
fn the_security_register_programs_once_beside_a_seeded_id() {
    let read = |sim: &Sim| sim.ask(&[0x77, 0, 0, 0], 128);
    let sim = e161();
    let factory = read(&sim);
    assert_eq!(factory[..64], [0xFF; 64]);
    sim.run(&[0x9B, 0, 0, 0], &[0x55; 64]);
    sim.run(&[0x9B, 0, 0, 0], &[0; 64]);
    assert_eq!(read(&sim), [&[0x55; 64], &factory[64..]].concat());
    assert_ne!(read(&Sim::new(Config::new(Model::At45db161e).seed(1))), factory);
}

#[test]
fn the_page_size_changes_at_once_on_e_and_for_good_after_a_power_cycle_on_d() {
    let (e, d) = (e161(), chip(Model::At45db161d));
    for sim in [&e, &d] {
        sim.poke(PAGE, b"kept");
        sim.run(&[0x3D, 0x2A, 0x80, 0xA6], &[]);
    }
    assert_eq!([e.page_size(), d.page_size()], [512, 528]);
    for sim in [&e, &d] {
        sim.boot();
        assert_eq!(sim.ask(&[0x03, 0, 2, 0], 4), b"kept");
        sim.run(&[0x3D, 0x2A, 0x80, 0xA7], &[]);
        sim.boot();
    }
    assert_eq!([e.page_size(), d.page_size()], [528, 512]);
}
