//! littlefs-python as the other side.

use dataflash_core::Config;
use dataflash_storage::Layout;

use crate::support::firmware::{self, REGIONS};
use crate::support::forms::padded;
use crate::support::{Scratch, Tree, assert_has, noise, sample};

#[test]
fn littlefs_python_reads_our_images() {
    let dir = Scratch::with_image("");
    for (page, block) in [(528, 4224), (512, 4096)] {
        dir.ok(&format!("create in a.img --chip at45db161e --page-size {page} {REGIONS}"));
        dir.littlefs_python(&format!("extract a.img {block} --block-size {block}"));
        assert!(dir.tree(&block.to_string()) == sample());
    }
}

#[test]
fn its_images_open_with_no_flags_and_convert_for_firmware() {
    let dir = Scratch::with_image("");
    for (options, offset) in [
        ("--block-size 128 --block-count 300", 0),
        ("--block-size 512 --block-count 100", 1000),
        ("--block-size 4224 --block-count 488", 0),
        ("--block-size 65536 --block-count 16", 65536),
        ("--block-size 4096 --block-count 400 --compact --no-pad", 0),
        // These are the size of a chip.
        ("--block-size 4096 --block-count 512", 0),
        ("--block-size 2048 --block-count 64", 0),
        ("--block-size 4096 --block-count 16", 65536),
    ] {
        dir.littlefs_python(&format!("create in f.img {options}"));
        dir.change("f.img", |image| drop(image.splice(0..0, noise(1, offset))));
        assert!(dir.extracted("f.img") == sample(), "{options}");
        assert_eq!(dir.json("info f.img")["files"]["offset"], offset);
        assert_has(&dir.ok("check f.img"), "4 files, 4 without a checksum");
        dir.fails("mkdir f.img new", "dataflash convert");
        dir.ok("convert f.img c.img --chip at45db011d");
        assert!(dir.read("c.img") == dir.read("a.img"), "{options}");
    }
}

#[test]
fn both_disk_versions_convert_with_their_attributes() {
    let dir = Scratch::new();
    for (version, name) in [(0x20000, "2.0"), (0x20001, "2.1")] {
        dir.python(
            "f.img",
            &format!("block_size=256, block_count=64, disk_version={version}"),
            "fs.mkdir('d')\nwith fs.open('d/f', 'wb') as f: f.write(b'hello')\n\
             for p in ['/', 'd', 'd/f']: fs.setattr(p, 't', p.encode()); fs.setattr(p, 1, b'x'); fs.removeattr(p, 1)",
        );
        assert_eq!(dir.json("info f.img")["files"]["version"], name);
        assert_has(&dir.exits(2, "convert f.img c.img"), "--chip");
        dir.ok("convert f.img c.img --chip at45db011d");
        let sim = firmware::small_chip(&dir.read("c.img"));
        let mut storage = firmware::boot(&sim, Config::new(), Layout::new());
        for path in ["/", "d", "d/f"] {
            assert_eq!(storage.files().attribute(path, b't', &mut [0; 8]), Ok(Some(path.as_bytes())));
            assert_eq!(storage.files().attribute(path, 1, &mut [0; 8]), Ok(None));
        }
    }
}

#[test]
fn a_much_used_filesystem_reads_as_littlefs_reads_it() {
    let dir = Scratch::new();
    // Few block cycles make littlefs relocate its pairs and chain its superblock.
    dir.python(
        "f.img",
        "block_size=256, block_count=1024, block_cycles=3",
        "import random\nrandom.seed(1)\nfor d in 'abc': fs.mkdir(d)\n\
         name = lambda: random.choice(['', 'a/', 'b/', 'c/']) + 'f%d' % random.randrange(25)\n\
         for i in range(3000):\n\
         \x20 try:\n\
         \x20  if i % 5 == 0: fs.rename(name(), name())\n\
         \x20  elif i % 5 == 1: fs.remove(name())\n\
         \x20  else:\n\
         \x20   with fs.open(name(), random.choice(['wb', 'ab'])) as f: f.write(random.randbytes(random.choice([9, 700])))\n\
         \x20 except (littlefs.LittleFSError, OSError): pass",
    );
    dir.littlefs_python("extract f.img theirs --block-size 256");
    let theirs = dir.tree("theirs");
    assert!(theirs.len() > 40 && dir.extracted("f.img") == theirs);
}

#[test]
fn its_edit_of_our_image_is_read_and_edited_again() {
    let dir = Scratch::with_image("");
    dir.python(
        "a.img",
        "littlefs.UserContext(buffer=bytearray(open('a.img', 'rb').read())), block_size=2112, block_count=56",
        "with fs.open('big.bin', 'wb') as f: f.write(b'short')",
    );
    assert_has(&dir.ok("check a.img"), "4 files, 1 without a checksum");
    dir.ok("put a.img in/big.bin again");
    let mut expected = sample();
    expected.extend(Tree::from([
        ("big.bin".into(), Some(b"short".into())),
        ("again".into(), sample()["big.bin"].clone()),
    ]));
    assert!(dir.extracted("a.img") == expected);
}

#[test]
fn an_offset_picks_one_of_two_filesystems() {
    let dir = Scratch::with_image("");
    dir.littlefs_python("create in one.img --block-size 1024 --block-count 64");
    dir.littlefs_python("create in/sub two.img --block-size 512 --block-count 20");
    dir.write("both.img", [dir.read("one.img"), dir.read("two.img")].concat());
    assert!(dir.extracted("both.img") == sample());
    assert!(dir.extracted("both.img --offset 64K") == dir.tree("in/sub"));
    dir.fails("list both.img --offset 0x10001", "at that offset");
}

#[test]
fn a_file_that_littlefs_python_rewrote_at_the_same_length_is_not_damaged() {
    let dir = Scratch::with_image("");
    let settings = "littlefs.UserContext(buffer=bytearray(open('a.img', 'rb').read())), block_size=2112, block_count=56, \
                    prog_size=264, read_size=264, cache_size=264, disk_version=0x20000";
    dir.python("a.img", settings, "with fs.open('big.bin', 'wb') as file: file.write(b'x' * 12000)");
    assert_has(&dir.ok("check a.img"), "1 without a checksum");
    assert_eq!(dir.ok("cat a.img big.bin"), "x".repeat(12_000));
}

#[test]
fn a_littlefs_that_leaves_out_the_end_of_each_page_opens_with_a_note() {
    let dir = Scratch::with_image("");
    for (used, page, chip_pages, blocks) in [(512, 528, 4096, 32), (256, 264, 512, 32)] {
        dir.littlefs_python(&format!("create in f.img --block-size 4096 --block-count {blocks}"));
        let image = padded(&dir.read("f.img"), used * chip_pages, 0xFF);
        // A driver that never fills the end of its buffer programs whatever is there.
        for fill in [0xFF, 0x5A] {
            dir.write(
                "chip.bin",
                image.chunks(used).flat_map(|bytes| padded(bytes, page, fill)).collect::<Vec<_>>(),
            );
            assert_has(&dir.ok("check chip.bin"), &format!("uses {used} bytes of each {page}-byte page"));
            assert!(dir.extracted("chip.bin") == sample());
        }
        dir.write("linear.bin", padded(&image, page * chip_pages, 0xFF));
        assert!(!dir.ok("check linear.bin").contains("of each") && dir.extracted("linear.bin") == sample());
    }
    dir.ok("convert chip.bin b.img --chip at45db011d");
    assert!(dir.extracted("b.img") == sample());
}
