//! Workloads that reach the deep paths. Each checks that it did.

use core::fmt::Debug;

use dataflash_core::{BlockRole, Config};
use dataflash_sim::{Cut, Sim, Tear};
use size::calls::*;

use crate::meter::Meter;

pub const ALL: &[fn(&Sim<'_>, &mut Meter)] = &[
    blocks,
    #[cfg(feature = "records")]
    keys_and_log,
    #[cfg(feature = "files")]
    filesystem,
];

/// The lowest limit allowed, so that blocks move inside all kinds of calls.
const CONFIG: Config = Config::new().rewrite_limit(4096);
const PAGE: u32 = 528;
const BLOCK: u32 = 8 * PAGE;

/// Measures a call under its own name.
macro_rules! call {
    ($meter:ident, $layer:ident::$name:ident($($argument:expr),*)) => {
        $meter.call(concat!(stringify!($layer), "::", stringify!($name)), || $layer::$name($($argument),*))
    };
}

/// Runs `step` for so many rounds, among power cuts and failing pages in the logical blocks `hot`.
/// The call after a cut finds nothing mounted, and so has the whole recovery beneath it.
fn torment<S, E: Debug>(
    sim: &Sim<'_>,
    state: &mut S,
    flash: fn(&mut S) -> &mut Flash,
    hot: [u32; 2],
    rounds: u32,
    mut step: impl FnMut(&mut S, u32) -> Result<(), E>,
) {
    let mut cuts = 0u64;
    for round in 0..rounds {
        if round == rounds / 2 {
            for block in flash(state).blocks().unwrap() {
                if block.role == BlockRole::Data(hot[0]) {
                    sim.fail_programs(block.block.0 * 8 + 1);
                } else if block.role == BlockRole::Data(hot[1]) {
                    sim.fail_erases(block.block.0 * 8 + 1);
                }
            }
        }
        if round % (rounds / 24) == 5 {
            sim.cut_power(Cut::InOperation(cuts % 11), Tear::ALL[cuts as usize % Tear::ALL.len()]);
        }
        if let Err(error) = step(state, round) {
            assert!(!sim.is_powered(), "round {round}: {error:?}");
            sim.power_on();
            cuts += 1;
        }
    }
    sim.cancel_cut();
    assert!(cuts >= 12, "only {cuts} power cuts");
    assert!(flash(state).health().unwrap().retired_blocks > 0, "no block was retired");
    let blocks = flash(state).blocks().unwrap();
    let moved =
        blocks.filter(|block| matches!(block.role, BlockRole::Data(home) if home != block.block.0)).count();
    assert!(moved > 8, "only {moved} blocks moved");
}

fn blocks(sim: &Sim<'_>, meter: &mut Meter) {
    let flash = &mut new_flash(CONFIG);
    let mut page = [0x5A; PAGE as usize];
    call!(meter, driver::mount(flash)).unwrap();
    torment(
        sim,
        flash,
        |flash| flash,
        [0, 1],
        480,
        |flash, round| {
            let start = round % 2 * BLOCK;
            match round % 7 {
                0 => call!(meter, driver::read(flash, 9 * BLOCK, &mut [0; 16]))?,
                1 => drop(call!(meter, driver::maintain(flash))?),
                2 => call!(meter, driver::write(flash, start, &page))?,
                _ => {}
            }
            page[0] = round as u8;
            call!(meter, driver::erase(flash, start, start + BLOCK))?;
            call!(meter, driver::write(flash, start + PAGE, &page))
        },
    );
    *flash = new_flash(CONFIG);
    call!(meter, driver::mount(flash)).unwrap();
}

#[cfg(feature = "records")]
fn keys_and_log(sim: &Sim<'_>, meter: &mut Meter) {
    use dataflash_storage::{Cursor, Region};

    const KEYS: [&str; 3] = ["volume", "calibration/offset", "a key that is long enough to fill blocks soon"];
    let storage = &mut records::new_storage(CONFIG);
    call!(meter, records::mount(storage)).unwrap();
    // This one has to be carried along by every compaction.
    call!(meter, records::set(storage, "serial", &(7, 7, true))).unwrap();

    let total = storage.flash().capacity() as u32 / BLOCK;
    let hot = [Region::Kv, Region::Log].map(|region| records::LAYOUT.blocks(region, total).unwrap().start);
    let mut cursor = Cursor::oldest();
    torment(
        sim,
        storage,
        |storage| storage.flash(),
        hot,
        4800,
        |storage, round| {
            let (key, value) = (KEYS[round as usize % KEYS.len()], (round << 20, -1000, true));
            match round % 7 {
                0 => drop(call!(meter, records::get(storage, key))?),
                1 => drop(call!(meter, records::remove(storage, key))?),
                2 => drop(call!(meter, records::read(storage, &mut cursor))?),
                3 => call!(meter, records::discard_before(storage, cursor.sequence()))?,
                4 => drop(call!(meter, records::append(storage, &value))?),
                _ => {}
            }
            call!(meter, records::set(storage, key, &value))?;
            call!(meter, records::append(storage, &value)).map(drop)
        },
    );

    // The keys that were set come to many times the store's size, so it has been compacted.
    *storage = records::new_storage(CONFIG);
    call!(meter, records::mount(storage)).unwrap();
    assert_eq!(storage.kv().get("serial"), Ok(Some((7u32, 7i16, true))));
}

#[cfg(feature = "files")]
fn filesystem(sim: &Sim<'_>, meter: &mut Meter) {
    use dataflash_storage::Error;

    let storage = &mut records::new_storage(CONFIG);
    let (data, mut buffer) = ([0x5A; 6000], [0; 6000]);
    call!(meter, records::mount(storage)).unwrap();
    let mut renames = 0;
    // Blocks 0 and 1 hold the root folder.
    torment(
        sim,
        storage,
        |storage| storage.flash(),
        [0, 1],
        240,
        |storage, round| {
            // Many small files, which lie in the folder's own blocks, make it compact and split.
            let name = [b'f', b'a' + (round % 23) as u8];
            let name = core::str::from_utf8(&name).unwrap();
            let len = if round % 5 == 0 { data.len() } else { 400 };
            call!(meter, files::replace(storage, name, &data[..len]))?;
            call!(meter, files::read(storage, name, &mut buffer))?;
            call!(meter, files::append(storage, name, &data[..100]))?;
            call!(meter, files::stat(storage, name))?;
            if round % 3 == 0 {
                call!(meter, files::create_dir_all(storage, "old/empty"))?;
                call!(meter, files::rename(storage, name, "old/file"))?;
                call!(meter, files::list(storage, "old", |_| ()))?;
                call!(meter, files::rename(storage, "old/empty", "empty"))?;
                call!(meter, files::remove(storage, "empty"))?;
                renames += 1;
            }
            Ok::<_, Error<_>>(())
        },
    );
    assert!(renames > 24, "only {renames} renames");
    *storage = records::new_storage(CONFIG);
    call!(meter, records::mount(storage)).unwrap();
}
