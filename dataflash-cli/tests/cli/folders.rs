//! Whole folders, and reading only part of a live chip.

use crate::support::firmware::{self, EAGER, LAYOUT, REGIONS};
use crate::support::server::Server;
use crate::support::{Scratch, noise, sample};

#[test]
fn a_whole_folder_is_put_listed_and_removed() {
    let dir = Scratch::with_image("");
    dir.ok("put a.img in copy");
    dir.ok("put a.img in/sub other/ --exclude deep");
    dir.extracted("a.img");
    assert!(dir.tree("out/copy") == sample());
    assert_eq!(dir.ok("list a.img other"), "           /other/sub/\n       90  /other/sub/größe.txt\n");
    assert_eq!(dir.ok("list a.img /copy/big.bin"), "    12000  /copy/big.bin\n");
    assert_eq!(dir.ok("list a.img void"), "");

    let before = dir.read("a.img");
    dir.write("large/a", "fits");
    dir.write("large/b", noise(1, 120_000));
    dir.fails("put a.img large .", "/b does not fit");
    dir.fails("put a.img in/void big.bin", "a file stands where");
    dir.fails("list a.img cop", "no such file or folder");
    dir.fails("rm -r a.img cop", "no such file");
    dir.fails("rm -r a.img /", "below the root");
    assert!(dir.read("a.img") == before);
    dir.ok("rm -r a.img copy");
    dir.ok("rm -r a.img other");
    assert!(dir.extracted("a.img") == sample());
}

#[test]
fn each_read_of_a_live_chip_gives_what_it_gives_on_a_dump() {
    let dir = Scratch::with_image(REGIONS);
    let sim = firmware::small_chip(&dir.read("a.img"));
    let mut storage = firmware::boot(&sim, EAGER, LAYOUT);
    storage.kv().set("serial", "WS-0042").unwrap();
    storage.log().append("first").unwrap();
    // The folder then has several pairs.
    for number in 0..16 {
        storage.files().replace(&format!("sub/{number:02}"), &noise(number, 200)).unwrap();
    }
    storage.files().rename("big.bin", "sub/deep/big.bin").unwrap();
    storage.files().rename("sub/03", "void/03").unwrap();
    storage.files().rename("sub/deep", "deep").unwrap();
    dir.write("dump.bin", sim.image());
    let tree = firmware::tree(&mut storage).unwrap();

    let server = Server::start(&dir, "dump.bin");
    let both = |line: &str| {
        let [live, dump] = [&server.target, "dump.bin"].map(|target| dir.run(&line.replace('@', target)));
        assert!((live.status, &live.stdout) == (dump.status, &dump.stdout), "{line}: {live:?}");
        live.status.success().then_some(live.stdout)
    };
    for path in
        ["deep/big.bin", "deep/page.bin", "void/03", "sub/00", "sub/15", "empty", "sub", "big.bin", "sub/03"]
    {
        assert!(both(&format!("cat @ {path}")) == tree.get(path).cloned().flatten(), "{path}");
        assert_eq!(both(&format!("list @ {path} --json")).is_some(), tree.contains_key(path), "{path}");
    }
    for line in ["list @", "list @ deep", "kv get @ serial", "kv list @", "kv export @", "log read @"] {
        assert!(both(line).is_some_and(|output| !output.is_empty()), "{line}");
    }
}
