//! `create --kv`.

use dataflash_core::Config;

use crate::support::firmware::{self, LAYOUT};
use crate::support::{Scratch, assert_has};

const CREATE: &str = "create in/void b.img --chip at45db011d --kv-blocks 4 --log-blocks 5 --kv f.csv";
const PLAIN: &str =
    "key,type,value\nname,string,\"Zoë, \"\"Z\"\"\nline\"\nrate,u32,60\ngain,f32,-0.25\non,bool,true\n";

#[test]
fn the_file_reads_the_same_however_it_was_saved() {
    let dir = Scratch::with_image("");
    dir.write("f.csv", PLAIN);
    assert_has(&dir.ok(CREATE), "4 keys");
    let image = dir.read("b.img");
    let sim = firmware::small_chip(&image);
    let mut storage = firmware::boot(&sim, Config::new(), LAYOUT);
    assert_eq!(storage.kv().get("name"), Ok(Some(String::from("Zoë, \"Z\"\nline"))));
    assert_eq!(storage.kv().get("gain"), Ok(Some(-0.25f32)));

    let name = "\"Zoë, \"\"Z\"\"\nline\"";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
    let texts = [
        format!("\u{FEFF}{}", PLAIN.replace('\n', "\r\n")),
        PLAIN.replace('\n', "\r"),
        PLAIN.trim_end().replace("key,type,value\n", ""),
        format!("Factory values,,\n,,\n{PLAIN}\n,,\n# the end\n"),
        format!(
            "sep=;\nKey;Type;Value;\nname;String;{name};\nrate;U32;60,0;\ngain;f32;-0,25;\non;bool;TRUE;\n"
        ),
        format!(
            "key\ttype\tvalue\non\tbool\t1\ngain\tf32\t\u{2212}2.5E-01\nrate\tu32\t0x3C\nname\tstring\t{name}\n"
        ),
        format!(
            "value , note , \"key\" , type\n {name} ,x, name , string\n60,,rate,u32\n-.25,,gain,f32\ntrue,,on,bool"
        ),
    ];
    let encodings = [utf16(&format!("\u{FEFF}{PLAIN}"), u16::to_le_bytes), utf16(PLAIN, u16::to_be_bytes)];
    for file in texts.map(String::into_bytes).into_iter().chain(encodings) {
        dir.write("f.csv", &file);
        dir.ok(CREATE);
        assert!(dir.read("b.img") == image, "{}", String::from_utf8_lossy(&file));
    }
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let dir = Scratch::with_image("");
    for (row, message) in [
        (&b"x,string,caf\xE9"[..], "the text is not UTF-8"),
        (b"x,string,\"open\ny,u8,1", "a quote is never closed"),
        (b"x,f32,0,5", "`5` is in no column"),
        (b"x,f32,\"1,234\"", "`1,234` is ambiguous"),
        (b"x,u32,1.000", "`1.000` is not a valid u32"),
        (b"x,u8,256", "`256` is not a valid u8: it is out of range"),
        (b"x,f32,1e99", "`1e99` is not a valid f32"),
        (b"x,string,1.23457E+11", "`1.23457E+11` looks like a long number"),
        (b"x,int,1", "`int` is not a type"),
        (b"x,hex,abc", "`abc` is not a valid hex"),
        (b"x,u8", "expected a key, a type and a value"),
        (b"x\ty,u8,1", "the key \"x\\ty\" has an invisible character"),
        (b",u8,1", "the key is missing"),
        (b"rate,u8,1", "the key `rate` is also on line 4"),
        (&[&[b'k'; 65][..], b",u8,1"].concat(), "cannot store"),
    ] {
        dir.write("f.csv", [PLAIN.as_bytes(), row].concat());
        dir.fails(CREATE, &format!("f.csv: line 7: {message}"));
    }
    dir.write("f.csv", "first,u88,1\nsecond,u8,2\n");
    dir.fails(CREATE, "line 1: `u88` is not a type");
    assert!(!dir.path("b.img").exists());
}

#[test]
fn more_keys_than_firmware_holds_by_default_get_a_note() {
    let dir = Scratch::with_image("");
    for keys in [64, 65] {
        dir.write("f.csv", (0..keys).map(|key| format!("k{key},u8,1\n")).collect::<String>());
        let output = dir.ok(CREATE.replace("011d", "021e").as_str());
        assert_has(&output, &format!("{keys} keys"));
        assert_eq!(output.contains("KEYS"), keys > 64);
    }
}
