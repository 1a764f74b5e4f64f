//! The types of keys: the types file, structs, and values that are not what the user meant.

use dataflash_core::Config;
use serde_json::json;

use crate::support::firmware::{self, LAYOUT, REGIONS};
use crate::support::server::Server;
use crate::support::{Scratch, assert_has, expect};

const TYPES: &str = "key,type\ncal/*,f32\ncal/steps,u16\ncal/axis/,\"f32,f32,i16,u32\"\nserial,string\n";

/// `a.img` has an f32 under `cal/offset`, and `types.csv` is beside it.
fn calibrated() -> Scratch {
    let dir = Scratch::with_image(REGIONS);
    dir.write("types.csv", TYPES);
    dir.ok("kv set a.img cal/offset -0.25 --type f32");
    dir
}

#[test]
fn an_untyped_value_does_not_replace_one_that_is_no_string() {
    let dir = calibrated();
    dir.ok(&format!("create in bare.img --chip at45db011d {REGIONS}"));
    dir.write("unit.csv", "key,type,value\ngain,f32,2\n");
    let before = dir.read("a.img");
    dir.write("chip.bin", &before);
    for line in [
        "kv set chip.bin cal/offset 0.5",
        "flash a.img chip.bin --set cal/offset=0.5",
        "flash bare.img chip.bin --keep kv --set cal/offset=0.5",
        "flash a.img chip.bin --kv unit.csv --set gain=0.5",
        "verify a.img chip.bin --set cal/offset=0.5",
    ] {
        assert_has(&dir.exits(2, line), "which is not a string");
    }
    assert!(dir.read("chip.bin") == before);
    assert_has(&dir.ok("flash bare.img chip.bin --set cal/offset=0.5"), "becomes the string \"0.5\"");
    dir.ok("kv set a.img cal/offset 0.5 --type string");
    assert_eq!(dir.ok("kv set a.img cal/offset 0.6"), "");
    dir.ok("kv set a.img count 0 --type u32");
    assert_has(&dir.ok("kv set a.img count 5"), "may not be a string");
}

#[test]
fn the_types_file_serves_every_command_and_a_struct_is_what_firmware_reads() {
    let dir = calibrated();
    let typed = |line: &str| dir.ok(&format!("{line} --types types.csv"));
    typed("kv set a.img cal/steps 300");
    assert_has(
        &dir.exits(1, "verify a.img a.img --set Cal/steps=3 --types types.csv"),
        "does not list `Cal/steps`",
    );
    dir.write("unit.csv", "key,type,value\ncal/gain,,2\n");
    dir.write("chip.bin", dir.read("a.img"));
    let keys = "--kv unit.csv --set cal/offset=0.5 --set cal/axis/x=1.5,0.25,-3,7 --set serial=0042";
    assert!(!typed(&format!("flash a.img chip.bin {keys}")).contains("string"));
    typed(&format!("verify a.img chip.bin {keys}"));

    let sim = firmware::small_chip(&dir.read("chip.bin"));
    let mut storage = firmware::boot(&sim, Config::new(), LAYOUT);
    assert_eq!(storage.kv().get("cal/offset"), Ok(Some(0.5f32)));
    assert_eq!(storage.kv().get("cal/steps"), Ok(Some(300u16)));
    assert_eq!(storage.kv().get("cal/axis/x"), Ok(Some((1.5f32, 0.25f32, -3i16, 7u32))));
    assert_eq!(
        typed("kv list chip.bin"),
        "cal/axis/x  1.5,0.25,-3,7\ncal/gain    2.0\ncal/offset  0.5\ncal/steps   300\nserial      \"0042\"\n"
    );
    assert_eq!(dir.json("kv list chip.bin --types types.csv")[0]["value"], json!([1.5, 0.25, -3, 7]));
    assert_eq!(typed("kv get chip.bin cal/offset"), "0.5\n");
    assert_eq!(dir.ok("kv get chip.bin cal/axis/x --type f32,f32,i16,u32"), "1.5,0.25,-3,7\n");
    assert_has(&typed("kv export chip.bin"), "\"cal/offset\",f32,0.5\n");

    for value in ["1 --type u32", "00 --type hex", "soon"] {
        dir.exits(2, &format!("kv set chip.bin cal/offset {value} --types types.csv"));
    }
    assert_has(&dir.exits(2, "kv set chip.bin pair 1,5,2 --type f32,f32"), "write 2 values");
    dir.ok("kv set chip.bin cal/offset 1 --type u8");
    assert_has(&typed("kv list chip.bin"), "`cal/offset` is no f32");
    dir.ok("kv set chip.bin pair \"a,b\",7 --type string,u8");
    assert_eq!(dir.json("kv get chip.bin pair --type string,u8")["value"], json!(["a,b", 7]));
}

#[test]
fn the_types_file_reads_the_same_however_it_was_saved_and_a_mistake_is_named() {
    let dir = calibrated();
    dir.ok("kv set a.img pair 1,2 --type u8,u8");
    for text in [
        "pair;u8,u8\r\ncal/*;F32\r\n",
        "\u{FEFF}Our keys\n\nType,Note,Key\n\"u8, u8\",two,pair\nf32,,cal/\n",
        "key,type,value\n*,f32,0\npair,\"u8,u8\",\"3,4\"\n",
    ] {
        dir.write("types.csv", text);
        assert_eq!(
            dir.ok("kv list a.img --types types.csv"),
            "cal/offset  -0.25\npair        1,2\n",
            "{text}"
        );
    }
    for (row, message) in [
        ("pair,u8,u8", "`u8,u8` may be a struct"),
        ("cal/,u8", "`cal/` is also on line 2"),
        ("*/x,u8", "`*/x`: a `*` can only stand at the end"),
        ("pair,float", "`float` is not a type"),
    ] {
        dir.write("types.csv", format!("key,type,comment\ncal/*,f32\n{row}\n"));
        dir.fails("kv list a.img --types types.csv", &format!("types.csv: line 3: {message}"));
    }
}

#[test]
fn no_digit_of_a_value_is_dropped_or_joined_to_another() {
    let dir = Scratch::with_image(REGIONS);
    for mac in ["0:1b:2c:3:4d:5e", "0 1b 2c 3 4d 5e", "0x001b2c034d5e", "001b:2c03:4d5e"] {
        expect(0, dir.command("kv set a.img mac --type hex").arg(mac));
        assert_eq!(dir.ok("kv get a.img mac --type hex"), "001b2c034d5e\n");
    }
    for value in ["1b:2c0:3 --type hex", "fe80::0001 --type hex", "1 --type hex", "1e-99 --type f32"] {
        dir.exits(2, &format!("kv set a.img mac {value}"));
    }
}

#[test]
fn a_serial_that_a_script_or_a_spreadsheet_has_spoiled_gets_a_warning() {
    let dir = Scratch::with_image(REGIONS);
    for (serial, slip) in [
        ("", "is empty"),
        ("WS-1\r", "ends in a line break"),
        ("#N/A", "error value"),
        ("#REF!", "error value"),
        (" WS-1", "space"),
    ] {
        dir.write("keys.csv", format!("key,type,value\nserial,string,\"{serial}\"\n"));
        assert_has(&dir.ok("kv import a.img keys.csv"), slip);
        assert_has(&expect(0, dir.command("kv set a.img serial").arg(serial)), slip);
        assert_has(&expect(0, dir.command("flash a.img a.img --set").arg(format!("serial={serial}"))), slip);
    }
    for value in ["WS-1", "000123", "#FF0000", "two\nlines\n"] {
        assert_eq!(expect(0, dir.command("kv set a.img serial").arg(value)), "");
    }
}

/// Saves a file again as a spreadsheet does: numbers are rounded, formulas fail, and needless quotes are dropped.
fn saved_again(csv: &str) -> String {
    let cell = |cell: &str| {
        let text =
            cell.strip_prefix('"').map_or(cell.into(), |rest| rest[..rest.len() - 1].replace("\"\"", "\""));
        match text.parse::<f64>() {
            Ok(number) if number.abs() >= 1e11 || number != 0.0 && number.abs() < 1e-4 => {
                format!("{number:.2E}")
            }
            Ok(number) => number.to_string(),
            _ if text.starts_with(['=', '-', '+']) => "#NAME?".into(),
            _ if text.contains([',', '"']) => cell.into(),
            _ => text,
        }
    };
    let row = |line: &str| {
        let mut quoted = false;
        let cells = line.split(|c| {
            quoted ^= c == '"';
            c == ',' && !quoted
        });
        cells.map(cell).collect::<Vec<_>>().join(",") + "\r\n"
    };
    csv.lines().map(row).collect()
}

#[test]
fn every_key_and_value_comes_back_from_a_spreadsheet() {
    let dir = Scratch::with_image(REGIONS);
    let (empty, sim) = (dir.read("a.img"), firmware::small_chip(&dir.read("a.img")));
    let mut storage = firmware::boot(&sim, Config::new(), LAYOUT);
    let mut kv = storage.kv();
    for text in ["My WiFi ", " lead", "#odd", "#N/A", "007", "=1+2", "a\tb", "key:\"x\"", "a,\"b\"", "plain"]
    {
        kv.set(text, text).unwrap();
    }
    kv.set("cal/small", &6.512345e-7f32).unwrap();
    kv.set("cal/offset", &-0.25f32).unwrap();
    kv.set("cal/axis/x", &(-1.5f32, 0.25f32, -3i16, 7u32)).unwrap();
    kv.set("wide", &u64::MAX).unwrap();
    dir.write("unit.bin", sim.image());
    dir.write("types.csv", format!("{TYPES}wide,u64\n"));
    for types in ["", "--types types.csv"] {
        dir.write("keys.csv", saved_again(&dir.ok(&format!("kv export unit.bin {types}"))));
        dir.write("a.img", &empty);
        dir.ok(&format!("kv import a.img keys.csv {types}"));
        dir.ok("verify unit.bin a.img");
    }
    assert_has(&String::from_utf8(dir.read("keys.csv")).unwrap(), "wide,u64,[18446744073709551615]");
}

#[test]
fn a_huge_csv_file_is_refused_before_the_target_is_opened() {
    let dir = Scratch::new();
    dir.write("rows.csv", "k,u8,1\n".repeat(5_000_000));
    dir.write("keys.csv", "k,u8,1\n".repeat(16_385));
    dir.write("wide.csv", format!("key,type,value\nk,u8,1{}", ",".repeat(20_000)));
    for (name, message) in
        [("rows", "limit of 32 MiB"), ("keys", "limit of 16384 keys"), ("wide", "16384 cells")]
    {
        dir.fails(&format!("kv import missing.img {name}.csv"), message);
    }
    dir.fails("kv list missing.img --types rows.csv", "limit of 32 MiB");
}

#[test]
fn verify_checks_a_units_own_keys_and_a_failure_is_json_with_the_unique_id() {
    let dir = calibrated();
    let server = Server::start(&dir, "--chip at45db011d");
    let (chip, id) = (&server.target, dir.json(&format!("config {}", server.target))["unique_id"].clone());
    dir.write("short.img", [0; 100]);
    for line in [format!("verify a.img {chip}"), format!("flash short.img {chip}")] {
        let report = dir.json(&line);
        assert!(
            report["ok"] == false && report["error"].is_string() && report["unique_id"] == id,
            "{report}"
        );
    }
    assert_eq!(dir.json("flash missing.img a.img")["unique_id"], json!(null));
    dir.ok(&format!("flash a.img {chip} --set serial=WS-1 --set lot=A"));
    assert_eq!(dir.json(&format!("verify a.img {chip} --set serial=WS-1 --set lot=A"))["ok"], true);
    assert_eq!(
        dir.json(&format!("verify a.img {chip} --ignore kv --set serial=WS-2")),
        json!({ "ok": false, "differences": ["key serial differs"], "unique_id": id })
    );
}

#[test]
fn text_with_two_readings_is_refused_or_warned_of() {
    let dir = Scratch::with_image("--kv-blocks 4");
    dir.ok("kv set a.img pid 2,100,50 --type u8,u8,u8");
    assert_has(&dir.ok("kv set a.img pid 2,100,60"), "may not be a string");
    for (value, kind) in [("[a,b]", "string,string"), ("0:1b:2c:3:4d:", "hex"), (":1b:2c:3:4d:5e", "hex")] {
        assert!(!dir.run(&format!("kv set a.img new {value} --type {kind}")).status.success(), "{value}");
    }
    dir.write("types.csv", "key,type\ngain,f32\n");
    dir.ok("kv set a.img gain 1.125 --types types.csv");
    assert_has(&dir.ok("kv export a.img --types types.csv"), ",f32,[1.125]");
}
