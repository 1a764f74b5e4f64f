//! Damage is named, and a power cut is not taken for it.

use dataflash_core::Config;
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::Layout;

use crate::support::firmware::{self, LAYOUT, REGIONS, Storage};
use crate::support::{BLOCK, PAGE, Scratch, assert_has, noise, places, reseal, sample};

fn spoil(dir: &Scratch, image: &str, needle: &[u8]) {
    dir.change(image, |image| places(image, needle).into_iter().for_each(|at| image[at] ^= 1));
}

fn content(path: &str) -> Vec<u8> {
    sample()[path].clone().unwrap()
}

#[test]
fn what_is_no_image_gets_a_clear_error_and_is_left_alone() {
    let dir = Scratch::with_image(REGIONS);
    for (bytes, message) in [
        (vec![], "is empty"),
        (vec![0xFF; 64 * BLOCK], "is blank"),
        (vec![0; 64 * BLOCK], "no littlefs filesystem"),
        (noise(1, 64 * BLOCK), "no littlefs filesystem"),
        (noise(1, 5000), "no littlefs filesystem"),
        (b"littlefs".repeat(100_000), "no littlefs filesystem"),
        (dir.read("a.img")[..60 * BLOCK].into(), "cut short"),
    ] {
        dir.write("bad", &bytes);
        for line in [
            "list bad",
            "info bad",
            "check bad",
            "extract bad out",
            "mkdir bad x",
            "kv list bad",
            "kv set bad k v",
            "log read bad",
            "convert bad b.img",
        ] {
            dir.fails(line, message);
        }
        assert!(dir.read("bad") == bytes);
    }
    std::fs::File::create(dir.path("vast")).unwrap().set_len(1 << 30).unwrap();
    dir.fails("list vast", "limit of 256 MiB");
}

#[test]
fn a_damaged_file_is_named_saved_apart_and_can_be_replaced() {
    let dir = Scratch::with_image("");
    spoil(&dir, "a.img", &content("big.bin")[5000..5016]);
    dir.fails("check a.img", "/big.bin: its content fails its checksum");
    assert_eq!(dir.json("check a.img")["ok"], false);
    let output = dir.run("cat a.img big.bin");
    assert_eq!((output.status.code(), output.stdout.len()), (Some(1), 0));
    dir.fails("convert a.img b.img", "not converted");

    dir.fails("extract a.img out", "big.bin.damaged");
    let (mut expected, mut spoilt) = (sample(), content("big.bin"));
    spoilt[5000] ^= 1;
    expected.remove("big.bin");
    expected.insert("big.bin.damaged".into(), Some(spoilt));
    assert!(dir.tree("out") == expected);
    dir.ok("put a.img in/big.bin big.bin");
    dir.ok("check a.img");
}

#[test]
fn files_are_saved_from_behind_a_lost_folder_or_superblock() {
    for name in ["deep", "littlefs"] {
        let dir = Scratch::with_image("");
        dir.change("a.img", |image| {
            for at in places(image, name.as_bytes()) {
                image[at / BLOCK * BLOCK..][..BLOCK].fill(0);
            }
        });
        dir.exits(1, "check a.img");
        dir.exits(1, "mkdir a.img new");
        dir.fails("extract a.img out", "lost+found");
        assert!(dir.tree("out").into_values().any(|saved| saved == Some(content("sub/deep/page.bin"))));
    }
}

#[test]
fn a_commit_that_littlefs_would_roll_back_in_silence_is_damage() {
    let dir = Scratch::with_image("");
    let sim = firmware::small_chip(&dir.read("a.img"));
    let mut storage = firmware::boot(&sim, Config::new(), Layout::new());
    for version in ["first version", "second version", "third version"] {
        storage.files().replace("void/file", version.as_bytes()).unwrap();
    }
    for version in [&b"third version"[..], b"second version"] {
        dir.write("used.bin", sim.image());
        spoil(&dir, "used.bin", version);
        assert_has(&dir.ok("check used.bin"), "a bit has decayed");
        assert_has(&dir.ok("cat used.bin void/file"), "third version");
    }
    // Firmware cannot mend a second bit, and neither can the tool.
    let spoil = |dir: &Scratch, image, version: &[u8]| {
        [&version[..4], &version[4..]].map(|part| spoil(dir, image, part))
    };
    dir.write("used.bin", sim.image());
    spoil(&dir, "used.bin", b"third version");
    assert_has(&dir.ok("check used.bin"), "the last change was rolled back");
    dir.write("used.bin", sim.image());
    spoil(&dir, "used.bin", b"second version");
    dir.fails("check used.bin", "a damaged commit hides the latest changes");
    assert_has(&dir.ok("cat used.bin void/file"), "files may be missing or old");
    dir.fails("rm used.bin empty", "not edited");
}

#[test]
fn a_folder_that_holds_itself_is_an_error() {
    let dir = Scratch::with_image("");
    dir.change("a.img", |image| {
        for at in places(image, b"void") {
            // The name is followed by a tag and the folder's pair.
            image[at + 8..at + 16].copy_from_slice(&[0, 0, 0, 0, 1, 0, 0, 0]);
            reseal(&mut image[at / BLOCK * BLOCK..][..BLOCK]);
        }
    });
    dir.fails("list a.img", "/void/ (blocks [0, 1])");
    dir.fails("rm a.img void", "not edited");
}

#[test]
fn a_truncated_image_gives_what_it_still_has() {
    let dir = Scratch::new();
    dir.write("in/a", "small");
    dir.write("in/b", noise(1, 9000));
    dir.littlefs_python("create in f.img --block-size 512 --block-count 64 --compact --no-pad");
    dir.change("f.img", |image| image.truncate(4000));
    dir.fails("extract f.img out", "/b: the image ends before the file does");
    assert_eq!(dir.read("out/a"), b"small");
}

#[test]
fn damaged_keys_and_records_are_named_and_the_rest_are_read() {
    let dir = firmware::used_dump();
    spoil(&dir, "used.bin", b"WS-0042");
    spoil(&dir, "used.bin", b"record 17");
    let report = dir.exits(1, "check used.bin");
    for part in ["files    ok", "the value of `serial` is damaged", "record 17 is damaged"] {
        assert_has(&report, part);
    }
    dir.fails("kv get used.bin serial", "damaged");
    dir.fails("kv list used.bin", "boots");
    dir.fails("log read used.bin --type string", "16  record 16\n18  record 18");
    spoil(&dir, "used.bin", b"serial");
    dir.fails("check used.bin", "1 span cannot be read");
}

#[test]
fn a_rolled_back_last_commit_is_only_a_note() {
    let dir = firmware::used_dump();
    spoil(&dir, "used.bin", b"boots");
    assert_has(&dir.ok("check used.bin"), "note: the last commit was rolled back");
}

#[test]
fn a_damaged_journal_is_never_taken_for_a_blank_one() {
    for options in ["", REGIONS] {
        let dir = Scratch::with_image(options);
        dir.change("a.img", |image| image[64 * BLOCK - 20 * PAGE..].fill(0));
        dir.fails("check a.img", "journal  DAMAGED");
        for line in ["list a.img", "mkdir a.img x", "convert a.img b.img"] {
            dir.fails(line, "journal is damaged");
        }
        assert!(dir.extracted("a.img --offset 0") == sample());
    }
}

#[test]
fn after_any_power_cut_the_tool_sees_what_firmware_sees() {
    fn work(storage: &mut Storage<'_>) -> firmware::Result<()> {
        storage.files().rename("big.bin", "void/moved.bin")?;
        storage.files().replace("sub/new", &noise(1, 600))?;
        storage.files().create_dir_all("sub/more")?;
        storage.files().rename("sub/deep", "deep")?;
        storage.files().remove("sub/more")?;
        storage.kv().set("key", &1u8)?;
        storage.log().append(&2u8).map(drop)
    }
    let dir = Scratch::with_image(REGIONS);
    let mut reports = String::new();
    for operation in 0.. {
        // How a page tears is drawn from the seed.
        for (seed, tear) in [(0, Tear::Blank), (1, Tear::Partial), (2, Tear::Partial)] {
            let sim = Sim::new(dataflash_sim::Config::new(Model::At45db011d).seed(3 * operation + seed));
            sim.load(&dir.read("a.img")).unwrap();
            sim.cut_power(Cut::InOperation(operation), tear);
            if work(&mut firmware::boot(&sim, Config::new(), LAYOUT)).is_ok() {
                for note in ["a move is unfinished", "the last change was rolled back"] {
                    assert_has(&reports, note);
                }
                return;
            }
            sim.power_on();
            dir.write("cut.bin", sim.image());
            reports += &dir.ok("check cut.bin");
            let ours = dir.extracted("cut.bin");
            let theirs = firmware::tree(&mut firmware::boot(&sim, Config::new(), LAYOUT)).unwrap();
            assert!(ours == theirs, "{tear:?} in {operation}: {:?} and {:?}", ours.keys(), theirs.keys());
            dir.ok("mkdir cut.bin after");
        }
    }
}
