//! What `purge` and `flash` leave of old data, and other data in the spares.

use dataflash_core::Config;

use crate::support::firmware::{self, EAGER, LAYOUT, REGIONS};
use crate::support::server::Server;
use crate::support::{BLOCK, Scratch, assert_has, places, sample};

const SECRET: &[u8] = b"hunter2-hunter2";
/// The first block behind the data of an AT45DB011D.
const FIRST_SPARE: usize = 56;

fn has_secret(bytes: &[u8]) -> bool {
    memchr::memmem::find(bytes, SECRET).is_some()
}

/// Beside `a.img`, makes `unit.bin`, which had a secret in a key and in a file. Moves have left it in the spares too.
fn with_old_secret() -> Scratch {
    let dir = Scratch::with_image(REGIONS);
    let sim = firmware::small_chip(&dir.read("a.img"));
    let mut storage = firmware::boot(&sim, EAGER, LAYOUT);
    storage.kv().set_raw("password", SECRET).unwrap();
    storage.kv().set("serial", "WS-1").unwrap();
    storage.files().replace("secret", &SECRET.repeat(300)).unwrap();
    storage.files().remove("secret").unwrap();
    storage.kv().remove("password").unwrap();
    for block in 47..51 {
        storage.flash().replace(block * BLOCK as u32, &[]).unwrap();
    }
    dir.write("unit.bin", sim.image());
    dir
}

#[test]
fn purge_erases_what_was_removed_and_keeps_the_rest() {
    let dir = with_old_secret();
    dir.ok("kv set a.img password hunter2-hunter2");
    dir.ok("kv rm a.img password");
    dir.ok("kv set a.img serial WS-1");
    dir.write("chip.bin", dir.read("unit.bin"));
    let server = Server::start(&dir, "chip.bin");
    for (target, name) in [("a.img", "a.img"), ("unit.bin", "unit.bin"), (&server.target, "chip.bin")] {
        assert!(has_secret(&dir.read(name)));
        dir.ok(&format!("purge {target}"));
        assert_eq!(dir.ok(&format!("kv list {target}")), "serial  \"WS-1\"\n");
        assert!(!has_secret(&dir.read(name)) && dir.extracted(name) == sample(), "{name}");
    }
    server.assert_clean();
}

#[test]
fn flash_leaves_no_secret_in_the_spares_even_if_no_block_differs() {
    let dir = with_old_secret();
    dir.ok("flash a.img unit.bin");
    assert!(!has_secret(&dir.read("unit.bin")));

    let sim = firmware::small_chip(&dir.read("unit.bin"));
    let mut storage = firmware::boot(&sim, EAGER, LAYOUT);
    // The log's last block is blank, before and after.
    storage.flash().replace(55 * BLOCK as u32, SECRET).unwrap();
    storage.flash().replace(55 * BLOCK as u32, &[0xFF; SECRET.len()]).unwrap();
    assert!(has_secret(&sim.image()));
    dir.write("unit.bin", sim.image());
    assert_eq!(dir.json("flash a.img unit.bin")["blocks_written"], 0);
    assert!(!has_secret(&dir.read("unit.bin")));
}

#[test]
fn a_block_that_cannot_be_erased_is_reported() {
    let dir = with_old_secret();
    let used = dir.read("unit.bin");
    let block = (places(&used, SECRET)[0] / BLOCK) as u32;
    for (status, line) in [(1, "purge CHIP"), (0, "flash a.img CHIP")] {
        dir.write("unit.bin", &used);
        let server = Server::start(&dir, "unit.bin");
        // Each erase or program of that block becomes a compare, which changes nothing.
        let (target, _) = server.tap(usize::MAX, move |bytes| {
            for at in 0..bytes.len().saturating_sub(10) {
                if let [0x13, 4, 0, 0, 0, 0, 0, 0x50 | 0x81 | 0x83 | 0x88, high, middle, ..] = bytes[at..]
                    && u32::from(u16::from_be_bytes([high, middle])) >> 4 == block
                {
                    bytes[at + 7] = 0x60;
                }
            }
        });
        assert_has(&dir.exits(status, &line.replace("CHIP", &target)), "1 failed block cannot be erased");
    }
}

#[test]
fn other_data_in_the_spares_is_explained_and_stays_until_it_is_flashed_over() {
    let dir = Scratch::with_image(REGIONS);
    let mut before = dir.read("a.img");
    before[FIRST_SPARE * BLOCK..][..SECRET.len()].copy_from_slice(SECRET);
    dir.write("chip.bin", &before);
    let server = Server::start(&dir, "chip.bin");
    for line in ["kv set CHIP a b", "put CHIP in/big.bin x", "flash a.img CHIP --keep kv --set a=b"] {
        let (text, traffic) = server.watch(&dir, 1, line);
        assert!(text.contains("other data lies where its spare blocks") && traffic.writes() == 0, "{text}");
    }
    assert_has(&dir.ok("check chip.bin"), "other data lies where");
    dir.ok("convert chip.bin clean.img");
    server.watch(&dir, 0, "flash clean.img CHIP");
    server.assert_clean();
    let sim = firmware::small_chip(&dir.read("chip.bin"));
    firmware::boot(&sim, Config::new(), LAYOUT).kv().set("a", "b").unwrap();
}
