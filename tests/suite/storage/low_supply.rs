//! Reading on a supply that is too low to write.

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Layout, Region, WhenFull};
use dataflash_tests::contents::Contents;
use dataflash_tests::{D_AND_E, Store, StoreError, chip, find, flip, noise, store};

fn boot<'a>(sim: &'a Sim<'_>) -> Store<'a> {
    sim.power_on();
    store(sim, Config::new().sectors(0..2), Layout::new().kv_blocks(3).log_blocks(3, WhenFull::Overwrite))
}

fn read(storage: &mut Store<'_>) -> Contents {
    storage.mount().and_then(|()| Contents::read(storage, &[Region::Files, Region::Kv, Region::Log])).unwrap()
}

#[test]
fn after_any_torn_write_every_boot_reads_the_same_and_writes_nothing() {
    let writes: [fn(&mut Store<'_>, u64) -> Result<(), StoreError>; 3] = [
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
