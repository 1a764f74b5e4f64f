//! `kv set`, `get`, `list`, `rm`, `import` and `export`.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::Subcommand;
use dataflash_storage::Region;
use serde_json::{Value, json};

use super::groups::{Report, TargetArgs};
use super::help::examples;
use super::keys::{self, TypesArg};
use super::problems::{conclude, note_rollback};
use crate::host::text;
use crate::image::{builder, records};
use crate::values::fields::{self, Fields};
use crate::values::key_types::KeyTypes;
use crate::values::setting::Setting;
use crate::values::types::{self, Type};
use crate::values::{MAX_VALUE, WrongCall, csv};

#[derive(Subcommand)]
pub enum Action {
    /// Set a key
    #[command(after_help = examples!("kv set chip.img serial WS-0042", "kv set chip.img offset -0.25 --type f32", "kv set chip.img gains 1.5,0.25,-3 --type f32,f32,i16", "kv set chip.img cert cert.der --type file"))]
    Set {
        #[command(flatten)]
        target: TargetArgs,
        /// The key, of 1 to 64 bytes
        key: String,
        /// The value, written as its type is
        #[arg(allow_hyphen_values = true)]
        value: String,
        /// The type that firmware reads it as, or that of each field of a struct: string, bool, u8 to u64, i8 to
        /// i64, f32 or f64. Raw bytes are hex, base64 or file, and with file and textfile the value is a path
        /// [default: the one in --types, or string]
        #[arg(long = "type", value_name = "TYPE,…")]
        kind: Option<Fields>,
        #[command(flatten)]
        types: TypesArg,
    },
    /// Print a key's value
    #[command(after_help = examples!("kv get chip.img offset --type f32"))]
    Get {
        #[command(flatten)]
        report: Report,
        /// The key, of 1 to 64 bytes
        key: String,
        /// The type that it was stored as, or that of each field; hex shows any value [default: the one in --types,
        /// or string]
        #[arg(long = "type", value_name = "TYPE,…")]
        kind: Option<Fields>,
        #[command(flatten)]
        types: TypesArg,
    },
    /// List the keys, with their values as their types, or else as text or hex
    #[command(after_help = examples!("kv list chip.img calibration/ --types types.csv"))]
    List {
        #[command(flatten)]
        report: Report,
        /// Only the keys that start with this
        prefix: Option<String>,
        #[command(flatten)]
        types: TypesArg,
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
        #[command(flatten)]
        types: TypesArg,
    },
    /// Print all keys as a CSV file that `kv import` reads back exactly
    #[command(after_help = examples!("kv export unit.bin > keys.csv"))]
    Export {
        #[command(flatten)]
        target: TargetArgs,
        #[command(flatten)]
        types: TypesArg,
    },
}

pub fn run(action: &Action) -> Result<()> {
    match action {
        Action::Set { target, key, value, kind, types } => {
            set(target, key, value, kind.clone(), &types.read()?)
        }
        Action::Get { report, key, kind, types } => get(report, key, kind.as_ref().or(types.read()?.of(key))),
        Action::List { report, prefix, types } => {
            list(report, prefix.as_deref().unwrap_or_default(), &types.read()?)
        }
        Action::Rm { target, key } => remove(target, key),
        Action::Import { target, file, types } => import(target, file, &types.read()?),
        Action::Export { target, types } => export(target, &types.read()?),
    }
}

fn set(target: &TargetArgs, key: &str, value: &str, kind: Option<Fields>, types: &KeyTypes) -> Result<()> {
    let is_option = value.strip_prefix("--").is_some_and(|name| name.starts_with(char::is_alphabetic));
    if is_option && !std::env::args_os().any(|argument| argument == "--") {
        bail!(WrongCall(format!("there is no option `{value}`; to store that, put `--` before the key")));
    }
    let setting = Setting::new("kv set".into(), key, kind, value, Path::new(""), types)
        .map_err(WrongCall::from_error)?;
    setting.warn_of_slips();
    let (doubt, count) = target.edit(Region::Kv, |storage| {
        let doubt = setting.check_replaces(records::value(storage, key)?.as_deref())?;
        Ok((doubt, records::store(storage, std::slice::from_ref(&setting))?))
    })?;
    keys::warn(doubt);
    count.into_iter().for_each(builder::warn_of_many_keys);
    Ok(())
}

fn import(target: &TargetArgs, file: &Path, types: &KeyTypes) -> Result<()> {
    let settings = csv::read(file, types)?;
    let keys = target.edit(Region::Kv, |storage| records::store(storage, &settings))?;
    keys.into_iter().for_each(builder::warn_of_many_keys);
    text::lines([format!("Set {}", text::count(settings.len(), "key"))])
}

fn export(target: &TargetArgs, types: &KeyTypes) -> Result<()> {
    let snapshot = target.snapshot()?;
    let keys = records::keys(snapshot.with_region(Region::Kv)?)?;
    let (mut rows, string) = (String::from(csv::HEADER), Fields::from(Type::String));
    for (key, bytes) in &keys.items {
        let kind = listed_value(types, key, bytes).map(|(kind, _)| kind).or(as_text(bytes).map(|_| &string));
        rows += &csv::row_for(key, bytes, kind)?;
    }
    text::write(rows.as_bytes())?;
    note_rollback(keys.rolled_back);
    conclude(&snapshot.source.name, &keys.problems)
}

/// Returns the type that the types file gives a key, and the value decoded as that type. It warns if the
/// bytes do not decode.
fn listed_value<'a>(types: &'a KeyTypes, key: &str, bytes: &[u8]) -> Option<(&'a Fields, Vec<Value>)> {
    let kind = types.of(key)?;
    let values = kind.decode(bytes);
    if values.is_none() {
        text::remark("warning", format!("the value of `{key}` is no {kind}, though the types file says so"));
    }
    Some((kind, values?))
}

/// Guesses whether a value is a string, since the store keeps no types. A single zero byte is not taken for
/// one, because it is more often a number than an empty string.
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

fn get(report: &Report, key: &str, kind: Option<&Fields>) -> Result<()> {
    let kind = kind.cloned().unwrap_or(Type::String.into());
    let snapshot = report.target.snapshot()?;
    let volume = snapshot.with_region(Region::Kv)?;
    let (mut storage, mut buffer) = (volume.storage(&volume.copy)?, [0; MAX_VALUE]);
    if storage.kv().damaged_spans()? > 0 {
        text::remark("warning", "part of the store is damaged, so keys may be missing or old");
    }
    let rolled_back = storage.kv().rolled_back()?;
    note_rollback(rolled_back);
    let bytes = storage.kv().get_raw(key, &mut buffer).with_context(|| format!("cannot read `{key}`"))?;
    let bytes = bytes.with_context(|| format!("there is no key `{key}`"))?;
    let values = kind.decode(bytes).with_context(|| {
        format!("the value of `{key}` is no {kind}; name its type with --type, or see it with --type hex")
    })?;
    let text = kind.to_text(&values);
    if report.json {
        let value = fields::to_json(values);
        return text::json(
            &json!({ "key": key, "value": value, "hex": hex::encode(bytes), "rolled_back": rolled_back }),
        );
    }
    match kind.single() {
        _ if std::io::stdout().is_terminal() => text::lines(text.split('\n')),
        Some(Type::File) => text::write(bytes),
        Some(Type::Textfile) => text::write(text.as_bytes()),
        _ => text::write((text + "\n").as_bytes()),
    }
}

fn list(report: &Report, prefix: &str, types: &KeyTypes) -> Result<()> {
    let snapshot = report.target.snapshot()?;
    let mut keys = records::keys(snapshot.with_region(Region::Kv)?)?;
    keys.items.retain(|(key, _)| key.starts_with(prefix));
    note_rollback(keys.rolled_back);
    if report.json {
        let item = |(key, bytes): &(String, Vec<u8>)| {
            let mut item = json!({ "key": key, "hex": hex::encode(bytes), "string": as_text(bytes), "rolled_back": keys.rolled_back });
            if let Some((kind, values)) = listed_value(types, key, bytes) {
                (item["type"], item["value"]) = (kind.to_string().into(), fields::to_json(values));
            }
            item
        };
        text::json(&keys.items.iter().map(item).collect())?;
    } else {
        let width = keys.items.iter().map(|(key, _)| key.chars().count()).max().unwrap_or_default();
        text::lines(
            keys.items.iter().map(|(key, bytes)| format!("{key:width$}  {}", shown(types, key, bytes))),
        )?;
    }
    conclude(&snapshot.source.name, &keys.problems)
}

/// A value in a line of text: as its type if that is known, and else as a string or in hex.
fn shown(types: &KeyTypes, key: &str, bytes: &[u8]) -> String {
    match (listed_value(types, key, bytes), as_text(bytes)) {
        (Some((kind, values)), _) => match kind.single() {
            Some(single) if single.is_text() => values[0].to_string(),
            Some(single) if single.is_raw() => format!("{} {}", kind.without_files(), kind.to_text(&values)),
            _ => kind.to_text(&values),
        },
        (None, Some(string)) => string.to_string(),
        (None, None) => format!("hex {}", hex::encode(bytes)),
    }
}
