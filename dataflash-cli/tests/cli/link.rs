//! Slow, narrow and noisy links.

use std::sync::mpsc;

use dataflash_core::Config;
use dataflash_sim::Model;
use dataflash_storage::{Layout, WhenFull};

use crate::support::firmware::{self, used_dump};
use crate::support::proxy::frame;
use crate::support::server::Server;
use crate::support::{Scratch, assert_has, noise, sample};

const OPTIONS: &str = "--chip at45db161e --kv-blocks 16 --log-blocks 32";
const PAGES: usize = 4096;

/// `a.img`, three quarters full, and `used.bin`, whose store of short records, log and journal have gone round.
fn used_161e() -> Scratch {
    let dir = Scratch::new();
    dir.write("in/large.bin", noise(1, 900_000));
    (0..100).for_each(|number| dir.write(&format!("in/www/{number}.bin"), noise(number, 3_000)));
    (0..60).for_each(|number| dir.write(&format!("in/config/{number}.txt"), noise(number, 80)));
    dir.ok(&format!("create in a.img {OPTIONS}"));
    let sim = firmware::chip(Model::At45db161e, &dir.read("a.img"));
    let layout = Layout::new().kv_blocks(16).log_blocks(32, WhenFull::Overwrite);
    let mut storage = firmware::boot(&sim, Config::new(), layout);
    storage.kv().set("serial", "WS-0042").unwrap();
    for round in 0..12_000u32 {
        storage.kv().set(&format!("k{}", round % 40), &round).unwrap();
        storage.log().append(&(round, 21.5f32)).unwrap();
    }
    dir.write("used.bin", sim.image());
    dir
}

#[test]
fn small_commands_move_little_and_a_small_change_programs_little() {
    let dir = used_161e();
    let server = Server::start(&dir, "used.bin");
    for (line, output, writes) in [
        ("kv get CHIP serial", "WS-0042", false),
        ("kv set CHIP serial WS-0043", "", true),
        ("kv get CHIP serial", "WS-0043", false),
        ("cat CHIP www/7.bin", "", false),
        ("cat CHIP config/59.txt", "", false),
    ] {
        let (text, traffic) = server.watch(&dir, 0, line);
        assert_has(&text, output);
        println!("{line}: {} bytes", traffic.bytes);
        assert!(traffic.bytes <= 150_000 && (traffic.writes() > 0) == writes, "{line}: {}", traffic.bytes);
    }
    assert_eq!(server.watch(&dir, 1, "kv rm CHIP nothing").1.writes(), 0);

    dir.write("new.bin", dir.read("a.img"));
    let new = Server::start(&dir, "new.bin");
    for (path, len) in [("in/config/3.txt", 85), ("in/www/50a.bin", 2_000), ("in/added.txt", 20)] {
        dir.write(path, noise(9, len));
        dir.ok(&format!("create in b.img {OPTIONS}"));
        for server in [&server, &new] {
            let programs = server.watch(&dir, 0, "flash b.img CHIP").1.programs();
            println!("{path}: {programs} programs");
            assert!((1..PAGES / 20).contains(&programs), "{path}: {programs}");
        }
        assert!(dir.read("new.bin") == dir.read("b.img"));
        dir.ok("verify b.img used.bin");
    }
    assert_eq!(server.watch(&dir, 0, "flash b.img CHIP").1.writes(), 0);
    server.assert_clean();
}

#[test]
fn a_bit_that_flips_in_any_read_changes_no_answer_and_spoils_no_edit() {
    let dir = used_dump();
    let server = Server::start(&dir, "used.bin");
    let mut expected = dir.ok("kv list used.bin");
    for round in 0..60 {
        let (mut rng, value) = (fastrand::Rng::with_seed(round), format!("WS-{round:04}"));
        // Often enough to hit each kind of read, and seldom enough that two readings are not wrong alike.
        let (target, thread) = server.proxy(move |command, answer| {
            if frame(command).is_some_and(|frame| frame[0] == 0x0B) && rng.u8(..12) == 0 {
                let at = rng.usize(1..answer.len());
                answer[at] ^= 1 << rng.u8(..8);
            }
        });
        match round % 4 {
            0 => assert_eq!(dir.ok(&format!("kv list {target}")), expected),
            1 => assert_eq!(dir.extracted(&target), sample()),
            2 => assert!(
                dir.run(&format!("cat {target} big.bin")).stdout == sample()["big.bin"].clone().unwrap()
            ),
            _ => {
                dir.ok(&format!("kv set {target} serial {value}"));
                expected = dir.ok("kv list used.bin");
                assert_has(&expected, &value);
            }
        }
        thread.join().unwrap();
    }
    dir.ok("check used.bin");
    server.assert_clean();
}

#[test]
fn a_dump_reads_again_what_differs_and_names_what_stays_unsteady() {
    let dir = used_dump();
    let server = Server::start(&dir, "used.bin");
    for unsteady in [false, true] {
        let mut reads = 0;
        let (target, _) = server.proxy(move |command, answer| {
            let Some(&[0x0B, high, middle, low, ..]) = frame(command) else { return };
            let address = u32::from_be_bytes([0, high, middle, low]) as usize;
            // Byte 5 of page 40, counted from the start of this read.
            let at = (40 * 264 + 5usize).wrapping_sub(address / 512 * 264 + address % 512);
            if at < answer.len() - 1 {
                reads += 1;
                answer[1 + at] ^= u8::from(reads == 1 || unsteady && reads % 3 == 0);
            }
        });
        let text = dir.exits(unsteady.into(), &format!("dump {target} {unsteady}.bin"));
        assert!(dir.read(&format!("{unsteady}.bin")) == dir.read("used.bin"));
        assert_eq!(text.contains("unsteady: page 40"), unsteady, "{text}");
        assert_has(&text, "dataflash convert");
    }
}

#[test]
fn a_programmer_with_32_byte_frames_works() {
    let dir = used_dump();
    let server = Server::start(&dir, "--chip at45db321e");
    dir.ok("create in b.img --chip at45db321e --sectors 62..64 --kv-blocks 3");
    let small = Server::start(&dir, "used.bin");
    for (server, line, output) in [
        (&small, "kv set CHIP serial a-value-that-is-longer-than-any-frame", ""),
        (&small, "kv get CHIP serial", "longer-than-any-frame"),
        (&small, "flash a.img CHIP --json", "\"unique_id\": null"),
        (&small, "verify a.img CHIP", "holds what"),
        (&server, "selftest CHIP", "page program"),
    ] {
        let (target, thread) = server.proxy(|command, answer| match command {
            [0x08 | 0x11] => answer[1..].copy_from_slice(&[32, 0, 0]),
            _ => assert!(frame(command).is_none_or(|frame| frame.len() <= 32 && answer.len() <= 33)),
        });
        assert_has(&dir.ok(&line.replace("CHIP", &target)), output);
        thread.join().unwrap();
    }
    small.assert_clean();
}

#[test]
fn stray_bytes_before_or_amid_answers_do_no_harm() {
    let dir = used_dump();
    let server = Server::start(&dir, "used.bin");
    // Each costs the client half a second of waiting for silence.
    let cases: [(usize, usize, &[u8]); 4] =
        [(0, 0, &[0x15, 0x06]), (3, 0, b"boot\n"), (60, 0, &[0x06]), (91, 3, &[0x00])];
    for (number, at, strays) in cases {
        let mut count = 0..;
        let mut done = false;
        let (target, _) = server.proxy(move |_, answer| {
            if count.next() >= Some(number) && answer.len() > at && !std::mem::replace(&mut done, true) {
                answer.splice(at..at, strays.iter().copied());
            }
        });
        dir.ok(&format!("kv set {target} serial S{number}"));
        assert_eq!(dir.ok("kv get used.bin serial"), format!("S{number}\n"));
    }
    server.assert_clean();
}

#[test]
fn ctrl_c_releases_the_pins() {
    let dir = used_dump();
    let server = Server::start(&dir, "used.bin");
    let ((reached, reading), (go_on, signalled)) = (mpsc::channel(), mpsc::channel::<()>());
    let (target, thread) = server.proxy(move |command, _| {
        if frame(command).is_some_and(|frame| frame[0] == 0x0B) && reached.send(()).is_ok() {
            let _ = signalled.recv();
        }
    });
    let mut child =
        dir.command(&format!("dump {target} out.bin")).stderr(std::process::Stdio::null()).spawn().unwrap();
    reading.recv().unwrap();
    rustix::process::kill_process(rustix::process::Pid::from_child(&child), rustix::process::Signal::INT)
        .unwrap();
    drop(go_on);
    assert_eq!((child.wait().unwrap().code(), dir.path("out.bin").exists()), (Some(130), false));
    assert!(thread.join().unwrap().commands.ends_with(&[vec![0x15, 0]]));
}

#[test]
fn flashroms_names_for_a_programmer_are_understood() {
    let dir = used_dump();
    let server = Server::start(&dir, "used.bin");
    assert_eq!(dir.ok(&format!("kv get serprog:ip={} serial", server.address)), "WS-0042\n");
    dir.fails("info serprog:dev=./missing:9600", "cannot open the serial port");
    assert_has(&dir.exits(2, "info serprog:dev=./missing,spispeed=1M"), "--spi-hz");
}
