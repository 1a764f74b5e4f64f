//! Arguments, help and exit status.

use crate::support::{Scratch, assert_has};

#[test]
fn a_wrong_call_exits_2_and_says_why() {
    let dir = Scratch::with_image("--kv-blocks 2");
    for (line, message) in [
        ("create in b.img", "--chip"),
        ("create in b.img --chip w25q16", "AT45DB161E"),
        ("create in b.img --chip at45db161e --page-size 256", "528 or 512"),
        ("create in b.img --chip at45db161e --sectors 2..17", "sectors 0..16"),
        ("create in b.img --chip at45db161e --sectors 5..5", "such as 2..16"),
        ("create in b.img --chip at45db161e --kv-blocks 1", "at least 2"),
        ("create in b.img --chip at45db161e --log-blocks 70000", "488 blocks"),
        ("create in b.img --chip at45db161e --kv f.csv", "--kv-blocks"),
        ("list serprog:nowhere", "serprog:HOST:PORT"),
        ("check a.img --sectors 0..9", "sectors 0..4"),
        ("kv set a.img k 256 --type u8", "out of range"),
        ("sim missing.img", "--chip"),
    ] {
        assert_has(&dir.exits(2, line), message);
    }
    assert!(!dir.path("b.img").exists());
}

#[test]
fn chips_and_sizes_are_taken_as_people_write_them() {
    let dir = Scratch::with_image("--page-size 256 --kv-blocks 4");
    dir.ok("create in b.img --chip AT45DB011D-SSH-T --page-size 0x100 --kv-blocks 8K");
    assert!(dir.read("a.img") == dir.read("b.img"));
}

#[test]
fn every_command_has_an_example_and_completes() {
    let dir = Scratch::new();
    let (help, completions) = (dir.ok("--help"), dir.ok("completions bash"));
    let listed =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names: Vec<_> =
        listed.filter_map(|line| line.split_whitespace().next()).filter(|name| *name != "help").collect();
    assert_eq!(names.len(), 22);
    for name in names {
        assert_has(&dir.ok(&format!("{name} --help")), &format!("  dataflash {name} "));
        assert_has(&completions, name);
    }
}

#[test]
fn a_reader_that_has_left_is_no_failure() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    assert_eq!(
        crate::support::expect(0, Scratch::with_image("").command("cat a.img big.bin").stdout(writer)),
        ""
    );
}
