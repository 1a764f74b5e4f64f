//! Live chips: `dataflash sim` over TCP and over a serial port, with this tool and with flashrom.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use dataflash_core::Config;
use dataflash_sim::Model;
use rustix::pty::{self, OpenptFlags};

use crate::support::firmware::{self, EAGER, LAYOUT, REGIONS};
use crate::support::server::{Server, frames, pump};
use crate::support::{Scratch, assert_has, noise, sample};

#[test]
fn create_flash_edit_until_blocks_move_dump_check_and_extract() {
    let dir = Scratch::with_image(REGIONS);
    let server = Server::start(&dir, "--chip at45db011d chip.bin");
    dir.ok(&format!("flash a.img {}", server.target));
    assert!(dir.read("chip.bin") == dir.read("a.img"));
    server.assert_clean();

    // One write by firmware sets a low limit, which the tool then keeps.
    let sim = firmware::small_chip(&dir.read("chip.bin"));
    firmware::boot(&sim, EAGER, LAYOUT).log().append("booted").unwrap();
    dir.write("chip.bin", sim.image());
    let server = Server::start(&dir, "chip.bin");
    let chip = &server.target;
    let moved = (0..200).any(|round| {
        dir.write("in/hot", noise(round, 9000));
        dir.ok(&format!("put {chip} in/hot hot"));
        round % 8 == 0 && dir.json(&format!("info {chip}"))["health"]["moved_blocks"].as_u64().unwrap() > 2
    });
    assert!(moved);
    dir.ok(&format!("kv set {chip} serial WS-7"));
    dir.ok(&format!("dump {chip} dump.bin"));
    assert!(dir.read("dump.bin") == dir.read("chip.bin"));
    for target in ["dump.bin", chip] {
        dir.ok(&format!("check {target}"));
        assert!(dir.extracted(target) == dir.tree("in"));
        assert_eq!(dir.ok(&format!("kv get {target} serial")), "WS-7\n");
        assert_eq!(dir.ok(&format!("log read {target} --type string")), "0  booted\n");
    }
    server.assert_clean();
}

#[test]
fn reading_and_failed_edits_send_only_reads() {
    let dir = firmware::used_dump();
    dir.write("huge", noise(1, 200_000));
    for image in ["used.bin", "blank.bin"] {
        let server = Server::start(&dir, &format!("--chip at45db011d {image}"));
        for line in [
            "list @",
            "info @",
            "check @",
            "wear @",
            "cat @ empty",
            "extract @ out",
            "kv list @",
            "kv get @ serial",
            "log read @",
            "dump @ d.bin",
            "convert @ c.img",
            "put @ huge new/huge",
        ] {
            let (target, tap) = server.tap(usize::MAX, |_| ());
            let works = line.starts_with("info")
                || line.starts_with("dump")
                || image == "used.bin" && !line.starts_with("put");
            dir.exits(i32::from(!works), &line.replace('@', &target));
            let sent = tap.join().unwrap();
            assert!(frames(&sent).iter().all(|frame| matches!(frame[0], 0x9F | 0xD7 | 0x0B)), "{line}");
        }
    }
}

#[test]
fn a_link_that_drops_in_a_put_is_an_error_and_leaves_the_old_file() {
    let dir = firmware::used_dump();
    dir.write("new", noise(1, 9000));
    let server = Server::start(&dir, "used.bin");
    for limit in [100, 2000, 7001, 12_002] {
        let (target, _) = server.tap(limit, |_| ());
        dir.fails(&format!("put {target} new big.bin"), "the link to the programmer dropped");
        dir.ok(&format!("check {}", server.target));
        assert!(dir.extracted(&server.target) == sample());
    }
    server.assert_clean();
}

#[test]
fn another_chip_than_the_named_one_is_refused() {
    let dir = Scratch::new();
    let server = Server::start(&dir, "--chip at45db021e");
    dir.fails(&format!("info {} --chip at45db041d", server.target), "the chip is an AT45DB021E");
}

/// The controlling side of a new pseudo-terminal, the other side, and that side's path.
pub fn pseudo_terminal() -> (File, File, String) {
    let master = pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY).unwrap();
    pty::grantpt(&master).and_then(|()| pty::unlockpt(&master)).unwrap();
    let path = pty::ptsname(&master, Vec::new()).unwrap().into_string().unwrap();
    let flags = rustix::fs::OFlags::RDWR | rustix::fs::OFlags::NOCTTY | rustix::fs::OFlags::CLOEXEC;
    (master.into(), rustix::fs::open(&path, flags, rustix::fs::Mode::empty()).unwrap().into(), path)
}

#[test]
fn a_programmer_on_a_serial_port_works_even_if_left_in_mid_command() {
    let dir = Scratch::with_image("");
    let server = Server::start(&dir, "--chip at45db011d chip.bin");
    let ((master, _open, path), mut stream) = (pseudo_terminal(), server.connect());
    let (to_port, from_server, to_server) =
        (master.try_clone().unwrap(), stream.try_clone().unwrap(), stream.try_clone().unwrap());
    thread::spawn(move || pump(from_server, to_port));
    thread::spawn(move || pump(master, to_server));
    dir.ok(&format!("flash a.img serprog:{path}"));
    assert!(dir.read("chip.bin") == dir.read("a.img"));
    // A buffer write that lacks 96 of its bytes.
    stream.write_all(&[0x13, 100, 0, 0, 0, 0, 0, 0x84, 0, 0, 0]).unwrap();
    assert!(dir.extracted(&format!("serprog:{path}:921600 --spi-hz 2M")) == sample());
}

#[test]
fn progress_shows_on_a_terminal_only() {
    let dir = Scratch::with_image("");
    let server = Server::start(&dir, "a.img");
    let line = format!("dump {} d.bin", server.target);
    assert!(dir.run(&line).stderr.is_empty());
    let (mut master, mut terminal, _) = pseudo_terminal();
    crate::support::expect(0, dir.command(&line).env("TERM", "xterm").stderr(terminal.try_clone().unwrap()));
    terminal.write_all(b"end").unwrap();
    let mut shown = [0; 4096];
    let len = master.read(&mut shown).unwrap();
    assert_has(&String::from_utf8_lossy(&shown[..len]), "Reading");
}

#[test]
fn a_small_programmer_without_a_delay_opcode_works() {
    let dir = Scratch::with_image("");
    let server = Server::start(&dir, "a.img");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let target = format!("serprog:{}", listener.local_addr().unwrap());
    let mut chip = server.connect();
    let programmer = thread::spawn(move || {
        let (mut client, _) = listener.accept().unwrap();
        let mut opcode = [0];
        while client.read_exact(&mut opcode).is_ok() {
            let answer = match opcode[0] {
                0x00 => vec![6],
                0x01 => vec![6, 1, 0],
                0x02 => [&[6, 0x07, 0x01, 0x0B][..], &[0; 29]].concat(),
                0x08 | 0x11 => vec![6, 140, 0, 0],
                0x10 => vec![0x15, 6],
                0x13 => {
                    let [write, 0, 0, read, 0, 0] = receive(&mut client, 6)[..] else {
                        panic!("a long frame")
                    };
                    assert!(write.max(read) <= 140);
                    spi(&mut chip, &receive(&mut client, write.into()), read.into())
                }
                other => panic!("opcode {other:02X} was not offered"),
            };
            client.write_all(&answer).unwrap();
        }
    });
    dir.ok(&format!("put {target} in/sub/deep/page.bin copy"));
    programmer.join().unwrap();
    assert_eq!(dir.extracted(&server.target)["copy"], sample()["sub/deep/page.bin"]);
    server.assert_clean();
}

fn receive(stream: &mut TcpStream, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    stream.read_exact(&mut bytes).unwrap();
    bytes
}

/// One frame, and the answer with its ACK.
fn spi(stream: &mut TcpStream, write: &[u8], read: usize) -> Vec<u8> {
    stream
        .write_all(&[&[0x13], &write.len().to_le_bytes()[..3], &read.to_le_bytes()[..3], write].concat())
        .unwrap();
    receive(stream, 1 + read)
}

#[test]
fn the_server_reads_64_kib_refuses_more_and_runs_on_the_delay_opcode() {
    let dir = Scratch::new();
    dir.write("chip.bin", noise(1, 8192 * 528));
    let server = Server::start(&dir, "chip.bin");
    let mut stream = server.connect();
    assert!(spi(&mut stream, &[0x03, 0, 0, 0], 65536)[1..] == dir.read("chip.bin")[..65536]);
    stream.write_all(&[0x13, 1, 0, 0, 1, 0, 1, 0x03, 0x7F]).unwrap();
    assert_eq!(receive(&mut stream, 2), [0x15, 0x15]);
    // A chip erase takes 45 s.
    spi(&mut stream, &[0xC7, 0x94, 0x80, 0x9A], 0);
    assert_eq!(spi(&mut stream, &[0xD7], 1)[1] & 0x80, 0);
    stream.write_all(&[&[0x0E][..], &46_000_000u32.to_le_bytes(), &[0x0F]].concat()).unwrap();
    assert_eq!(receive(&mut stream, 2), [6, 6]);
    assert_eq!(spi(&mut stream, &[0xD7], 1)[1] & 0x80, 0x80);
}

fn flashrom_round(model: Model, page_size: usize) {
    let (dir, name) = (Scratch::with_image(""), model.name());
    dir.ok(&format!("create in a.img --chip {name} --page-size {page_size} {REGIONS}"));
    let image = dir.read("a.img");
    dir.write("chip.bin", noise(1, image.len()));
    let server = Server::start(&dir, &format!("--chip {name} chip.bin"));
    let flashrom =
        |action: &str| dir.flashrom(&format!("-p serprog:ip={} -c {name} {action}", server.address));
    assert_has(
        &flashrom("-r read.bin"),
        &format!("Found Atmel flash chip \"{name}\" ({} kB", image.len() / 1024),
    );
    assert!(dir.read("read.bin") == noise(1, image.len()));
    flashrom("-E");
    assert!(dir.read("chip.bin").iter().all(|&byte| byte == 0xFF));
    assert_has(&flashrom("-w a.img"), "VERIFIED");
    assert!(dir.extracted(&server.target) == sample());
    let sim = firmware::chip(model, &dir.read("chip.bin"));
    let mut storage = firmware::boot(&sim, Config::new(), LAYOUT);
    storage.mount().unwrap();
    assert!(firmware::tree(&mut storage).unwrap() == sample());
    server.assert_clean();
}

#[test]
fn flashrom_drives_a_041d() {
    flashrom_round(Model::At45db041d, 264);
}

#[test]
fn flashrom_drives_a_041d_with_binary_pages() {
    flashrom_round(Model::At45db041d, 256);
}

#[test]
fn flashrom_drives_a_161d() {
    flashrom_round(Model::At45db161d, 528);
}

#[test]
fn flashrom_drives_a_161d_with_binary_pages() {
    flashrom_round(Model::At45db161d, 512);
}
