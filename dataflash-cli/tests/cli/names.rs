//! Names in an image stay names.

use std::os::unix::fs::symlink;

use crate::support::firmware;
use crate::support::{BLOCK, Scratch, assert_has, expect, places, reseal};

/// An image in which a folder with a file in it, and a file, have `name`.
fn image_with(name: &[u8]) -> Scratch {
    let (dir, stand_in) = (Scratch::new(), "Q".repeat(name.len()));
    dir.write(&format!("in/{stand_in}/inner"), "inner");
    dir.write(&format!("in/z/{stand_in}"), "file");
    dir.ok("create in a.img --chip at45db011d");
    dir.change("a.img", |image| {
        for at in places(image, stand_in.as_bytes()) {
            image[at..at + name.len()].copy_from_slice(name);
            reseal(&mut image[at / BLOCK * BLOCK..][..BLOCK]);
        }
    });
    dir
}

#[test]
fn no_name_leads_out_of_the_folder() {
    for name in [&b".."[..], b"../../evil", b"a/../../evil", b"nul\0name", b"caf\xE9"] {
        let dir = image_with(name);
        assert_has(&dir.ok("extract a.img a/b/out"), "cannot stand in a path");
        let files: Vec<_> = dir.tree("a").into_iter().filter(|(_, content)| content.is_some()).collect();
        assert!(files.len() == 2 && files.iter().all(|(path, _)| path.starts_with("b/out/")), "{files:?}");
        dir.fails("convert a.img b.img", "firmware cannot open this name");
    }
}

#[test]
fn a_symlink_in_the_folder_is_not_followed() {
    let dir = Scratch::with_image("");
    dir.write("elsewhere/precious", "precious");
    dir.write("out/empty", "old");
    symlink("../elsewhere", dir.path("out/sub")).unwrap();
    symlink("../elsewhere/precious", dir.path("out/big.bin")).unwrap();
    dir.fails("extract a.img out", "is a symlink");
    assert_eq!(dir.tree("elsewhere"), [("precious".into(), Some("precious".into()))].into());
    assert_eq!((dir.read("out/big.bin").len(), dir.read("out/empty").len()), (12_000, 0));
}

#[test]
fn names_stay_text_in_the_terminal_in_json_and_in_svg() {
    const NAME: &str = "\x1B[2J\u{9B}\u{202E}<b>&\"\r";
    let inert = |text: &str| assert!(!text.contains(['\x1B', '\u{9B}', '\u{202E}', '\r']), "{text:?}");
    let dir = image_with(NAME.as_bytes());
    inert(&dir.ok("list a.img"));
    inert(&dir.ok("list a.img --json"));
    inert(&expect(1, dir.command("cat a.img").arg(NAME)));
    assert_eq!(dir.json("list a.img")[0]["path"], format!("/{NAME}"));

    let dir = firmware::used_dump();
    expect(0, dir.command("kv set used.bin").args([NAME, NAME]));
    inert(&dir.ok("kv list used.bin"));
    dir.write(NAME, dir.read("used.bin"));
    expect(0, dir.command("wear --svg w.svg").arg(NAME));
    let svg = String::from_utf8(dir.read("w.svg")).unwrap();
    inert(&svg);
    assert_has(&svg, "&lt;b&gt;&amp;");
}
