//! What a production line needs: flashing with care, verifying, settings, slots and the self-test.

use dataflash_core::Partition;
use sha2::{Digest, Sha256};

use crate::support::firmware::{self, REGIONS, used_dump};
use crate::support::proxy::frame;
use crate::support::server::Server;
use crate::support::{Scratch, assert_has, noise, places, sample};

/// Beside the used dump, makes `b.img`, with other files and a key of its own.
fn with_update() -> Scratch {
    let dir = used_dump();
    dir.write("new/big.bin", noise(7, 9_000));
    dir.write("keys.csv", "key,type,value\nmodel,string,B\n");
    dir.ok(&format!("create new b.img --chip at45db011d {REGIONS} --kv keys.csv"));
    dir
}

#[test]
fn a_damaged_image_is_refused_unless_forced_and_a_blank_one_gets_a_warning() {
    let dir = with_update();
    let before = dir.read("used.bin");
    dir.change("b.img", |image| {
        let at = places(image, &noise(7, 16))[0];
        image[at] ^= 1;
    });
    dir.fails("flash b.img used.bin", "/big.bin: its content fails its checksum");
    assert!(dir.read("used.bin") == before);
    dir.ok("flash b.img used.bin --force");
    dir.fails("verify b.img used.bin", "is damaged");
    dir.write("blank.img", vec![0xFF; before.len()]);
    assert_has(&dir.ok("flash blank.img used.bin"), "warning: blank.img has a blank volume");
}

#[test]
fn flash_says_what_it_replaces_and_keeps_what_it_is_told_to() {
    let dir = with_update();
    let (used, log) = (dir.read("used.bin"), dir.ok("log read used.bin"));
    assert_has(&dir.ok("flash b.img used.bin"), "2 keys (boots, serial) and 27 log records; --keep kv,log");
    assert!(!dir.ok("flash b.img used.bin").contains("warning"));

    dir.write("used.bin", &used);
    assert!(!dir.ok("flash b.img used.bin --keep kv,log --set gain:f32=1.5").contains("this replaces"));
    assert_eq!((dir.extracted("used.bin"), dir.ok("log read used.bin")), (dir.tree("new"), log));
    assert_eq!(dir.ok("kv list used.bin"), "boots   hex ac02\ngain    hex 0000c03f\nserial  \"WS-0042\"\n");

    let text = dir.exits(1, "verify b.img used.bin --ignore log");
    ["key model is missing", "key serial is not in the image"]
        .iter()
        .for_each(|line| assert_has(&text, line));
    dir.ok("verify b.img used.bin --ignore kv,log");
    let text = dir.exits(1, "verify a.img used.bin");
    ["/big.bin differs", "/void/ is missing", "record 29 is not in"]
        .iter()
        .for_each(|line| assert_has(&text, line));

    let before = dir.read("used.bin");
    dir.ok("create new c.img --chip at45db011d --kv-blocks 5");
    dir.fails("flash c.img used.bin --keep kv", "cannot be kept");
    dir.write("long", noise(1, 3_000));
    dir.fails("flash a.img used.bin --keep kv --set cert:file=long", "cannot store `cert`");
    assert!(dir.read("used.bin") == before);
}

#[test]
fn what_is_kept_outlives_a_link_that_drops_anywhere() {
    let dir = with_update();
    let used = dir.read("used.bin");
    for (limit, keep) in (4_000..).step_by(6_100).zip(["kv,log", "kv"].into_iter().cycle()) {
        dir.write("chip.bin", &used);
        let server = Server::start(&dir, "chip.bin");
        let (target, thread) = server.tap(limit, |_| {});
        let finished = dir.run(&format!("flash b.img {target} --keep {keep} --set lot=7")).status.success();
        thread.join().unwrap();
        server.assert_clean();
        let sim = firmware::small_chip(&dir.read("chip.bin"));
        if let Ok(tree) = firmware::tree(&mut firmware::boot(&sim, firmware::EAGER, firmware::LAYOUT)) {
            assert!(tree == sample() || tree == dir.tree("new"), "a mixture at {limit}");
        }
        dir.ok(&format!("flash b.img chip.bin --keep {keep} --set lot=7"));
        assert_eq!(dir.ok("kv list chip.bin"), "boots   hex ac02\nlot     \"7\"\nserial  \"WS-0042\"\n");
        assert_eq!(dir.ok("log read chip.bin").lines().count(), if keep == "kv" { 0 } else { 27 });
        dir.ok("verify b.img chip.bin --ignore kv,log");
        if finished {
            assert!(limit > 20_000);
            break;
        }
    }
}

#[test]
fn what_may_be_a_store_or_half_a_log_is_neither_overwritten_nor_called_kept() {
    let dir = with_update();
    dir.ok("create in k.img --chip at45db011d --kv-blocks 4");
    dir.write("chip.bin", dir.read("k.img"));
    dir.ok("kv set chip.bin calibration precious");
    let header = places(&dir.read("chip.bin"), b"DFK\x01")[0];
    dir.change("chip.bin", |raw| raw[header + 12] ^= 1);
    assert!(dir.ok("kv get chip.bin calibration").contains("precious"));
    dir.change("chip.bin", |raw| raw[header + 12] ^= 2);
    let before = dir.read("chip.bin");
    dir.fails("check chip.bin", "its header is damaged");
    dir.fails("flash k.img chip.bin --keep kv", "something lies where its kv would");
    assert!(dir.read("chip.bin") == before);

    let server = Server::start(&dir, "used.bin");
    let (target, thread) = server.tap(30_000, |_| {});
    dir.fails(&format!("flash b.img {target} --keep kv --rewrite-all"), "run it again");
    thread.join().unwrap();
    server.assert_clean();
    dir.fails("flash b.img used.bin --keep kv,log", "had begun to replace");
    assert_has(&dir.ok("flash b.img used.bin"), "2 keys (boots, serial)");
}

#[test]
fn a_protected_sector_is_met_before_anything_is_written() {
    let dir = with_update();
    let server = Server::start(&dir, "used.bin");
    dir.ok(&format!("config {} --protect 2..3", server.target));
    let (text, traffic) = server.watch(&dir, 1, "flash b.img CHIP");
    assert!(text.contains("sectors [2] are protected") && traffic.writes() == 0, "{text}");
}

#[test]
fn one_run_gives_a_new_unit_its_own_keys_and_reports_who_it_is() {
    let dir = with_update();
    dir.write("unit/keys.csv", "key,type,value\nserial,string,from-csv\ncert,file,cert.der\n");
    dir.write("unit/cert.der", [1, 2, 3]);
    let server = Server::start(&dir, "--chip at45db011d chip.bin");
    let report =
        dir.json(&format!("flash b.img {} --keep kv --kv unit/keys.csv --set serial=a=b", server.target));
    assert_eq!(report["image_sha256"], hex::encode(Sha256::digest(dir.read("b.img"))));
    assert_eq!(report["unique_id"], dir.json(&format!("config {}", server.target))["unique_id"]);
    assert_eq!(report["unique_id"].as_str().unwrap().len(), 128);
    assert_eq!(dir.ok("kv list chip.bin"), "cert    hex 010203\nmodel   \"B\"\nserial  \"a=b\"\n");
    server.assert_clean();
}

#[test]
fn config_sets_the_page_mode_and_the_protection_and_flash_names_it() {
    let dir = Scratch::with_image("");
    for (part, flag) in [("at45db041e", ""), ("at45db041d", " --permanently")] {
        dir.ok(&format!("create in b.img --chip {part} --page-size 256 --sectors 0..1"));
        let server = Server::start(&dir, &format!("--chip {part}"));
        let chip = &server.target;
        dir.fails(
            &format!("flash b.img {chip}"),
            &format!("`dataflash config {chip} --page-size 256{flag}`"),
        );
        if flag.is_empty() {
            assert_eq!(dir.json(&format!("config {chip} --page-size 256"))["page_size"], 256);
            let shown = dir.json(&format!("config {chip} --protect 0..1,3..4"));
            assert_eq!(shown["protected_sectors"], serde_json::json!(["0a", "0b", "3"]));
            dir.fails(&format!("flash b.img {chip}"), "protected");
            assert_has(&dir.ok(&format!("config {chip} --unprotect")), "protected   none");
            dir.ok(&format!("flash b.img {chip}"));
        } else {
            let (text, traffic) = server.watch(&dir, 2, "config CHIP --page-size 256");
            assert!(text.contains("--permanently") && traffic.writes() == 0);
            assert_eq!(server.watch(&dir, 0, "config CHIP --page-size 256 --permanently").1.writes(), 1);
        }
        server.assert_clean();
    }
}

#[test]
fn a_firmware_file_goes_into_a_slot_as_a_partition_reads_it() {
    let (dir, firmware_file) = (Scratch::with_image("--sectors 1..4"), noise(3, 20_001));
    dir.write("app.bin", &firmware_file);
    dir.fails("slot put a.img app.bin --slot 0..2", "its volume is on sectors 1..4");
    dir.write("large.bin", noise(3, 32_769));
    dir.fails("slot put a.img large.bin --slot 0..1", "hold 32768");
    dir.ok("slot put a.img app.bin --slot 0..1");
    assert_eq!(dir.extracted("a.img"), sample());

    let (sim, mut found) = (firmware::small_chip(&dir.read("a.img")), vec![0; 20_001]);
    let storage = firmware::boot(&sim, dataflash_core::Config::new().sectors(1..4), Default::default());
    Partition::new(storage, 0..1).read(0, &mut found).unwrap();
    assert_eq!(found, firmware_file);

    let server = Server::start(&dir, "a.img");
    dir.write("short.bin", [1; 300]);
    dir.ok(&format!("slot put {} short.bin --slot 0..1", server.target));
    dir.ok(&format!("slot get {} out.bin --slot 0..1", server.target));
    assert!(dir.read("out.bin") == [vec![1; 300], vec![0xFF; 32_468]].concat());
    dir.ok("slot get a.img cut.bin --slot 0..1 --length 300");
    assert_eq!(dir.read("cut.bin"), [1; 300]);
    server.assert_clean();
}

#[test]
fn the_self_test_leaves_the_chip_as_it_was_and_notices_a_chip_that_differs() {
    let dir = used_dump();
    dir.ok("create in part.img --chip at45db161e --sectors 2..16");
    for (chip, writes) in [
        ("used.bin", false),
        ("part.img", true),
        ("--chip at45db041d d.bin", true),
        ("--chip at45db021e e.bin", true),
    ] {
        let (server, name) = (Server::start(&dir, chip), chip.rsplit(' ').next().unwrap());
        let before = dir.read(name);
        let (text, traffic) = server.watch(&dir, 0, "selftest CHIP");
        assert_has(&text, "deep sleep ignores 9Fh");
        assert_eq!((text.contains("the page reads back"), traffic.writes() > 0), (writes, writes), "{text}");
        assert!(dir.read(name) == before && traffic.register_writes() == 0);
    }
    // Its compares always say "equal".
    let server = Server::start(&dir, "e.bin");
    let (target, _) = server.proxy(|command, answer| {
        if frame(command) == Some(&[0xD7]) {
            answer[1..].iter_mut().step_by(2).for_each(|status| *status &= !0x40);
        }
    });
    let text = dir.exits(1, &format!("selftest {target}"));
    assert_eq!(
        text.lines().filter(|line| line.starts_with("compare") && line.ends_with("DIFFERS")).count(),
        2,
        "{text}"
    );
    assert_has(&dir.exits(2, "selftest a.img"), "needs a live chip");
}
