//! Damage to the one header that a store of two blocks has after a cut in opening the other.

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Error, Layout, Region};
use dataflash_tests::{Store, StoreError, chip, flip, noise, physical, store};

const HEADER: usize = 34;
/// No two values of this length fit in a block.
const LEN: usize = 1_200;

struct Ring {
    sim: Sim<'static>,
    value: Vec<u8>,
    /// The chip's offset of the only header.
    header: usize,
}

fn boot<'a>(sim: &'a Sim<'_>) -> Store<'a> {
    store(sim, Config::new(), Layout::new().kv_blocks(2))
}

fn only_header(sim: &Sim<'_>) -> Option<usize> {
    let (mut flash, image) = (dataflash_tests::mounted(sim, Config::new()), sim.image());
    let (end, size) = (flash.capacity() as u32, flash.block_size());
    let starts = [end - 2 * size, end - size].map(|start| physical(&mut flash, start));
    let mut headers = starts.into_iter().filter(|&start| image[start..].starts_with(b"DFK"));
    headers.next().filter(|_| headers.next().is_none())
}

impl Ring {
    fn new(model: Model, last: u64) -> Self {
        let sim = chip(model);
        (0..=last).for_each(|number| boot(&sim).kv().set_raw("key", &noise(number, LEN)).unwrap());
        let cut_at = |operation| {
            let sim = sim.fork();
            sim.cut_power(Cut::InOperation(operation), Tear::Blank);
            boot(&sim).kv().set_raw("key", &[0; LEN]).unwrap_err();
            sim.power_on();
            only_header(&sim).map(|header| Self { sim, value: noise(last, LEN), header })
        };
        (0..).find_map(cut_at).unwrap()
    }

    fn is_whole(&self, sim: &Sim<'_>) -> Result<bool, StoreError> {
        Ok(boot(sim).kv().get_raw("key", &mut [0; LEN])? == Some(&self.value))
    }
}

/// With the head in either block.
fn rings() -> [Ring; 2] {
    [Ring::new(Model::At45db041d, 4), Ring::new(Model::At45db041e, 5)]
}

#[test]
fn any_one_bit_of_the_only_header_costs_nothing() {
    for ring in rings() {
        for bit in 0..8 * HEADER {
            let sim = ring.sim.fork();
            flip(&sim, ring.header + bit / 8, 1 << (bit % 8));
            assert_eq!(ring.is_whole(&sim), Ok(true), "bit {bit}");
        }
    }
}

#[test]
fn the_next_write_puts_that_bit_right() {
    for ring in rings() {
        flip(&ring.sim, ring.header + 10, 1);
        boot(&ring.sim).kv().set("small", &1u8).unwrap();
        flip(&ring.sim, only_header(&ring.sim).unwrap() + 11, 1);
        assert_eq!(ring.is_whole(&ring.sim), Ok(true));
    }
}

#[test]
fn worse_damage_is_refused_and_nothing_is_written() {
    for ring in rings() {
        flip(&ring.sim, ring.header + 10, 3);
        let before = ring.sim.image();
        assert_eq!(ring.is_whole(&ring.sim), Err(Error::Unreadable(Region::Kv)));
        assert!(ring.sim.image() == before);
    }
}
