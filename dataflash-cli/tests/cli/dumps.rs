//! Dumps that another programmer saved, and dumps that meet an earlier file.

use dataflash_sim::Model;

use crate::support::firmware::{self, EAGER, LAYOUT, REGIONS, used_dump};
use crate::support::forms::{gzip, intel_hex, padded, s_records};
use crate::support::{Scratch, assert_has, sample};

#[test]
fn a_dump_opens_in_each_form_that_programmers_save() {
    let dir = Scratch::new();
    dir.write_tree("in", &sample());
    dir.ok(&format!("create in a.img --chip at45db161e {REGIONS}"));
    let sim = firmware::chip(Model::At45db161e, &dir.read("a.img"));
    let mut storage = firmware::boot(&sim, EAGER, LAYOUT);
    storage.kv().set("serial", "WS-0042").unwrap();
    // Neither superblock then lies where it did.
    (0..2).for_each(|block| storage.flash().replace(block * 4224, &[]).unwrap());
    storage.files().replace("new", b"since the factory").unwrap();
    let tree = firmware::tree(&mut storage).unwrap();

    for (raw, tree) in [(sim.image(), tree), (dir.read("a.img"), sample())] {
        let forms = [
            (padded(&raw, 4 << 20, 0xFF), "padding"),
            (padded(&raw, 4 << 20, 0), "padding"),
            (raw.repeat(2), "more than once"),
            (raw.repeat(2)[..4 << 20].into(), "more than once"),
            ([&raw[..], b"\n"].concat(), "at its end"),
            ([&[6], &raw[..]].concat(), "at its start"),
            (raw.chunks(528).flat_map(|page| padded(page, 1024, 0xFF)).collect(), "each page padded to 1024"),
            (intel_hex(&raw).into(), "Intel HEX"),
            (s_records(&raw).into(), "S-records"),
            (gzip(&padded(&raw, 4 << 20, 0xFF)), "gzipped"),
        ];
        for (number, (bytes, note)) in forms.into_iter().enumerate() {
            dir.write("form", &bytes);
            assert_has(&dir.ok(&format!("dump form {number}.raw")), note);
            assert!(dir.read(&format!("{number}.raw")) == raw, "{note}");
            if number % 3 == 0 {
                assert_eq!(dir.extracted("form"), tree, "{note}");
                dir.fails("kv set form a b", "dataflash dump");
                assert!(dir.read("form") == bytes);
            }
        }
    }
}

#[test]
fn padded_pages_are_told_from_those_of_the_other_page_mode() {
    let dir = Scratch::with_image(&format!("--page-size 256 {REGIONS}"));
    for (number, stride) in [264, 512].into_iter().enumerate() {
        dir.write(
            "form",
            dir.read("a.img").chunks(256).flat_map(|page| padded(page, stride, 0xFF)).collect::<Vec<_>>(),
        );
        assert_has(&dir.ok(&format!("dump form {number}.raw")), &format!("each page padded to {stride}"));
        assert!(dir.read(&format!("{number}.raw")) == dir.read("a.img"));
    }
}

#[test]
fn a_read_without_the_block_map_or_of_half_a_file_never_succeeds() {
    let dir = used_dump();
    let raw = dir.read("used.bin");
    let (hex, records) = (intel_hex(&raw), s_records(&raw));
    let cut = |text: &str| text.lines().take(2_000).collect::<Vec<_>>().join("\n").into_bytes();
    for (bytes, message) in [
        (cut(&hex), "cut short"),
        (cut(&records), "cut short"),
        (hex.replacen(":20", ":21", 1).into(), "line 2"),
        (records.replacen("S224", "S200", 1).into(), "line 1"),
        (gzip(&raw)[..5_000].into(), "cut short"),
        ([&raw[..70_000], &[6], &raw[70_000..]].concat(), "block map was not used"),
        (dir.read("a.img")[..99_000].into(), "block map was not used"),
        ([&[0; 100], &raw[..], &[1, 2, 3]].concat(), ""),
    ] {
        dir.write("form", bytes);
        dir.fails("list form", message);
    }
    let mut plain = dir.read("a.img");
    let journal = raw.len() - 4 * 2112;
    plain[journal..].copy_from_slice(&raw[journal..]);
    dir.write("stale.bin", plain);
    for line in ["list stale.bin", "cat stale.bin big.bin", "extract stale.bin out", "check stale.bin"] {
        dir.fails(&format!("{line} --offset 0"), "block map was not used");
    }
}

#[test]
fn a_dump_keeps_the_earlier_ones() {
    let dir = used_dump();
    dir.ok("dump used.bin unit.bin");
    assert_has(&dir.ok("dump a.img unit.bin"), "kept as unit.1.bin");
    assert_has(&dir.ok("dump a.img unit.bin"), "kept as unit.2.bin");
    assert!(dir.read("unit.1.bin") == dir.read("used.bin") && dir.read("unit.bin") == dir.read("a.img"));
}

#[test]
fn an_output_that_is_a_chip_or_the_csv_file_is_refused() {
    let (dir, csv) = (Scratch::with_image(""), "key,type,value\nserial,string,1\n");
    dir.write("keys.csv", csv);
    dir.write("keys", csv);
    for (line, hint) in [
        ("create in keys --chip at45db011d --kv-blocks 2 --kv ./keys", "create DIR chip.img"),
        ("convert a.img keys.csv", "kv import"),
        ("create in serprog:127.0.0.1:1 --chip at45db011d", "dataflash flash"),
        ("convert a.img spidev:nothing", "dataflash flash"),
        ("dump a.img serprog:127.0.0.1:1", "dataflash dump TARGET"),
    ] {
        assert_has(&dir.exits(2, line), hint);
    }
    assert!(dir.read("keys") == csv.as_bytes() && dir.read("keys.csv") == csv.as_bytes());
    assert!(!dir.tree("").keys().any(|name| name.contains(':')));
}

#[test]
fn no_image_replaces_a_dump_in_any_form() {
    let dir = used_dump();
    let raw = dir.read("used.bin");
    for form in [gzip(&raw), gzip(&raw)[..5_000].into(), intel_hex(&raw).into(), [&[6], &raw[..]].concat()] {
        dir.write("form", &form);
        for line in ["convert form form", "convert a.img form", "create in form --chip at45db011d"] {
            dir.fails(line, "is a dump of a used chip");
        }
        assert!(dir.read("form") == form);
    }
    dir.write("plain.gz", gzip(&dir.read("a.img")));
    dir.fails("convert plain.gz ./plain.gz", "holds more than the new image would");
    dir.ok("convert a.img a.img");
}

#[test]
fn convert_overwrites_nothing_that_the_new_image_lacks() {
    let dir = Scratch::with_image("--sectors 1..4");
    let plain = dir.read("a.img");
    for (at, options) in [(plain.len() - 8 * 2112, ""), (0, "--page-size 256")] {
        dir.write("a.img", &plain);
        dir.change("a.img", |bytes| bytes[at..][..5].copy_from_slice(b"other"));
        dir.fails(&format!("convert a.img a.img {options}"), "holds more than the new image would");
    }
    dir.write("unit.xz", b"\xFD7zXZ\0packed");
    dir.fails("convert a.img unit.xz", "an archive");
}
