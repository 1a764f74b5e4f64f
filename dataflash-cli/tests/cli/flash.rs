//! What `flash` keeps, refuses and leaves behind a cut.

use std::time::Duration;

use dataflash_core::Config;
use dataflash_sim::{Cut, Sim, Tear};
use dataflash_storage::{Cursor, Layout};

use crate::support::firmware::{self, EAGER, LAYOUT, REGIONS};
use crate::support::proxy::frame;
use crate::support::server::{Server, frames};
use crate::support::{BLOCK, Scratch, Tree, assert_has, noise, sample};

/// `new.img`, with other files than the sample, from the folder `new`.
fn new_image(dir: &Scratch, options: &str) {
    for number in 0..6 {
        dir.write(&format!("new/{number}"), noise(number, 900 * number as usize));
    }
    dir.ok(&format!("create new new.img --chip at45db011d {options}"));
}

#[test]
fn a_used_chip_keeps_its_wear_history_and_retired_blocks() {
    let dir = Scratch::with_image(REGIONS);
    let sim = firmware::small_chip(&dir.read("a.img"));
    sim.fail_programs(40 * 8);
    firmware::wear(&mut firmware::boot(&sim, EAGER, LAYOUT));
    dir.write("chip.bin", sim.image());
    let blocks = || {
        let mut blocks = dir.json("wear chip.bin")["blocks"].as_array().unwrap().clone();
        blocks.sort_by_key(|block| block["block"].as_u64());
        blocks
    };
    let before = blocks();
    assert_eq!(before[40]["role"], "retired");

    new_image(&dir, "");
    let server = Server::start(&dir, "chip.bin");
    assert_has(&dir.ok(&format!("flash new.img {}", server.target)), "keeping its wear history");
    server.assert_clean();
    assert!(dir.extracted("chip.bin") == dir.tree("new"));
    let after = blocks();
    assert_eq!(after[40]["role"], "retired");
    assert!(before.iter().zip(&after).all(|(old, new)| old["wear"].as_u64() <= new["wear"].as_u64()));
    assert!(dir.read("chip.bin")[40 * BLOCK..][..BLOCK] == sim.image()[40 * BLOCK..][..BLOCK]);
}

#[test]
fn a_dump_goes_through_its_own_map_and_leaves_its_journal_behind() {
    let dir = firmware::used_dump();
    dir.write("chip.bin", vec![0xFF; 64 * BLOCK]);
    dir.ok("flash used.bin chip.bin");
    assert!(dir.json("info chip.bin")["health"].is_null());
    dir.littlefs_python("extract chip.bin theirs --block-size 2112");
    assert!(dir.tree("theirs") == sample());
    assert_eq!(dir.ok("log read chip.bin"), dir.ok("log read used.bin"));
}

#[test]
fn a_damaged_journal_is_erased_only_when_asked() {
    let dir = firmware::used_dump();
    dir.change("used.bin", |image| image[60 * BLOCK..].fill(0));
    let before = dir.read("used.bin");
    dir.fails("flash a.img used.bin", "--erase-journal");
    assert!(dir.read("used.bin") == before);
    dir.ok("flash a.img used.bin --erase-journal");
    assert!(dir.read("used.bin") == dir.read("a.img"));
}

#[test]
fn sectors_outside_the_volume_are_written_only_when_asked() {
    for (sectors, boot) in [(1..4, 0..16 * BLOCK), (0..3, 48 * BLOCK..64 * BLOCK)] {
        for used in [false, true] {
            let dir = Scratch::with_image(&format!("--sectors {sectors:?}"));
            let sim = firmware::small_chip(&dir.read("a.img"));
            sim.poke(boot.start, &noise(9, boot.len()));
            if used {
                firmware::boot(&sim, EAGER.sectors(sectors.clone()), Layout::new())
                    .files()
                    .remove("empty")
                    .unwrap();
            }
            dir.write("chip.bin", sim.image());
            new_image(&dir, "");
            dir.fails("flash new.img chip.bin", &format!("--sectors {sectors:?}"));
            dir.fails("flash new.img chip.bin --erase-journal", "--whole-chip");
            dir.ok("flash a.img chip.bin");
            assert!(dir.read("chip.bin")[boot.clone()] == noise(9, boot.len()));
            assert!(dir.extracted("chip.bin") == sample());

            dir.change("a.img", |image| image[boot.clone()].fill(7));
            assert_has(&dir.ok("flash a.img chip.bin"), "--whole-chip writes that too");
            dir.ok("flash a.img chip.bin --whole-chip");
            assert!(dir.read("chip.bin")[boot.clone()].iter().all(|&byte| byte == 7));
            assert_eq!(dir.json("info chip.bin")["health"].is_object(), used);
            dir.ok("flash new.img chip.bin --whole-chip --erase-journal");
            assert!(dir.read("chip.bin") == dir.read("new.img"));
        }
    }
}

#[test]
fn an_image_that_firmware_could_not_mount_is_refused() {
    let dir = Scratch::with_image("");
    new_image(&dir, "--page-size 256");
    dir.fails(
        "flash new.img a.img",
        "suits an AT45DB011D with 256-byte pages, but an AT45DB011D with 264-byte",
    );
    dir.littlefs_python("create in f.img --block-size 2112 --block-count 64");
    dir.fails("flash f.img a.img", "dataflash convert");
    dir.ok("create in 642.img --chip at45db642d");
    let server = Server::start(&dir, "--chip at45db641e");
    dir.fails(&format!("flash 642.img {}", server.target), "it is for an AT45DB642D");
}

#[test]
fn data_that_the_wires_changed_fails_verification() {
    let dir = Scratch::with_image("");
    let server = Server::start(&dir, "--chip at45db011d");
    let page = sample()["big.bin"].clone().unwrap();
    let (target, _) = server.tap(usize::MAX, move |bytes| {
        if let Some(at) = memchr::memmem::find(bytes, &page[16..32]) {
            bytes[at] ^= 1;
        }
    });
    dir.fails(&format!("flash a.img {target}"), "verification failed");
}

#[test]
fn an_interrupted_flash_says_so_and_can_be_repeated() {
    let dir = firmware::used_dump();
    new_image(&dir, REGIONS);
    for image in ["a.img", "used.bin"] {
        let server = Server::start(&dir, image);
        // Halfway through its programs.
        dir.write("trial.bin", dir.read(image));
        let trial = Server::start(&dir, "trial.bin");
        let commands = trial.watch(&dir, 0, "flash new.img CHIP").1.commands;
        let programs: Vec<_> =
            (0..commands.len()).filter(|&at| matches!(frame(&commands[at]), Some([0x88, ..]))).collect();
        let (target, _) = server.tap(commands[..programs[programs.len() / 2]].concat().len(), |_| ());
        dir.fails(&format!("flash new.img {target}"), "run it again");
        dir.fails(&format!("check {}", server.target), "`dataflash flash` was interrupted");
        dir.ok(&format!("flash new.img {}", server.target));
        assert!(dir.extracted(image) == dir.tree("new"));
        server.assert_clean();
    }
}

#[test]
fn an_interrupted_flash_is_no_licence_for_more_sectors() {
    let dir = Scratch::with_image("--sectors 1..4");
    new_image(&dir, "");
    let server = Server::start(&dir, "--chip at45db011d");
    dir.fails(&format!("flash a.img {}", server.tap(9000, |_| ()).0), "run it again");
    dir.fails(&format!("flash new.img {}", server.target), "overwrites sectors 0..4");
    dir.ok(&format!("flash a.img {}", server.target));
}

/// The files, a key and the first record, each if its region opens.
type View = (Option<firmware::Result<Tree>>, Option<Option<String>>, Option<Option<(u64, String)>>);

fn view(sim: &Sim<'_>, layout: Layout) -> View {
    let sim = sim.fork();
    sim.power_on();
    let mut storage = firmware::boot(&sim, Config::new(), layout);
    (
        storage.files().list("", |_| ()).is_ok().then(|| firmware::tree(&mut storage)),
        storage.kv().get("serial").ok(),
        storage.log().read(&mut Cursor::oldest()).ok(),
    )
}

/// Records a `flash` of `new.img` over `chip.bin`, and replays it with a cut in each operation.
fn assert_no_cut_leaves_a_mixture(dir: &Scratch, options: &str, layouts: &[Layout]) {
    let sim = firmware::small_chip(&dir.read("chip.bin"));
    let server = Server::start(dir, "chip.bin");
    let (target, tap) = server.tap(usize::MAX, |_| ());
    dir.ok(&format!("flash new.img {target} {options}"));
    let sent = tap.join().unwrap();
    let views = |sim: &Sim<'_>| layouts.iter().map(|&layout| view(sim, layout)).collect::<Vec<_>>();
    let refused = vec![(None, None, None); layouts.len()];
    let states = [views(&sim), refused, views(&firmware::small_chip(&dir.read("new.img")))];
    let mut seen = [0; 3];
    for frame in frames(&sent) {
        let (before, operations) = (sim.fork(), sim.stats().operations);
        sim.spi().write_wide(frame, 1, &[]).unwrap();
        sim.advance(Duration::from_secs(1));
        for tear in [Tear::Blank, Tear::Partial, Tear::Finished]
            .into_iter()
            .filter(|_| sim.stats().operations > operations)
        {
            let cut = before.fork();
            cut.cut_power(Cut::InOperation(0), tear);
            cut.spi().write_wide(frame, 1, &[]).unwrap();
            let found = views(&cut);
            let state = states.iter().position(|state| *state == found);
            seen[state.unwrap_or_else(|| panic!("a mixture after {tear:?} in operation {operations}"))] += 1;
        }
    }
    assert!(seen.iter().all(|&count| count > 0), "{seen:?}");
}

#[test]
fn no_cut_in_a_flash_over_a_plain_chip_leaves_a_mixture() {
    let dir = firmware::used_dump();
    dir.ok("convert used.bin chip.bin");
    new_image(&dir, REGIONS);
    assert_no_cut_leaves_a_mixture(&dir, "", &[LAYOUT]);
}

#[test]
fn no_cut_in_a_flash_over_a_used_chip_leaves_a_mixture() {
    let dir = firmware::used_dump();
    for (regions, options) in [(REGIONS, ""), ("", ""), (REGIONS, "--erase-journal")] {
        dir.write("chip.bin", dir.read("used.bin"));
        new_image(&dir, regions);
        assert_no_cut_leaves_a_mixture(&dir, options, &[LAYOUT, Layout::new()]);
    }
}

#[test]
fn no_cut_in_a_flash_over_a_used_chip_with_only_files_leaves_a_mixture() {
    let dir = Scratch::with_image("");
    let sim = firmware::small_chip(&dir.read("a.img"));
    firmware::wear(&mut firmware::boot(&sim, EAGER, Layout::new()));
    dir.write("chip.bin", sim.image());
    new_image(&dir, "");
    assert_no_cut_leaves_a_mixture(&dir, "", &[Layout::new()]);
}

#[test]
fn no_output_replaces_a_dump_by_mistake() {
    let dir = firmware::used_dump();
    let before = dir.read("used.bin");
    dir.fails("convert a.img used.bin", "a dump of a used chip");
    dir.fails("wear used.bin --svg used.bin", "not an SVG");
    assert!(dir.read("used.bin") == before);
    dir.fails("create . a.img --chip at45db161e", "lies in the folder");
}
