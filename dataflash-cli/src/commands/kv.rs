//! `kv set`, `get`, `list` and `rm`.

use std::io::IsTerminal;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use dataflash_storage::Region;
use serde_json::json;

use super::groups::{Report, TargetArgs};
use super::help::examples;
use super::problems::conclude;
use crate::host::text;
use crate::image::{builder, records};
use crate::values::WrongCall;
use crate::values::types::{self, Type};

#[derive(Subcommand)]
pub enum Action {
    /// Set a key
    #[command(after_help = examples!("kv set chip.img serial WS-0042", "kv set chip.img offset -0.25 --type f32"))]
    Set {
        #[command(flatten)]
        target: TargetArgs,
        /// The key, of 1 to 64 bytes
        key: String,
        /// The value, written as its type is
        #[arg(allow_negative_numbers = true)]
        value: String,
        /// The type that firmware reads it as; hex is for raw bytes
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
}

pub fn run(action: &Action) -> Result<()> {
    match action {
        Action::Set { target, key, value, kind } => set(target, key, value, *kind),
        Action::Get { report, key, kind } => get(report, key, *kind),
        Action::List { report, prefix } => list(report, prefix.as_deref().unwrap_or_default()),
        Action::Rm { target, key } => remove(target, key),
    }
}

fn set(target: &TargetArgs, key: &str, value: &str, kind: Type) -> Result<()> {
    let bytes = kind.encode(value).map_err(|error| anyhow::Error::msg(WrongCall(format!("{error:#}"))))?;
    let keys = target.edit(Region::Kv, |storage| {
        let (mut kv, context) = (storage.kv(), || format!("cannot set `{key}`"));
        let new = !kv.contains(key).with_context(context)?;
        kv.set_raw(key, &bytes).with_context(context)?;
        Ok(new.then_some(kv.count()?))
    })?;
    keys.into_iter().for_each(builder::warn_of_many_keys);
    Ok(())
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
    let bytes = storage.kv().get_raw(key, &mut buffer).with_context(|| format!("cannot read `{key}`"))?;
    let bytes = bytes.with_context(|| format!("there is no key `{key}`"))?;
    let value = kind.decode(bytes).with_context(|| {
        format!(
            "the value of `{key}` is no {}; name its type with --type, or see it with --type hex",
            kind.name()
        )
    })?;
    if report.json {
        text::json(&json!({ "key": key, "value": value, "hex": hex::encode(bytes) }))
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
    // The store keeps no types. A lone zero is more often a number than an empty string.
    let as_text = |bytes: &[u8]| {
        Type::String
            .decode(bytes)
            .filter(|value| bytes.len() > 1 && !types::plain(value).contains(char::is_control))
    };
    if report.json {
        let item = |(key, bytes): &(String, Vec<u8>)| json!({ "key": key, "hex": hex::encode(bytes), "string": as_text(bytes) });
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
