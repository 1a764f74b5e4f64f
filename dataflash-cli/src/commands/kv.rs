//! `kv set`, `get`, `list` and `rm`.

use std::io::IsTerminal;

use anyhow::{Context, Result, ensure};
use dataflash_storage::Region;
use serde_json::json;

use super::conclude;
use crate::commands::groups::{Report, TargetArgs};
use crate::host::text;
use crate::image::snapshot::{self, Snapshot};
use crate::image::{builder, records};
use crate::values::WrongCall;
use crate::values::types::{self, Type};

pub fn set(target: &TargetArgs, key: &str, value: &str, kind: Type) -> Result<()> {
    let bytes = kind.encode(value).map_err(|error| anyhow::Error::msg(WrongCall(format!("{error:#}"))))?;
    let keys = snapshot::edit(target, Region::Kv, |storage| {
        let (mut kv, context) = (storage.kv(), || format!("cannot set `{key}`"));
        let new = !kv.contains(key).with_context(context)?;
        kv.set_raw(key, &bytes).with_context(context)?;
        Ok(new.then_some(kv.count()?))
    })?;
    keys.into_iter().for_each(builder::warn_of_many_keys);
    Ok(())
}

pub fn remove(target: &TargetArgs, key: &str) -> Result<()> {
    snapshot::edit(target, Region::Kv, |storage| {
        ensure!(storage.kv().remove(key)?, "there is no key `{key}`");
        Ok(())
    })
}

pub fn get(report: &Report, key: &str, kind: Type) -> Result<()> {
    let snapshot = Snapshot::take(&report.target)?;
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

pub fn list(report: &Report, prefix: &str) -> Result<()> {
    let snapshot = Snapshot::take(&report.target)?;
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
