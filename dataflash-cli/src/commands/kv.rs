//! `kv set`, `get`, `list`, `rm`, `import` and `export`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use dataflash_storage::Region;
use serde_json::{Value, json};

use super::groups::{Report, TargetArgs};
use super::help::examples;
use super::problems::{conclude, note_rollback};
use crate::host::text;
use crate::image::{builder, records};
use crate::values::types::{self, Type};
use crate::values::{WrongCall, csv, sheet};

#[derive(Subcommand)]
pub enum Action {
    /// Set a key
    #[command(after_help = examples!("kv set chip.img serial WS-0042", "kv set chip.img offset -0.25 --type f32", "kv set chip.img cert cert.der --type file"))]
    Set {
        #[command(flatten)]
        target: TargetArgs,
        /// The key, of 1 to 64 bytes
        key: String,
        /// The value, written as its type is
        #[arg(allow_hyphen_values = true)]
        value: String,
        /// The type that firmware reads it as; hex, base64 and file are for raw bytes, and with file and
        /// textfile the value is a path
        #[arg(long = "type", value_name = "TYPE", default_value = "string", ignore_case = true)]
        kind: Type,
    },
    /// Print a key's value
    #[command(after_help = examples!("kv get chip.img offset --type f32"))]
    Get {
        #[command(flatten)]
        report: Report,
        /// The key, of 1 to 64 bytes
        key: String,
        /// The type that it was stored as; hex shows any value
        #[arg(long = "type", value_name = "TYPE", default_value = "string", ignore_case = true)]
        kind: Type,
    },
    /// List the keys, with their values as text or hex
    #[command(after_help = examples!("kv list chip.img calibration/"))]
    List {
        #[command(flatten)]
        report: Report,
        /// Only the keys that start with this
        prefix: Option<String>,
    },
    /// Remove a key
    #[command(after_help = examples!("kv rm chip.img serial"))]
    Rm {
        #[command(flatten)]
        target: TargetArgs,
        /// The key, of 1 to 64 bytes
        key: String,
    },
    /// Set the keys of a CSV file with the columns key, type and value; others stay
    #[command(after_help = examples!("kv import serprog:/dev/ttyACM0 unit-42.csv"))]
    Import {
        #[command(flatten)]
        target: TargetArgs,
        /// The CSV file
        file: PathBuf,
    },
    /// Print all keys as a CSV file that `kv import` reads back exactly
    #[command(after_help = examples!("kv export unit.bin > keys.csv"))]
    Export {
        #[command(flatten)]
        target: TargetArgs,
    },
}

pub fn run(action: &Action) -> Result<()> {
    match action {
        Action::Set { target, key, value, kind } => set(target, key, value, *kind),
        Action::Get { report, key, kind } => get(report, key, *kind),
        Action::List { report, prefix } => list(report, prefix.as_deref().unwrap_or_default()),
        Action::Rm { target, key } => remove(target, key),
        Action::Import { target, file } => import(target, file),
        Action::Export { target } => export(target),
    }
}

fn set(target: &TargetArgs, key: &str, value: &str, kind: Type) -> Result<()> {
    let is_option = value.strip_prefix("--").is_some_and(|name| name.starts_with(char::is_alphabetic));
    if is_option && !std::env::args_os().any(|argument| argument == "--") {
        bail!(WrongCall(format!("there is no option `{value}`; to store that, put `--` before the key")));
    }
    let bytes = kind
        .encode(value, Path::new(""))
        .map_err(|error| anyhow::Error::msg(WrongCall(format!("{error:#}"))))?;
    let keys = target.edit(Region::Kv, |storage| {
        let (mut kv, context) = (storage.kv(), || format!("cannot set `{key}`"));
        let new = !kv.contains(key).with_context(context)?;
        kv.set_raw(key, &bytes).with_context(context)?;
        Ok(new.then_some(kv.count()?))
    })?;
    keys.into_iter().for_each(builder::warn_of_many_keys);
    Ok(())
}

fn import(target: &TargetArgs, file: &Path) -> Result<()> {
    let settings = csv::read(file)?;
    let keys = target.edit(Region::Kv, |storage| records::store(storage, &settings))?;
    keys.into_iter().for_each(builder::warn_of_many_keys);
    text::lines([format!("Set {}", text::count(settings.len(), "key"))])
}

fn export(target: &TargetArgs) -> Result<()> {
    const HEADER: &str = "key,type,value\n";
    let snapshot = target.snapshot()?;
    let keys = records::keys(snapshot.with_region(Region::Kv)?)?;
    let (mut rows, mut left_out) = (String::from(HEADER), Vec::new());
    for (key, bytes) in &keys.items {
        let string =
            as_text(bytes).map(|value| types::plain(&value)).filter(|text| !sheet::would_be_converted(text));
        let cells = string.map(|text| format!("string,{}", sheet::quoted(&text)));
        let mut choices = cells
            .into_iter()
            .chain([format!("hex,0x{}", hex::encode(bytes))])
            .map(|cells| format!("{},{cells}\n", sheet::quoted(key)));
        let reads_back = |row: &String| {
            let settings = csv::parse(format!("{HEADER}{row}").as_bytes(), Path::new(""));
            matches!(settings.as_deref(), Ok([setting]) if (&setting.key, &setting.value) == (key, bytes))
        };
        match choices.find(reads_back) {
            Some(row) => rows += &row,
            None => left_out.push(key),
        }
    }
    text::write(rows.as_bytes())?;
    note_rollback(keys.rolled_back);
    conclude(&snapshot.source.name, &keys.problems)?;
    ensure!(left_out.is_empty(), "a CSV file cannot name the keys {left_out:?}, so they are left out");
    Ok(())
}

/// The store keeps no types. A lone zero is more often a number than an empty string.
fn as_text(bytes: &[u8]) -> Option<Value> {
    Type::String
        .decode(bytes)
        .filter(|value| bytes.len() > 1 && !types::plain(value).contains(char::is_control))
}

fn remove(target: &TargetArgs, key: &str) -> Result<()> {
    target.edit(Region::Kv, |storage| {
        ensure!(storage.kv().remove(key)?, "there is no key `{key}`");
        Ok(())
    })
}

fn get(report: &Report, key: &str, kind: Type) -> Result<()> {
    let snapshot = report.target.snapshot()?;
    let volume = snapshot.with_region(Region::Kv)?;
    let (mut storage, mut buffer) = (volume.storage(&volume.copy)?, [0; records::BUFFER]);
    if storage.kv().damaged_spans()? > 0 {
        text::remark("warning", "part of the store is damaged, so keys may be missing or old");
    }
    let rolled_back = storage.kv().rolled_back()?;
    note_rollback(rolled_back);
    let bytes = storage.kv().get_raw(key, &mut buffer).with_context(|| format!("cannot read `{key}`"))?;
    let bytes = bytes.with_context(|| format!("there is no key `{key}`"))?;
    let value = kind.decode(bytes).with_context(|| {
        format!(
            "the value of `{key}` is no {}; name its type with --type, or see it with --type hex",
            kind.name()
        )
    })?;
    if report.json {
        text::json(
            &json!({ "key": key, "value": value, "hex": hex::encode(bytes), "rolled_back": rolled_back }),
        )
    } else if kind == Type::File && !std::io::stdout().is_terminal() {
        text::write(bytes)
    } else if kind == Type::Textfile && !std::io::stdout().is_terminal() {
        text::write(types::plain(&value).as_bytes())
    } else if std::io::stdout().is_terminal() {
        text::lines(types::plain(&value).split('\n'))
    } else {
        text::write((types::plain(&value) + "\n").as_bytes())
    }
}

fn list(report: &Report, prefix: &str) -> Result<()> {
    let snapshot = report.target.snapshot()?;
    let mut keys = records::keys(snapshot.with_region(Region::Kv)?)?;
    keys.items.retain(|(key, _)| key.starts_with(prefix));
    note_rollback(keys.rolled_back);
    if report.json {
        let item = |(key, bytes): &(String, Vec<u8>)| json!({ "key": key, "hex": hex::encode(bytes), "string": as_text(bytes), "rolled_back": keys.rolled_back });
        text::json(&keys.items.iter().map(item).collect())?;
    } else {
        let width = keys.items.iter().map(|(key, _)| key.chars().count()).max().unwrap_or_default();
        text::lines(keys.items.iter().map(|(key, bytes)| match as_text(bytes) {
            Some(string) => format!("{key:width$}  {string}"),
            None => format!("{key:width$}  hex {}", hex::encode(bytes)),
        }))?;
    }
    conclude(&snapshot.source.name, &keys.problems)
}
