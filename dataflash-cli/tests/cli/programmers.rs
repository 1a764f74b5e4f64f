//! Programmers and ports that are busy, quirky or dead, and the chip time that a link wastes.

use std::io::{Read, Write};
use std::process::Stdio;
use std::sync::mpsc;
use std::thread;

use dataflash_sim::Model;

use crate::live::pseudo_terminal;
use crate::support::board::{self, Fate};
use crate::support::firmware::{self, used_dump};
use crate::support::proxy::frame;
use crate::support::server::{Server, pump};
use crate::support::{Scratch, assert_has, noise, sample};

#[test]
fn a_second_command_on_a_serial_port_is_refused_and_the_first_goes_on() {
    let dir = Scratch::with_image("");
    let server = Server::start(&dir, "a.img");
    let ((mut master, _open, path), mut stream) = (pseudo_terminal(), server.connect());
    let mut first = dir.command(&format!("dump serprog:{path} d.bin")).stdout(Stdio::null()).spawn().unwrap();
    // The first command has the port once it has sent a byte. It gets no answer until the second has ended.
    let mut byte = [0];
    master.read_exact(&mut byte).unwrap();
    dir.fails(&format!("info serprog:{path}:9600"), "another program is using");
    stream.write_all(&byte).unwrap();
    let (to_port, from_server) = (master.try_clone().unwrap(), stream.try_clone().unwrap());
    thread::spawn(move || pump(from_server, to_port));
    thread::spawn(move || pump(master, stream));
    assert!(first.wait().unwrap().success() && dir.read("d.bin") == dir.read("a.img"));
    dir.ok(&format!("check serprog:{path}"));
}

#[test]
fn a_port_that_is_named_as_a_file_is_refused() {
    let dir = Scratch::with_image("");
    let (_master, _open, path) = pseudo_terminal();
    std::os::unix::fs::symlink(&path, dir.path("by-id")).unwrap();
    for line in ["info PORT", "flash a.img PORT", "dump by-id d.bin", "convert PORT b.img"] {
        assert_has(&dir.exits(2, &line.replace("PORT", &path)), "write serprog: before it");
    }
    assert_has(&dir.exits(2, &format!("flash {path} a.img")), "the image comes first");
}

#[test]
fn no_answer_ends_with_a_full_usb_packet() {
    let dir = Scratch::new();
    dir.write_tree("in", &sample());
    // Binary pages make most reads a multiple of 64 bytes.
    dir.ok("create in a.img --chip at45db011d --page-size 256 --kv-blocks 4");
    let server = Server::start(&dir, "--chip at45db011d --page-size 256");
    let key = format!("kv set CHIP k {}", "v".repeat(50));
    for line in ["flash a.img CHIP", &key, "check CHIP", "config CHIP", "dump CHIP d.bin"] {
        // Like stm32-vserprog, it states no longest frame. Where that would stall, this fails at once.
        let (target, thread) = server.proxy(|command, answer| match command {
            [0x08 | 0x11] => answer[1..].fill(0),
            _ => assert!(answer.len() == 1 || answer.len() % 64 > 1, "an answer of {} bytes", answer.len()),
        });
        dir.ok(&line.replace("CHIP", &target));
        thread.join().unwrap();
    }
    assert!(dir.extracted("d.bin") == sample());
    server.assert_clean();
}

#[test]
fn a_dead_link_or_a_slipped_clip_is_never_called_damage() {
    let dir = used_dump();
    let (server, sim) = (Server::start(&dir, "used.bin"), firmware::small_chip(&dir.read("used.bin")));
    for line in [
        "check CHIP",
        "check CHIP --json",
        "info CHIP",
        "list CHIP",
        "extract CHIP out",
        "kv list CHIP",
        "log read CHIP",
        "verify used.bin CHIP",
        "convert CHIP c.img",
    ] {
        let (target, tap) = server.tap(usize::MAX, |_| ());
        dir.ok(&line.replace("CHIP", &target));
        let (bytes, mut frames) = (tap.join().unwrap().len(), 0);
        board::run(&dir, &sim, line, |_| {
            frames += 1;
            Fate::Runs
        });
        for eighths in 1..8 {
            let dropped = dir.exits(1, &line.replace("CHIP", &server.tap(bytes * eighths / 8, |_| ()).0));
            assert_has(&dropped, "the link to the programmer dropped");
            let mut count = 0..;
            let (status, slipped) =
                board::run(&dir, &sim, line, |_| match count.next() < Some(frames * eighths / 8) {
                    true => Fate::Runs,
                    false => Fate::Ignored,
                });
            assert_eq!(status, 1, "{line}: {slipped}");
            for text in [dropped, slipped].map(|text| text.to_lowercase()) {
                let verdicts = ["damage", "problem", "differ", "unreadable", "blank"];
                assert!(!verdicts.iter().any(|word| text.contains(word)), "{line}: {text}");
            }
        }
    }
}

#[test]
fn one_misread_bit_in_a_register_changes_nothing() {
    let dir = Scratch::with_image("");
    let server = Server::start(&dir, "a.img");
    for line in ["config CHIP --protect 1..2", "config CHIP --unprotect", "flash a.img CHIP --json"] {
        let (expected, traffic) = server.watch(&dir, 0, line);
        let reads = traffic.count(&[0x32, 0x35, 0x77]);
        assert!(reads > 0);
        for wrong in 0..reads {
            let (mut count, (spoiled, seen)) = (0.., mpsc::channel());
            let (target, thread) = server.proxy(move |command, answer| {
                let is_register = matches!(frame(command), Some([0x32 | 0x35 | 0x77, ..]));
                if is_register && count.next() == Some(wrong) {
                    // In the register of sector 2, or in the unique ID.
                    let at = if answer.len() > 100 { 100 } else { 3 };
                    answer[at] ^= 0x10;
                    spoiled.send(()).unwrap();
                }
            });
            let text = dir.ok(&line.replace("CHIP", &target));
            thread.join().unwrap();
            let without_target = |text: &str| -> Vec<String> {
                text.lines().filter(|line| !line.contains("serprog:")).map(Into::into).collect()
            };
            assert_eq!(without_target(&text), without_target(&expected));
            assert!(wrong > 1 || seen.try_recv().is_ok());
        }
    }
    server.assert_clean();
}

#[test]
fn a_file_that_cannot_be_written_is_refused_before_the_chip_is_read() {
    let dir = Scratch::new();
    // This port is missing too, so reaching for the chip would give another error.
    for line in [
        "dump serprog:./port missing/unit.bin",
        "slot get serprog:./port missing/slot.bin --slot 0..1",
        "wear serprog:./port --svg missing/wear.svg",
        "convert serprog:./port missing/chip.img",
    ] {
        dir.fails(line, "its folder does not exist");
    }
    dir.fails("dump serprog:./port unit.bin", "cannot open the serial port");
    assert!(dir.tree(".").is_empty());
}

#[test]
fn a_1_mib_file_takes_at_most_20_s_of_chip_time() {
    let dir = Scratch::with_image("");
    dir.ok("create in a.img --chip at45db161e");
    dir.write("large", noise(1, 1 << 20));
    let sim = firmware::chip(Model::At45db161e, &dir.read("a.img"));
    assert_eq!(board::run(&dir, &sim, "put CHIP large large", |_| Fate::Runs).0, 0);
    println!("{:?}", sim.now());
    assert!(sim.now().as_secs_f64() <= 20.0, "{:?}", sim.now());
    dir.write("after.bin", sim.image());
    assert!(dir.run("cat after.bin large").stdout == dir.read("large"));
    sim.assert_clean();
}
