//! What `slot put` takes for firmware, what it leaves alone, and `verify --slot`.

use crate::support::forms::{intel_hex, padded, s_records};
use crate::support::{BLOCK, Scratch, assert_has, noise, sample};

#[test]
fn a_firmware_format_is_decoded_or_refused_by_name() {
    let dir = Scratch::with_image("--sectors 1..4");
    let app = [noise(1, 640), vec![0xFF; 320], noise(2, 101)].concat();
    let (hex, blank) = (intel_hex(&app), dir.read("a.img"));
    let utf16 = format!("\u{FEFF}{hex}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for form in [hex.clone().into_bytes(), (s_records(&app) + "S804000000FB\n").into(), utf16] {
        dir.write("app", form);
        dir.write("a.img", &blank);
        assert_has(&dir.ok("slot put a.img app --slot 0..1"), "is the slot's first byte");
        dir.ok("slot get a.img out --slot 0..1");
        assert!(dir.read("out") == padded(&app, 32_768, 0xFF));
    }
    let (before, body) = (dir.read("a.img"), hex.replace(":00000001FF\r\n", ""));
    for (form, message) in [
        (body.clone(), "cut short"),
        (format!("; release 3\n{hex}"), "line 1 of its Intel HEX"),
        (format!("{body}:0100000000FF\n:00000001FF\n"), "twice"),
        (format!("{body}:020000041000EA\n:0100000000FF\n:00000001FF\n"), "span 0x10000000..0x90000425"),
        ("\x7FELF\x01\x01".into(), "an ELF file"),
        ("UF2\nWQ]".into(), "a UF2 file"),
        ("DfuSe\x01".into(), "a DFU file"),
        ("PK\x03\x04".into(), "a zip archive"),
        ("\u{FEFF}\n@4400\n31 40\n".into(), "a TI-TXT file"),
        (format!("{}{hex}", "; a long licence\n".repeat(400)), "line 1 of its Intel HEX"),
        ("S104000001FA\nS5030002FA\nS9030000FC\n".into(), "it counts 2 records"),
        (format!("{hex}:0100000000FF\n:00000001FF\n"), "span 0x0.."),
        ("@4400\n31 40\nq\n".into(), "a TI-TXT file"),
    ] {
        dir.write("app", form);
        dir.fails("slot put a.img app --slot 0..1", message);
    }
    assert!(dir.read("a.img") == before);
    dir.ok("slot put a.img app --slot 0..1 --raw");
    assert!(dir.read("a.img").starts_with(b"@4400"));
    dir.write("app", "");
    assert_has(&dir.ok("slot put a.img app --slot 0..1"), "warning: app is empty");
}

#[test]
fn verify_compares_a_slot_with_the_images_or_with_a_file() {
    let dir = Scratch::with_image("--sectors 1..4");
    dir.write("app.hex", intel_hex(&noise(1, 3_000)));
    dir.write("chip.bin", dir.read("a.img"));
    dir.ok("slot put chip.bin app.hex --slot 0..1");
    dir.ok("verify a.img chip.bin --slot 0..1=app.hex");
    dir.fails("verify a.img chip.bin --slot 0..1", "slot 0..1 differs");
    dir.ok("slot put a.img app.hex --slot 0..1");
    assert!(!dir.ok("verify a.img chip.bin --slot 0..1").contains("not compared"));
    dir.change("chip.bin", |raw| raw[264] ^= 1);
    dir.fails("verify a.img chip.bin --slot 0..1=app.hex", "first at its byte 0x100");
    dir.fails("verify a.img chip.bin --slot 0..2", "are no slot");
}

#[test]
fn a_foreign_littlefs_is_overwritten_only_by_force() {
    let dir = Scratch::with_image("--sectors 3..4 --exclude big.bin --exclude sub");
    dir.write("app.bin", noise(1, 100));
    dir.littlefs_python("create in f.img --block-size 2048 --block-count 32");
    let foreign = dir.read("f.img");
    let by_pages: Vec<_> = foreign.chunks(256).flat_map(|page| padded(page, 264, 0xFF)).collect();
    let beside_ours = [padded(&foreign, 48 * BLOCK, 0xFF), dir.read("a.img")[48 * BLOCK..].into()].concat();
    for chip in [beside_ours, foreign, by_pages].map(|bytes| padded(&bytes, 64 * BLOCK, 0xFF)) {
        dir.write("chip.bin", &chip);
        for slot in ["0..1", "1..3"] {
            dir.fails(
                &format!("slot put chip.bin app.bin --slot {slot}"),
                "littlefs filesystem lies on sectors 0..2",
            );
        }
        assert!(dir.read("chip.bin") == chip);
        dir.ok("slot put chip.bin app.bin --slot 2..3");
    }
    assert!(dir.extracted("chip.bin") == sample());
    dir.ok("slot put chip.bin app.bin --slot 0..1 --force");
}
