//! A unit's own files, and running `flash` again after a power cut.

use std::time::Duration;

use dataflash_core::Config;
use dataflash_sim::{Cut, Tear};
use serde_json::json;

use crate::support::firmware::{self, EAGER, LAYOUT, REGIONS};
use crate::support::server::{Server, frames};
use crate::support::{BLOCK, PAGE, Scratch, Tree, assert_has, noise, places};

/// The operations from one cut to the next.
const STRIDE: u64 = 11;
const KEEP: &str = "--keep kv --keep-file config.json --keep-file certs";

/// Beside `a.img`, makes `chip.bin`, a unit with files of its own, and `b.img`, an update. Returns the files that the
/// unit has after that update with [`KEEP`].
fn with_own_files(dir: &Scratch) -> Tree {
    let sim = firmware::small_chip(&dir.read("a.img"));
    let mut storage = firmware::boot(&sim, EAGER, LAYOUT);
    storage.kv().set("serial", "WS-1").unwrap();
    storage.files().create_dir_all("certs").unwrap();
    dir.write("new/index.html", noise(1, 3_000));
    dir.write("new/config.json", "default");
    dir.ok(&format!("create new b.img --chip at45db011d {REGIONS}"));
    for (path, content) in [("config.json", b"own".to_vec()), ("certs/unit.der", noise(2, 2_500))] {
        storage.files().replace(path, &content).unwrap();
        dir.write(&format!("new/{path}"), content);
    }
    dir.write("chip.bin", sim.image());
    dir.tree("new")
}

#[test]
fn flash_names_the_files_that_it_deletes_and_keeps_the_chosen_ones() {
    let dir = Scratch::with_image(REGIONS);
    let (merged, unit) = (with_own_files(&dir), dir.read("chip.bin"));
    let text = dir.ok("flash b.img chip.bin --keep kv");
    assert_has(&text, "deletes the chip's 5 files (/big.bin, /certs/unit.der, /empty,");
    assert_has(&text, "changes the chip's 1 file (/config.json)");

    dir.write("chip.bin", &unit);
    assert_eq!(
        dir.json(&format!("flash b.img chip.bin {KEEP}"))["files_kept"],
        json!(["/certs/unit.der", "/config.json"])
    );
    assert!(dir.extracted("chip.bin") == merged);
    assert_eq!(memchr::memmem::find_iter(&dir.read("chip.bin"), &noise(2, 64)).count(), 1);
    dir.ok("verify b.img chip.bin --ignore kv --ignore-file config.json --ignore-file certs/unit.der");
    assert_eq!(dir.json(&format!("flash b.img chip.bin {KEEP}"))["blocks_written"], 0);
    assert_has(&dir.ok("flash b.img chip.bin --keep-file absent"), "the chip has no /absent to keep");
}

#[test]
fn a_file_that_cannot_be_kept_safely_stops_the_flash() {
    let dir = Scratch::with_image(REGIONS);
    with_own_files(&dir);
    dir.write("large", noise(3, 50_000));
    dir.ok("put chip.bin large large");
    dir.change("chip.bin", |raw| places(raw, &noise(2, 64)).into_iter().for_each(|at| raw[at] ^= 1));
    let before = dir.read("chip.bin");
    dir.fails("flash b.img chip.bin --keep-file certs", "fails its checksum");
    dir.fails("flash b.img chip.bin --keep-file large", "to outlive a cut");
    dir.write("other", noise(4, 50_000));
    dir.ok(&format!("create other c.img --chip at45db011d {REGIONS}"));
    dir.fails("flash c.img chip.bin --keep-file large", "do not fit");
    assert!(dir.read("chip.bin") == before);

    // The user sees the warning, and stops the tool.
    let server = Server::start(&dir, "chip.bin");
    dir.fails(&format!("flash b.img {}", server.tap(20_000, |_| ()).0), "run it again");
    dir.fails(&format!("flash b.img {} --keep-file config.json", server.target), "had begun to replace");
}

/// Records a `flash` onto `chip.bin`, and replays it with a cut in its first and last operations and in some between.
/// After each cut the `flash` runs again. `check` sees the chip before and after that second run.
fn cut_and_repeat(dir: &Scratch, flash: &str, check: impl Fn(&[u8], &[u8])) {
    let sim = firmware::small_chip(&dir.read("chip.bin"));
    let server = Server::start(dir, "chip.bin");
    let (target, tap) = server.tap(usize::MAX, |_| ());
    dir.ok(&flash.replace("CHIP", &target));
    let (sent, mut cuts) = (tap.join().unwrap(), Vec::new());
    server.assert_clean();
    for frame in frames(&sent) {
        let (before, operations) = (sim.fork(), sim.stats().operations);
        sim.spi().write_wide(frame, 1, &[]).unwrap();
        sim.advance(Duration::from_secs(1));
        cuts.extend((sim.stats().operations > operations).then_some((before, frame)));
    }
    let last = cuts.len() as u64 - 1;
    for (number, (cut, frame)) in (0..).zip(&cuts) {
        let is_at_an_end = number == 0 || number == last;
        let tears: &[Tear] = if is_at_an_end { &Tear::ALL } else { &[Tear::Partial] };
        for &tear in tears.iter().filter(|_| is_at_an_end || number % STRIDE == 0) {
            let cut = cut.fork();
            cut.cut_power(Cut::InOperation(0), tear);
            cut.spi().write_wide(frame, 1, &[]).unwrap();
            dir.write("cut.bin", cut.image());
            println!("{tear:?} in operation {number} of {last}");
            let interrupted = dir.read("cut.bin");
            dir.ok(&flash.replace("CHIP", "cut.bin"));
            check(&interrupted, &dir.read("cut.bin"));
        }
    }
}

fn files_of(image: &[u8]) -> firmware::Result<Tree> {
    firmware::tree(&mut firmware::boot(&firmware::small_chip(image), Config::new(), LAYOUT))
}

fn serial_of(image: &[u8]) -> Option<String> {
    firmware::boot(&firmware::small_chip(image), Config::new(), LAYOUT).kv().get("serial").unwrap()
}

#[test]
fn kept_files_outlive_a_cut_anywhere() {
    let dir = Scratch::with_image(REGIONS);
    let (merged, old) = (with_own_files(&dir), files_of(&dir.read("chip.bin")).unwrap());
    cut_and_repeat(&dir, &format!("flash b.img CHIP {KEEP}"), |interrupted, finished| {
        assert!(files_of(interrupted).ok().is_none_or(|tree| tree == old || tree == merged));
        assert!(files_of(finished).unwrap() == merged && serial_of(finished).unwrap() == "WS-1");
    });
}

#[test]
fn a_first_flash_with_keep_can_be_repeated_after_a_cut_anywhere() {
    let dir = Scratch::with_image("");
    dir.write("keys.csv", format!("key,type,value\ncert,hex,{}\n", hex::encode(noise(1, 900))));
    dir.ok(&format!("create in/sub b.img --chip at45db011d {REGIONS} --kv keys.csv"));
    let (image, plain) = (dir.read("b.img"), dir.read("a.img"));
    // None of the three chips has a store: one is blank, one has only files, and one has a journal too.
    let sim = firmware::small_chip(&plain);
    firmware::boot(&sim, EAGER, Default::default()).files().remove("empty").unwrap();
    for chip in [vec![0xFF; 64 * BLOCK], plain, sim.image()] {
        dir.write("chip.bin", chip);
        cut_and_repeat(
            &dir,
            "flash b.img CHIP --keep kv --keep-file own --set serial=WS-2",
            |_, finished| {
                assert!(files_of(finished) == files_of(&image) && serial_of(finished).unwrap() == "WS-2");
                let sim = firmware::small_chip(finished);
                let mut storage = firmware::boot(&sim, Config::new(), LAYOUT);
                assert!(storage.kv().get_raw("cert", &mut [0; 900]).unwrap() == Some(&noise(1, 900)[..]));
            },
        );
    }
}

#[test]
fn a_mark_that_is_torn_in_any_way_does_not_stop_the_second_run() {
    let dir = Scratch::with_image(REGIONS);
    let mark = b"\0\0\0\0dataflash: unfinished flash\x00\xFD\xFF\x02";
    // These bits have stayed set: those behind a prefix, a single one, or half of them.
    let behind = |len| (0..mark.len()).map(|at| if at < len { 0 } else { 0xFF }).collect::<Vec<u8>>();
    let single = |place| (0..mark.len()).map(|at| u8::from(at == place) << 1).collect();
    for stuck in [behind(2), behind(20), behind(31), single(0), single(31), noise(1, mark.len())] {
        // The mark was being written to a new chip, or erased from a finished one.
        for mut chip in [vec![0xFF; 64 * BLOCK], dir.read("a.img")] {
            let page = &mut chip[64 * BLOCK - PAGE..];
            page.iter_mut()
                .zip(mark.iter().zip(&stuck))
                .for_each(|(byte, (meant, stuck))| *byte = meant | stuck);
            dir.write("chip.bin", chip);
            dir.ok("flash a.img chip.bin --keep kv");
            assert!(dir.read("chip.bin") == dir.read("a.img"));
        }
    }
}

#[test]
fn no_file_is_said_to_be_missing_from_a_chip_that_cannot_be_read() {
    let dir = Scratch::with_image("");
    let mut chip = vec![0xFF; dir.read("a.img").len()];
    chip[20 * BLOCK + 700..][..8].copy_from_slice(b"precious");
    dir.write("chip.bin", &chip);
    dir.fails("flash a.img chip.bin --keep-file precious", "no file can be kept");
    assert!(dir.read("chip.bin") == chip);
}
