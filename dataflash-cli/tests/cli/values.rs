//! Keys and records on their way in and out.

use serde_json::json;

use crate::support::firmware::{self, EAGER, LAYOUT, REGIONS, used_dump};
use crate::support::{Scratch, assert_has, expect, noise, places};

#[test]
fn a_row_whose_key_starts_with_a_hash_is_a_comment() {
    let dir = Scratch::with_image(REGIONS);
    for csv in [
        "key,type,value\n#spare,u8,3\na,u8,1\n",
        "#spare,u8,3\nkey,type,value\na,u8,1\n",
        "value,key,type\n3,#spare,u8\n1,a,u8\n",
    ] {
        dir.write("keys.csv", csv);
        dir.ok("kv import a.img keys.csv");
        assert_eq!(dir.ok("kv list a.img"), "a  hex 01\n", "{csv}");
    }
}

#[test]
fn a_comment_cannot_swallow_rows_and_a_comma_in_a_string_gets_a_note() {
    let dir = Scratch::with_image(REGIONS);
    dir.write("keys.csv", "key,type,value\n# note,\"open\na,u8,1\nb,string,x\"\n");
    dir.fails("kv import a.img keys.csv", "line 2: a quote in this comment");
    dir.write("keys.csv", "key,type,value,comment\nmsg,string,Hello, world\n");
    assert_has(&dir.ok("kv import a.img keys.csv"), "if `, world` belongs to it");
}

#[test]
fn a_number_that_may_run_on_into_the_comment_is_refused() {
    let dir = Scratch::with_image(REGIONS);
    for row in ["rate,u32,115,200", "gain,f32,1,5", "rate,i32,-1,000"] {
        dir.write("keys.csv", format!("key,type,value,comment\nfirst,u8,1,one\n{row}\n"));
        let text = dir.exits(1, &format!("create in b.img --chip at45db011d {REGIONS} --kv keys.csv"));
        assert!(text.contains("line 3") && text.contains("ambiguous"), "{text}");
    }
    for csv in ["comment\nrate,u32,\"115\",200", "comment\nrate,u32,115,since 2029", "max\nrate,u32,115,200"]
    {
        dir.write("keys.csv", format!("key,type,value,{csv}\n"));
        dir.ok("kv import a.img keys.csv");
        assert_eq!(dir.ok("kv get a.img rate --type u32"), "115\n");
    }
}

#[test]
fn values_come_from_the_command_line_a_file_or_base64() {
    let (dir, pem) = (Scratch::with_image(REGIONS), "-----BEGIN KEY-----\nAQID\n-----END KEY-----\n");
    expect(0, dir.command("kv set a.img direct").arg(pem));
    dir.write("key.pem", pem);
    dir.write("key.der", noise(1, 600));
    dir.ok("kv set a.img text key.pem --type textfile");
    dir.ok("kv set a.img der key.der --type file");
    dir.ok("kv set a.img short AQID --type base64");
    assert_eq!(dir.json("kv get a.img direct")["value"], pem);
    assert_eq!(dir.ok("kv get a.img text --type textfile"), pem);
    assert_eq!(dir.run("kv get a.img der --type file").stdout, noise(1, 600));
    assert_eq!(dir.ok("kv get a.img short --type hex"), "010203\n");
    assert_has(&dir.exits(2, "kv set a.img typo --jsno"), "no option");
    dir.ok("kv set a.img -- flag --verbose");
}

#[test]
fn an_export_imports_as_the_same_bytes() {
    let dir = Scratch::with_image(REGIONS);
    dir.write("b.img", dir.read("a.img"));
    let strings = ["plain", " spaced ", "a,\"b\"", "=1+2", "007", "1.23457E+11", "two\r\nlines", "", "größe"];
    for (number, value) in strings.into_iter().enumerate() {
        expect(0, dir.command("kv set a.img").arg(format!("key, {number}")).arg(value));
    }
    dir.ok("kv set a.img number 1000000 --type u32");
    expect(0, dir.command("kv set a.img empty --type hex").arg(""));
    let csv = dir.ok("kv export a.img");
    assert!(csv.contains(",string,\"plain\"") && !csv.contains("=1+2"), "{csv}");
    dir.write("keys.csv", csv);
    dir.ok("kv import b.img keys.csv");
    dir.ok("verify a.img b.img");

    let before = dir.read("b.img");
    dir.write("keys.csv", format!("key,type,value\na,u8,1\nb,hex,{}\n", "00".repeat(3_000)));
    dir.fails("kv import b.img keys.csv", "line 3");
    assert!(dir.read("b.img") == before);
}

#[test]
fn a_dropped_last_commit_is_noted_and_shows_in_the_json() {
    let dir = used_dump();
    dir.ok("kv set used.bin serial WS-0043");
    let sim = firmware::small_chip(&dir.read("used.bin"));
    firmware::boot(&sim, EAGER, LAYOUT).log().append("the very last").unwrap();
    dir.write("used.bin", sim.image());
    let lines = ["kv get used.bin serial", "kv list used.bin", "log read used.bin"];
    for dropped in [false, true] {
        for line in lines {
            let (output, json) = (dir.run(line), dir.json(line));
            assert_eq!(String::from_utf8_lossy(&output.stderr).contains("rolled back"), dropped, "{line}");
            assert!(
                output.status.success() && json.get(0).unwrap_or(&json)["rolled_back"] == dropped,
                "{line}"
            );
        }
        dir.change("used.bin", |raw| {
            for needle in [&b"WS-0043"[..], b"the very last"].into_iter().filter(|_| !dropped) {
                places(raw, needle).into_iter().for_each(|at| raw[at] ^= 1);
            }
        });
    }
    assert_eq!(dir.json(lines[0])["value"], "WS-0042");
}

#[test]
fn records_of_several_fields_print_as_text_json_or_csv() {
    let dir = Scratch::with_image(REGIONS);
    let sim = firmware::small_chip(&dir.read("a.img"));
    let mut storage = firmware::boot(&sim, EAGER, LAYOUT);
    for text in ["door \"A\", open", "=cmd()", "007", "3 Mar"] {
        storage.log().append(&(300u32, -0.5f32, text)).unwrap();
    }
    dir.write("a.img", sim.image());
    let line = "log read a.img --type u32,f32,string";
    assert_has(&dir.ok(line), "2  300  -0.5  007\n");
    assert_eq!(dir.json(line)[1]["value"], json!([300, -0.5, "=cmd()"]));
    let csv = "0,300,-0.5,\"door \"\"A\"\", open\"\n1,300,-0.5,\"'=cmd()\"\n2,300,-0.5,\"'007\"\n3,300,-0.5,\"'3 Mar\"\n";
    assert_eq!(dir.ok(&format!("{line} --csv")), csv);
    assert_has(&dir.ok("log read a.img --type u32,hex --csv"), "2,300,0x000000bf03303037\n");
    dir.fails("log read a.img --type u32,f32 --csv", "4 records did not decode as u32,f32");
    dir.exits(2, "log read a.img --type hex,u32");
}
