//! Files, folders and littlefs2.

mod asynch;
mod calls;
mod damage;
mod folders;
mod handles;
mod littlefs2;
mod oracle;
mod room;
mod superblock;

use dataflash_core::Config;
use dataflash_sim::Sim;
use dataflash_storage::{Layout, Region};
use dataflash_tests::contents::Contents;
use dataflash_tests::{Store, store};

const SMALL: Config = Config::new().sectors(0..2);

fn boot<'a>(sim: &'a Sim<'_>) -> Store<'a> {
    store(sim, SMALL, Layout::new())
}

fn contents(storage: &mut Store<'_>) -> Contents {
    Contents::read(storage, &[Region::Files]).unwrap()
}

fn fill(storage: &mut Store<'_>) {
    for step in [30_000, 2_000] {
        while storage.files().append("filler", &vec![1; step]).is_ok() {}
    }
    let _ = storage.files().replace("last", &[1; 2_000]);
    assert_eq!(storage.files().free_space(), Ok(0));
}
