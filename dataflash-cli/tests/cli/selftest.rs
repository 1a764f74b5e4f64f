//! `selftest` on chips that do not behave as their datasheet says.

use dataflash_sim::{Config, Model, Sim};

use crate::support::board::{self, Fate};
use crate::support::server::Server;
use crate::support::{Scratch, assert_has};

fn row<'a>(table: &'a str, name: &str) -> &'a str {
    table.lines().find(|line| line.starts_with(name)).unwrap_or_else(|| panic!("no {name:?} in:\n{table}"))
}

#[test]
fn each_altered_command_shows_in_a_whole_table() {
    let dir = Scratch::new();
    let run = |fate: &dyn Fn(&[u8]) -> Fate| {
        // At a low clock, an operation lasts for few status polls.
        let sim = Sim::new(Config::new(Model::At45db041e).spi_hz(200_000));
        let (status, table) = board::run(&dir, &sim, "selftest CHIP", fate);
        (status, table, sim)
    };
    let (status, healthy, sim) = run(&|_| Fate::Runs);
    assert_eq!(status, 0, "{healthy}");
    sim.assert_clean();

    // These opcodes are ignored, or taken for another one.
    let cases: [(&[u8], Option<u8>, &str); 15] = [
        (&[0x81], None, "it leaves FFh in the page"),
        (&[0x50], None, "a block erase leaves FFh"),
        (&[0x50], Some(0x81), "a block erase leaves FFh"),
        (&[0x81], Some(0x50), "it leaves its neighbours alone"),
        (&[0x87, 0xD6], None, "buffer 2: a buffer reads back"),
        (&[0x87], Some(0x84), "the two buffers are separate"),
        (&[0x89], None, "buffer 2: the page reads back"),
        (&[0x86], Some(0x89), "buffer 2: it replaces old data"),
        (&[0x55], None, "buffer 2: the buffer then holds the page"),
        (&[0x61], Some(0x60), "buffer 2: the buffer is kept"),
        (&[0x83], Some(0x88), "it replaces old data"),
        (&[0x02], Some(0x82), "it takes after a program of FFh"),
        (&[0xB9], None, "deep sleep ignores 9Fh"),
        (&[0x3D], None, "the status shows protection"),
        (&[0xD0], None, "an erase can be suspended"),
    ];
    for (opcodes, instead, name) in cases {
        let (status, table, sim) = run(&|header| match opcodes.contains(&header[0]) {
            true => instead.map_or(Fate::Ignored, Fate::RunsAs),
            false => Fate::Runs,
        });
        assert_has(row(&table, name), "DIFFERS");
        assert_eq!((status, table.lines().count()), (1, healthy.lines().count() + 1), "{table}");
        assert!(opcodes == [0xD0] || sim.image().iter().all(|&byte| byte == 0xFF), "{table}");
    }
}

#[test]
fn a_link_that_drops_leaves_a_table_and_no_verdict_on_the_chip() {
    let dir = Scratch::new();
    let server = Server::start(&dir, "--chip at45db011d");
    let (target, tap) = server.tap(usize::MAX, |_| ());
    dir.ok(&format!("selftest {target}"));
    let sent = tap.join().unwrap();
    let first_erase = memchr::memmem::find(&sent, &[0x13, 4, 0, 0, 0, 0, 0, 0x50]).unwrap();
    let table = dir.exits(1, &format!("selftest {}", server.tap(first_erase, |_| ()).0));
    assert_has(row(&table, "a buffer reads back"), "ok");
    assert_has(row(&table, "page erase"), "not run");
    assert_has(&table, "the link to the programmer dropped");
    assert!(!table.to_lowercase().contains("differs"), "{table}");
}
