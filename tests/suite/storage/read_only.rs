//! Boots that only read: on a supply that is too low to write, and on wires that flip an opcode.

use std::cell::Cell;

use dataflash_core::geometry::{Any, At45db161};
use dataflash_core::{Config, DataFlash};
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Layout, Region, Storage, WhenFull};
use dataflash_tests::contents::Contents;
use dataflash_tests::{D_AND_E, Store, StoreError, TamperedBus, bus, chip, find, flip, noise, store};

const LAYOUT: Layout = Layout::new().kv_blocks(3).log_blocks(3, WhenFull::Overwrite);

fn boot<'a>(sim: &'a Sim<'_>) -> Store<'a> {
    sim.power_on();
    store(sim, Config::new().sectors(0..2), LAYOUT)
}

fn read(storage: &mut Store<'_>) -> Contents {
    storage.mount().and_then(|()| Contents::read(storage, &[Region::Files, Region::Kv, Region::Log])).unwrap()
}

#[test]
fn after_any_torn_write_every_boot_reads_the_same_and_writes_nothing() {
    type Write = fn(&mut Store<'_>, u64) -> Result<(), StoreError>;
    let writes: [Write; 3] = [
        |storage, seed| storage.kv().set_raw("key", &noise(seed, 1500)),
        |storage, seed| storage.log().append_raw(&noise(seed, 1500)).map(drop),
        |storage, seed| storage.files().replace("file", &noise(seed, 400)),
    ];
    for (model, write) in D_AND_E.into_iter().flat_map(|model| writes.map(|write| (model, write))) {
        let (base, mut cuts) = (chip(model), 0);
        read(&mut boot(&base));
        // Enough rounds to open a block, or to compact a folder.
        for round in 0..8 {
            for operation in 0.. {
                let sim = base.fork();
                let mut storage = boot(&sim);
                sim.cut_power(Cut::InOperation(operation), Tear::Unstable);
                if write(&mut storage, round).is_ok() {
                    break;
                }
                cuts += 1;
                sim.weaken_programs(0, u64::MAX);
                let (operations, first) = (sim.stats().operations, read(&mut boot(&sim)));
                assert!(
                    (0..3).all(|_| read(&mut boot(&sim)) == first),
                    "round {round}, operation {operation}"
                );
                assert_eq!(sim.stats().operations, operations);

                // The first write on a good supply makes that reading permanent.
                sim.cancel_faults();
                let mut storage = boot(&sim);
                storage.mount().and_then(|()| storage.kv().set("other", &1u8)).unwrap();
                storage.kv().remove("other").unwrap();
                assert!(read(&mut storage) == first && read(&mut boot(&sim)) == first);
                sim.assert_clean();
            }
            write(&mut boot(&base), round).unwrap();
        }
        assert!(cuts > 15, "{cuts}");
    }
}

#[test]
fn a_decayed_folder_is_readable_and_only_the_first_boot_tries_to_mend_it() {
    let sim = chip(Model::At45db161e);
    boot(&sim).files().replace("file", b"some text").unwrap();
    let before = read(&mut boot(&sim));
    flip(&sim, find(&sim, b"some text"), 4);
    sim.weaken_programs(0, u64::MAX);
    assert!(read(&mut boot(&sim)) == before);
    let operations = sim.stats().operations;
    assert!((0..5).all(|_| read(&mut boot(&sim)) == before));
    assert_eq!(sim.stats().operations, operations);
    sim.cancel_faults();
    boot(&sim).files().replace("other", b"").unwrap();
    assert_eq!(boot(&sim).files().read("file", &mut [0; 9]), Ok(&b"some text"[..]));
}

#[test]
fn a_mend_that_waits_hides_no_second_decayed_bit() {
    let sim = chip(Model::At45db161e);
    ["old text", "the first new text", "the second"]
        .iter()
        .for_each(|text| boot(&sim).files().replace("a", text.as_bytes()).unwrap());
    sim.cut_power(Cut::InOperation(0), Tear::Partial);
    store(&sim, Config::new().sectors(0..2), LAYOUT).kv().set("key", &1u8).unwrap_err();
    [&b"first new"[..], b"the second"].into_iter().for_each(|text| flip(&sim, find(&sim, text), 1));
    assert_eq!(boot(&sim).files().read("a", &mut [0; 32]), Ok(&b"the second"[..]));
}

#[test]
fn littlefs2_reads_after_a_torn_commit_and_only_its_first_boot_tries_to_write() {
    use dataflash_storage::littlefs2::{fs::Filesystem, path};
    let sim = chip(Model::At45db161e);
    let mut storage = boot(&sim);
    storage.files().replace("a", b"old").unwrap();
    sim.cut_power(Cut::InOperation(0), Tear::Finished);
    storage.files().replace("a", b"the new text").unwrap_err();
    sim.poke(find(&sim, b"the new text"), b"??");
    let with_littlefs2 = |writes: bool| {
        sim.power_on();
        let flash = DataFlash::with_config(bus(&sim), At45db161, Config::new().sectors(0..2));
        let mut storage: Storage<_, _> = Storage::new(flash, LAYOUT);
        Filesystem::mount_and_then(&mut storage.littlefs2::<50>().unwrap(), |fs| {
            assert_eq!(fs.read::<16>(path!("a"))?[..], *b"old");
            if writes { fs.write(path!("b"), b"more") } else { Ok(()) }
        })
    };
    sim.weaken_programs(0, u64::MAX);
    with_littlefs2(false).unwrap();
    let operations = sim.stats().operations;
    (0..5).for_each(|_| with_littlefs2(false).unwrap());
    assert_eq!(sim.stats().operations, operations);
    sim.cancel_faults();
    with_littlefs2(true).unwrap();
    assert_eq!(boot(&sim).files().read("b", &mut [0; 4]), Ok(&b"more"[..]));
    sim.assert_clean();
}

#[test]
fn a_marker_whose_opcode_turns_into_a_program_destroys_nothing() {
    let base = chip(Model::At45db041e);
    for round in 0..9u8 {
        let mut storage = boot(&base);
        storage.files().replace("file", &[round]).and_then(|()| storage.kv().set("key", &round)).unwrap();
    }
    let (before, mut programs) = (read(&mut boot(&base)), 0);
    for (frame, bit) in (0..).flat_map(|frame| [(frame, 1), (frame, 2)]) {
        let (sim, left) = (base.fork(), Cell::<u64>::new(frame));
        sim.advance(std::time::Duration::from_secs(1));
        // Invert a bit in the opcode of one frame that writes to a buffer.
        let flipping = TamperedBus::new(&sim, |header, data| {
            if !data.is_empty() && left.replace(left.get().wrapping_sub(1)) == 0 {
                header[0] ^= bit;
            }
            true
        });
        let flash = DataFlash::with_config(flipping, Any, Config::new().sectors(0..2));
        let _ = Storage::<_, _>::new(flash, LAYOUT).mount();
        if left.get() <= frame {
            break;
        }
        programs += sim.stats().programs - base.stats().programs;
        assert!(read(&mut boot(&sim)) == before, "frame {frame}");
    }
    assert!(programs > 20, "{programs}");
}
