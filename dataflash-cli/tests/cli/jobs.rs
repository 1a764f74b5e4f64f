//! Chips on which the power failed during a format or a resize.

use std::fs::File;
use std::io::Read;

use crate::support::{Scratch, assert_has};

fn dump(name: &str) -> Scratch {
    let (dir, path) = (Scratch::new(), format!("{}/../tests/images/{name}", env!("CARGO_MANIFEST_DIR")));
    let mut image = vec![];
    flate2::read::DeflateDecoder::new(File::open(path).unwrap()).read_to_end(&mut image).unwrap();
    dir.write("chip.bin", image);
    dir
}

#[test]
fn a_resize_that_was_cut_is_read_as_finished_and_an_edit_finishes_it() {
    let dir = dump("v2-resizing-at45db041d-256.deflate");
    let before = dir.read("chip.bin");
    assert_has(&dir.ok("kv list chip.bin"), "key/18");
    assert_eq!(dir.extracted("chip.bin")["data/table.bin"].as_ref().map(Vec::len), Some(20_000));
    assert!(dir.read("chip.bin") == before);
    dir.ok("kv set chip.bin new 1");
    assert!(dir.run("check chip.bin").stderr.is_empty());
    assert_eq!(dir.ok("kv get chip.bin new"), "1\n");
}

#[test]
fn a_format_that_was_cut_does_not_erase_an_image_that_is_flashed_later() {
    let dir = dump("v2-formatting-at45db041d-256.deflate");
    assert!(!dir.ok("kv list chip.bin").contains("key/"));
    dir.write("in/file", "text");
    dir.ok("create in new.img --chip at45db041d --page-size 256 --kv-blocks 4 --log-blocks 5");
    dir.ok("flash new.img chip.bin --chip at45db041d --set serial=7");
    assert_eq!(dir.ok("kv get chip.bin serial"), "7\n");
}
