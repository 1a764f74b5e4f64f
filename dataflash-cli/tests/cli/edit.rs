//! Changing and reporting on images and dumps.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};

use dataflash_core::Config;
use dataflash_sim::Model;
use dataflash_storage::{Attributes, Cursor};
use serde_json::json;

use crate::support::firmware::{self, EAGER, LAYOUT, REGIONS};
use crate::support::{Scratch, assert_has, noise, sample};

#[test]
fn an_edited_image_stays_plain() {
    let dir = Scratch::with_image(REGIONS);
    dir.write("new.bin", noise(5, 5000));
    for line in [
        "put a.img new.bin big.bin",
        "put a.img new.bin a/b/",
        "rm a.img empty",
        "rm a.img /void/",
        "mkdir a.img x/y",
        "kv set a.img k v",
    ] {
        dir.ok(line);
    }
    let mut expected = sample();
    expected.retain(|path, _| path != "empty" && path != "void");
    expected.extend(["big.bin", "a/b/new.bin"].map(|path| (path.into(), Some(noise(5, 5000)))));
    expected.extend(["a", "a/b", "x", "x/y"].map(|path| (path.into(), None)));
    dir.littlefs_python("extract a.img theirs --block-size 2112");
    assert!(dir.tree("theirs") == expected);
    assert_eq!(dir.json("info a.img")["health"], json!(null));
    assert!(dir.run("cat a.img /a/b/new.bin").stdout == noise(5, 5000));
}

#[test]
fn an_edit_that_fails_changes_nothing() {
    let dir = firmware::used_dump();
    let before = dir.read("used.bin");
    dir.write("huge", noise(1, 200_000));
    for (line, message) in [
        ("put used.bin huge new/huge", "does not fit: it has 200000 bytes"),
        ("put used.bin in/empty sub", "is a folder"),
        ("put used.bin in/empty big.bin/x", "a file stands where"),
        ("put used.bin in/empty ../x", "`..`"),
        ("rm used.bin sub", "not empty"),
        ("rm used.bin /", "below the root"),
        ("rm used.bin nothing", "/nothing: no such file"),
        ("kv rm used.bin nothing", "no key `nothing`"),
        ("kv set used.bin k v --chip at45db161e", "an AT45DB161E with 528-byte pages has 2162688"),
    ] {
        dir.fails(line, message);
    }
    assert!(dir.read("used.bin") == before);
}

#[test]
fn an_edited_dump_keeps_its_journal_and_its_limit() {
    let dir = firmware::used_dump();
    let before = dir.json("info used.bin")["health"].clone();
    dir.ok("put used.bin in/big.bin copy.bin");
    dir.ok("kv rm used.bin serial");
    let sim = firmware::small_chip(&dir.read("used.bin"));
    let mut storage = firmware::boot(&sim, Config::new(), LAYOUT);
    let health = storage.flash().health().unwrap();
    assert_eq!(health.recorded_limit, Some(4096));
    assert!(u64::from(health.max_wear) >= before["max_wear"].as_u64().unwrap());
    assert_eq!(firmware::tree(&mut storage).unwrap()["copy.bin"], sample()["big.bin"]);
    assert_eq!(storage.kv().contains("serial"), Ok(false));
}

#[test]
fn an_image_is_replaced_whole_through_a_symlink_with_its_mode() {
    let dir = Scratch::with_image("");
    let before = dir.read("a.img");
    fs::hard_link(dir.path("a.img"), dir.path("old")).unwrap();
    symlink("a.img", dir.path("link")).unwrap();
    fs::set_permissions(dir.path("a.img"), Permissions::from_mode(0o640)).unwrap();
    dir.ok("mkdir link new");
    assert!(dir.read("old") == before, "the old file was written to");
    assert_has(&dir.ok("list a.img"), "/new/");
    assert_eq!(dir.path("a.img").metadata().unwrap().permissions().mode() & 0o777, 0o640);
    fs::set_permissions(dir.path("a.img"), Permissions::from_mode(0o440)).unwrap();
    dir.fails("mkdir a.img other", "read-only");
    dir.fails("dump a.img in", "not a regular file");
}

#[test]
fn edits_at_the_same_time_all_count() {
    let dir = Scratch::with_image(REGIONS);
    let children: Vec<_> =
        (0..8).map(|key| dir.command(&format!("kv set a.img {key} v")).spawn().unwrap()).collect();
    children.into_iter().for_each(|mut child| assert!(child.wait().unwrap().success()));
    assert_eq!(dir.json("info a.img")["kv"]["count"], 8);
}

#[test]
fn keys_and_records_that_firmware_wrote_are_read_through_the_map() {
    let dir = firmware::used_dump();
    assert_eq!(dir.ok("kv list used.bin"), "boots   hex ac02\nserial  \"WS-0042\"\n");
    assert_eq!(
        dir.json("kv list used.bin bo"),
        json!([{ "key": "boots", "hex": "ac02", "string": null, "rolled_back": false }])
    );
    assert_eq!(dir.json("kv get used.bin boots --type u32")["value"], 300);
    dir.fails("kv get used.bin boots", "--type");
    assert_eq!(dir.ok("log read used.bin --from 28 --type string"), "28  record 28\n29  record 29\n");
    assert_eq!(dir.json("log read used.bin")[0]["sequence"], 3);
    dir.fails("log read used.bin --type u8", "27 records did not decode as u8");
    assert!(dir.extracted("used.bin") == sample());
}

#[test]
fn each_type_is_stored_as_firmware_reads_it() {
    let dir = Scratch::with_image(REGIONS);
    macro_rules! check {
        ($($kind:literal $text:literal $type:ty = $value:expr;)*) => {$(
            dir.ok(&format!("kv set a.img k {} --type {}", $text, $kind));
            assert_eq!(dir.ok(&format!("kv get a.img k --type {}", $kind)).trim_end(), $text);
            let sim = firmware::small_chip(&dir.read("a.img"));
            assert_eq!(firmware::boot(&sim, Config::new(), LAYOUT).kv().get::<$type>("k"), Ok(Some($value)));
        )*};
    }
    check! {
        "string" "größe" String = "größe".into();
        "bool" "true" bool = true;
        "u8" "200" u8 = 200;
        "u16" "65535" u16 = u16::MAX;
        "u32" "70000" u32 = 70_000;
        "u64" "18446744073709551615" u64 = u64::MAX;
        "i8" "-128" i8 = i8::MIN;
        "i16" "-300" i16 = -300;
        "i32" "70000" i32 = 70_000;
        "i64" "-9223372036854775808" i64 = i64::MIN;
        "f32" "-0.1" f32 = -0.1;
        "f64" "inf" f64 = f64::INFINITY;
        "hex" "00ff10" [u8; 3] = [0, 255, 16];
    }
}

#[test]
fn a_dump_converts_to_a_plain_image_with_everything_in_it() {
    let dir = firmware::used_dump();
    let sim = firmware::small_chip(&dir.read("used.bin"));
    let attributes = Attributes::new().time(77).app(&513u16);
    firmware::boot(&sim, EAGER, LAYOUT).files().replace_with("empty", attributes, |_| Ok(())).unwrap();
    dir.write("used.bin", sim.image());
    for (options, model, first) in
        [("", Model::At45db011d, 3), ("--chip at45db161e --page-size 512", Model::At45db161e, 0)]
    {
        let output = dir.ok(&format!("convert used.bin b.img {options}"));
        assert_eq!(output.contains("numbered from 0"), first == 0);
        let sim = firmware::chip(model, &dir.read("b.img"));
        let mut storage = firmware::boot(&sim, Config::new(), LAYOUT);
        assert_eq!(storage.flash().health().unwrap().recorded_limit, None);
        assert!(firmware::tree(&mut storage).unwrap() == sample());
        assert_eq!(storage.files().stat("empty").unwrap().time, Some(77));
        assert_eq!(storage.files().app_metadata("empty"), Ok(Some(513u16)));
        assert_eq!(storage.kv().get("boots"), Ok(Some(300u32)));
        assert_eq!(storage.log().read(&mut Cursor::oldest()), Ok(Some((first, String::from("record 03")))));
        assert_eq!(storage.log().next_sequence(), Ok(first + 27));
    }
    dir.fails("convert used.bin b.img --kv-blocks 0", "cannot copy the key `boots`");
    dir.fails("convert used.bin b.img --log-blocks 0", "cannot copy the log");
}

#[test]
fn info_and_wear_give_the_drivers_figures() {
    let dir = firmware::used_dump();
    let sim = firmware::small_chip(&dir.read("used.bin"));
    let mut storage = firmware::boot(&sim, EAGER, LAYOUT);
    let (health, info, wear) =
        (storage.flash().health().unwrap(), dir.json("info used.bin"), dir.json("wear used.bin"));
    assert_eq!(info["files"]["free_bytes"], storage.files().free_space().unwrap());
    assert_eq!(info["health"]["max_wear"], health.max_wear);
    assert_eq!((&info["kv"]["blocks"], &info["log"]["count"]), (&json!(4), &json!(27)));
    let most = |list: &str, field: &str| {
        wear[list].as_array().unwrap().iter().map(|row| row[field].as_u64().unwrap()).max()
    };
    assert_eq!(most("sectors", "oldest_age"), Some(health.oldest_age.into()));
    assert_eq!(most("blocks", "wear"), Some(health.max_wear.into()));
    assert_eq!(dir.ok("wear used.bin --svg w.svg").lines().count(), 1 + 4);
    assert_has(&String::from_utf8(dir.read("w.svg")).unwrap(), "rewrite limit: 4096");
    assert_has(&dir.ok("wear a.img --svg w.svg"), "no wear history yet");
}

#[test]
fn the_content_of_a_dump_tells_the_part_where_it_can() {
    let dir = Scratch::with_image("");
    for model in [Model::At45db041d, Model::At45db641e, Model::At45db642d] {
        dir.ok(&format!("create in a.img --chip {}", model.name()));
        let sim = firmware::chip(model, &dir.read("a.img"));
        firmware::boot(&sim, Config::new(), dataflash_storage::Layout::new())
            .files()
            .remove("empty")
            .unwrap();
        dir.write("used.bin", sim.image());
        let chip = &dir.json("info used.bin")["chip"];
        assert_eq!(
            (&chip["part"], &chip["assumed"]),
            (&json!(model.name()), &json!(model == Model::At45db041d))
        );
    }
}

#[test]
fn a_dump_that_is_full_to_the_brim_converts() {
    let dir = Scratch::with_image(REGIONS);
    let sim = firmware::small_chip(&dir.read("a.img"));
    let mut storage = firmware::boot(&sim, Config::new(), LAYOUT);
    let mut rng = fastrand::Rng::with_seed(1);
    while storage.files().replace(&format!("sub/{}", rng.u32(..)), &[7; 200]).is_ok() {}
    dir.write("full.bin", sim.image());
    assert_eq!(
        dir.extracted("full.bin").get("big.bin").map(Option::is_some),
        Some(true),
        "a full chip lost a file"
    );
    dir.fails("convert full.bin b.img --kv-blocks 15 --log-blocks 9", "do not fit");
    dir.ok("convert full.bin b.img");
    assert!(dir.extracted("b.img") == firmware::tree(&mut storage).unwrap());
}
