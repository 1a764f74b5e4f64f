//! One decayed bit in littlefs's superblock, which is read to check the layout before any mount.

use dataflash_core::Config;
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Error, Layout, WhenFull};
use dataflash_tests::{Store, chip, flip, physical, store};

/// From the revision count to the last field.
const LEN: usize = 44;
/// The files have 116 of 124 blocks, so one bit gives them all.
const SHARED: Layout = Layout::new().kv_blocks(2).log_blocks(6, WhenFull::Refuse);

fn boot<'a>(sim: &'a Sim<'_>, layout: Layout) -> Store<'a> {
    store(sim, Config::new().sectors(0..4), layout)
}

fn with_a_file(layout: Layout) -> Sim<'static> {
    let sim = chip(Model::At45db041d);
    assert_eq!(boot(&sim, layout).flash().blocks().unwrap().count(), 124);
    boot(&sim, layout).files().replace("file", b"content").unwrap();
    sim
}

fn each_bit_costs_nothing(sim: &Sim<'_>, layout: Layout, block: u32) {
    let mut storage = boot(sim, layout);
    let (stored, size) = (storage.stored_layout().unwrap(), storage.flash().block_size());
    let start = physical(storage.flash(), block * size);
    for bit in 0..8 * LEN {
        let sim = sim.fork();
        flip(&sim, start + bit / 8, 1 << (bit % 8));
        let mut storage = boot(&sim, layout);
        assert_eq!(storage.stored_layout(), Ok(stored), "bit {bit}");
        assert_eq!(storage.files().read("file", &mut [0; 7]), Ok(&b"content"[..]), "bit {bit}");
    }
}

#[test]
fn in_either_copy_it_costs_nothing() {
    let sim = with_a_file(SHARED);
    (0..2).for_each(|block| each_bit_costs_nothing(&sim, SHARED, block));
    // The same once the rings have their headers.
    boot(&sim, SHARED).mount().unwrap();
    (0..2).for_each(|block| each_bit_costs_nothing(&sim, SHARED, block));
}

/// As after a cut in a compaction. Returns the block that is left.
fn erase_older_copy(sim: &Sim<'_>, layout: Layout) -> u32 {
    let mut storage = boot(sim, layout);
    let (flash, mut revisions) = (storage.flash(), [[0; 4]; 2]);
    flash.mount().unwrap();
    let size = flash.block_size();
    (0..).zip(&mut revisions).for_each(|(block, bytes)| flash.read(block * size, bytes).unwrap());
    let older = u32::from(u32::from_le_bytes(revisions[0]) > u32::from_le_bytes(revisions[1]));
    flash.erase(older * size, (older + 1) * size).unwrap();
    1 - older
}

#[test]
fn nor_in_the_only_copy() {
    for layout in [Layout::new(), SHARED] {
        let sim = with_a_file(layout);
        // The first commit then holds files too.
        (0..9u8).for_each(|n| boot(&sim, layout).files().replace(&format!("f{n}"), &[n; 30]).unwrap());
        each_bit_costs_nothing(&sim, layout, erase_older_copy(&sim, layout));
    }
}

#[test]
fn nor_in_an_image_whose_block_size_it_turns_into_the_other_page_modes() {
    let (factory, sim) = (with_a_file(SHARED), chip(Model::At45db041d));
    let mut storage = boot(&factory, SHARED);
    storage.flash().mount().unwrap();
    let mut image = vec![0xFF; storage.flash().capacity()];
    storage.flash().read(0, &mut image).unwrap();
    sim.poke(0, &image);
    each_bit_costs_nothing(&sim, SHARED, 0);
}

#[test]
fn a_layout_that_is_one_bit_off_is_still_refused() {
    let sim = with_a_file(Layout::new());
    let block = erase_older_copy(&sim, Layout::new());
    let count = physical(boot(&sim, SHARED).flash(), block * 8 * 264) + 28;
    // The second time, the superblock has decayed into that very layout.
    for bits in [0, 124 ^ 116] {
        flip(&sim, count, bits);
        let before = sim.image();
        assert_eq!(boot(&sim, SHARED).kv().set("key", &1u8), Err(Error::LayoutMismatch));
        assert!(sim.image() == before);
    }
}

/// A torn erase can set any bits. Here they make the older copy say that the files fill the volume.
#[test]
fn a_torn_copy_does_not_outvote_a_sound_one() {
    let (sim, layout) = (chip(Model::At45db161e), Layout::new().kv_blocks(8));
    store(&sim, Config::new(), layout).kv().set("key", &1u8).unwrap();
    store(&sim, Config::new(), layout).mount().unwrap();
    sim.poke(28, &488u32.to_le_bytes());
    sim.poke(33, &[0xFF]);
    assert_eq!(store(&sim, Config::new(), layout).kv().get("key"), Ok(Some(1u8)));
}
