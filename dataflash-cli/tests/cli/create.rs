//! Building images.

use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::time::{Duration, UNIX_EPOCH};

use dataflash_core::Config;
use dataflash_sim::Model;
use dataflash_storage::Layout;

use crate::support::firmware::{self, LAYOUT, REGIONS};
use crate::support::{BLOCK, Scratch, Tree, assert_has, noise, sample};

#[test]
fn an_image_for_any_part_and_page_mode_mounts_and_is_recognised() {
    let dir = Scratch::new();
    dir.write_tree("in", &sample());
    for &model in Model::ALL {
        for binary in [false, true] {
            let sim = dataflash_sim::Sim::new(dataflash_sim::Config::new(model).binary_pages(binary));
            dir.ok(&format!(
                "create in a.img --chip {} --page-size {} {REGIONS}",
                model.name(),
                sim.page_size()
            ));
            sim.load(&dir.read("a.img")).unwrap();
            let mut storage = firmware::boot(&sim, Config::new(), LAYOUT);
            storage.mount().unwrap();
            assert!(firmware::tree(&mut storage).unwrap() == sample());
            assert_eq!(storage.files().verify("big.bin"), Ok(true));
            assert_eq!(storage.flash().health().unwrap().recorded_limit, None);
            assert_eq!(sim.stats().operations, 0, "mounting had to write");
            assert_eq!(dir.json("info a.img")["chip"]["page_size"], sim.page_size(), "{model:?}");
        }
    }
}

#[test]
fn an_image_depends_only_on_names_and_contents_and_is_padded_with_ones() {
    let dir = Scratch::with_image("");
    for (path, content) in sample().into_iter().rev() {
        dir.write_tree("other", &Tree::from([(path, content)]));
    }
    File::open(dir.path("other/big.bin")).unwrap().set_modified(UNIX_EPOCH).unwrap();
    dir.ok("create other b.img --chip at45db011d");
    let image = dir.read("a.img");
    assert!(image == dir.read("b.img"));
    let written = image.chunks(BLOCK).filter(|block| block.iter().any(|&byte| byte != 0xFF)).count();
    assert_eq!(written, 4 * 2 + 6 + 1, "four folders and two files");
}

#[test]
fn times_are_kept_when_asked_for() {
    let (dir, time) = (Scratch::with_image(""), UNIX_EPOCH + Duration::from_secs(1_700_000_000));
    File::open(dir.path("in/big.bin")).unwrap().set_modified(time).unwrap();
    dir.ok("create in a.img --chip at45db011d --timestamps");
    assert_has(&dir.ok("list a.img"), "12000  2023-11-14T22:13:20Z  /big.bin");
    dir.extracted("a.img");
    assert_eq!(dir.path("out/big.bin").metadata().unwrap().modified().unwrap(), time);
}

#[test]
fn a_folder_that_does_not_fit_says_by_how_much_and_keeps_the_old_image() {
    let dir = Scratch::with_image("");
    let before = dir.read("a.img");
    for number in 0..60 {
        dir.write(&format!("many/{number}"), noise(number, BLOCK));
    }
    dir.fails("create many a.img --chip at45db011d", "do not fit, by about 12672 bytes");
    for (removed, status) in [(0..5, 1), (5..8, 0)] {
        removed.for_each(|number| fs::remove_file(dir.path(format!("many/{number}"))).unwrap());
        dir.exits(status, "create many b.img --chip at45db011d");
    }
    // Only littlefs itself finds that these do not fit.
    for number in 0..400 {
        dir.write(&format!("small/{number}"), noise(number, 260));
    }
    dir.fails("create small a.img --chip at45db011d", "do not fit, by about");
    assert!(dir.read("a.img") == before);
}

#[test]
fn the_last_block_can_be_filled() {
    let dir = Scratch::new();
    dir.write("in/all", noise(1, 54 * (BLOCK - 8)));
    assert_has(&dir.ok("create in a.img --chip at45db011d"), " 0 bytes free");
    assert!(dir.extracted("a.img") == dir.tree("in"));
}

#[test]
fn a_name_that_firmware_cannot_open_is_refused() {
    for (path, message) in [
        (format!("{}/{}", "d".repeat(200), "f".repeat(55)), "fff: the path has 256 bytes"),
        (".dataflash-tmp".into(), ".dataflash-tmp: firmware keeps this name"),
    ] {
        let dir = Scratch::new();
        dir.write(&format!("in/{path}"), "x");
        dir.fails("create in a.img --chip at45db011d", message);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_name_that_is_not_utf8_is_refused() {
    use std::os::unix::ffi::OsStrExt;
    let dir = Scratch::with_image("");
    fs::write(dir.path(std::ffi::OsStr::from_bytes(b"in/caf\xE9")), "x").unwrap();
    dir.fails("create in a.img --chip at45db011d", "in/caf\u{FFFD}: firmware opens only UTF-8");
}

#[test]
fn symlinks_are_followed_but_not_in_circles() {
    let dir = Scratch::with_image("");
    symlink("sub/deep", dir.path("in/link")).unwrap();
    dir.ok("create in a.img --chip at45db011d");
    assert_eq!(dir.extracted("a.img")["link/page.bin"], sample()["sub/deep/page.bin"]);
    for (to, message) in [
        ("..", "in/sub/bad is a symlink loop"),
        ("bad", "symlink in/sub/bad"),
        ("gone", "symlink in/sub/bad"),
    ] {
        symlink(to, dir.path("in/sub/bad")).unwrap();
        dir.fails("create in a.img --chip at45db011d", message);
        fs::remove_file(dir.path("in/sub/bad")).unwrap();
    }
}

#[test]
fn an_empty_folder_or_one_file_makes_an_image() {
    let dir = Scratch::with_image("");
    dir.ok("create in/void a.img --chip at45db011d");
    assert_eq!(dir.ok("list a.img"), "");
    dir.ok("create in/empty a.img --chip at45db011d");
    assert_eq!(dir.extracted("a.img"), Tree::from([("empty".into(), Some(vec![]))]));
}

#[test]
fn a_volume_may_have_no_files() {
    let dir = Scratch::with_image("");
    dir.fails("create in a.img --chip at45db011d --kv-blocks 56", "do not fit");
    dir.ok("create in/void a.img --chip at45db011d --kv-blocks 16 --sectors 1..4 --log-blocks 24");
    dir.ok("kv set a.img k v");
    dir.ok("convert a.img b.img");
    assert_eq!(dir.ok("kv get b.img k"), "v\n");
    dir.fails("list b.img", "no file region");
}

#[test]
fn a_volume_beside_a_boot_image_is_found_and_edited_without_flags() {
    for (sectors, boot) in [(1..4, 0..16 * BLOCK), (0..3, 48 * BLOCK..64 * BLOCK)] {
        let dir = Scratch::with_image(&format!("--sectors {sectors:?}"));
        dir.change("a.img", |image| image[boot.clone()].copy_from_slice(&noise(9, boot.len())));
        dir.ok("mkdir a.img new");
        dir.ok("convert a.img b.img");
        let image = dir.read("b.img");
        assert!(image[boot.clone()] == noise(9, boot.len()));
        let sim = firmware::small_chip(&image);
        let tree =
            firmware::tree(&mut firmware::boot(&sim, Config::new().sectors(sectors), Layout::new())).unwrap();
        assert!(tree == sample().into_iter().chain([("new".into(), None)]).collect());
    }
}

#[test]
fn globs_leave_things_out_and_clutter_gets_a_note() {
    let dir = Scratch::with_image("");
    for path in [".git/HEAD", "sub/.DS_Store", "sub/a.tmp", "build/out", "sub/build/kept"] {
        dir.write(&format!("in/{path}"), "x");
    }
    let text = dir.ok("create in b.img --chip at45db011d");
    assert!(text.contains("--exclude .git") && text.contains("/sub/.DS_Store is packed"), "{text}");
    std::os::unix::fs::symlink("nowhere", dir.path("in/broken.tmp")).unwrap();
    let text = dir.ok(
        "create in b.img --chip at45db011d --exclude .git --exclude .DS_* --exclude *.tmp --exclude /build",
    );
    let mut expected = sample();
    expected.extend([("sub/build".into(), None), ("sub/build/kept".into(), Some("x".into()))]);
    assert_eq!((dir.extracted("b.img"), text.contains("note")), (expected, false));
}

#[test]
fn firmware_and_littlefs_python_find_and_change_every_file_of_a_crowded_folder() {
    // Tighter packings take over as the chip gets smaller. The third has pages too long for one tag.
    for (part, model, len) in
        [("041e", Model::At45db041e, 30), ("041e", Model::At45db041e, 150), ("642d", Model::At45db642d, 1022)]
    {
        let dir = Scratch::new();
        (0..600).for_each(|number| {
            dir.write(&format!("in/d/{number:x}"), noise(number, len + number as usize % 2))
        });
        let text = dir.ok(&format!("create in a.img --chip at45db{part}"));
        assert_has(&text, "600 files");
        let (sim, mut tree) = (firmware::chip(model, &dir.read("a.img")), dir.tree("in"));
        dir.littlefs_python(&format!("extract a.img python --block-size {}", 8 * sim.page_size()));
        assert_eq!(dir.tree("python"), tree);

        let mut storage = firmware::boot(&sim, Default::default(), Default::default());
        for number in (0..600).step_by(40) {
            storage.files().rename(&format!("d/{number:x}"), &format!("d/{number:x}0z")).unwrap();
            let content = tree.remove(&format!("d/{number:x}")).unwrap();
            tree.insert(format!("d/{number:x}0z"), content);
        }
        assert_eq!(firmware::tree(&mut storage).unwrap(), tree);
        assert_eq!(storage.files().rolled_back(), Ok(false));
        sim.assert_clean();
    }
}
