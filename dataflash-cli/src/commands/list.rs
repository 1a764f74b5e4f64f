//! `list`: the files and folders.

use anyhow::{Context, Result, bail};
use serde_json::{Value, json};

use super::groups::Report;
use super::problems::conclude;
use crate::host::text;
use crate::image::entry::{self, Entry};
use crate::image::littlefs::Scope;

/// The width of an RFC 3339 time and two spaces.
const TIME_WIDTH: usize = 22;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    report: Report,
    /// Only this file, or what this folder holds
    path: Option<String>,
}

pub fn run(Args { report, path }: &Args) -> Result<()> {
    let path = entry::normalise(path.as_deref().unwrap_or_default());
    let snapshot = report.target.snapshot()?;
    let mut filesystem =
        snapshot.part_of_filesystem(if path.is_empty() { Scope::All } else { Scope::Path(&path) })?;
    filesystem.entries.retain(|entry| entry::is_within(&entry.path, &path));
    if !path.is_empty() && filesystem.entries.is_empty() {
        conclude(&snapshot.source.name, &filesystem.flaws).with_context(|| format!("{path} is not found"))?;
        bail!("{path}: no such file or folder");
    }
    filesystem.entries.retain(|entry| entry.path != path || entry.content.is_some());
    if report.json {
        text::json(&filesystem.entries.iter().map(entry_json).collect())?;
    } else {
        let dated = filesystem.entries.iter().any(|entry| entry.time().is_some());
        let time_width = if dated { TIME_WIDTH } else { 0 };
        text::lines(filesystem.entries.iter().map(|entry| entry_line(entry, time_width)))?;
    }
    conclude(&snapshot.source.name, &filesystem.problems())
}

fn entry_line(entry: &Entry, time_width: usize) -> String {
    let time = match entry.date() {
        Some(date) => humantime::format_rfc3339_seconds(date).to_string(),
        None => entry.time().map(|time| time.to_string()).unwrap_or_default(),
    };
    match &entry.content {
        Some(content) => format!("{:>9}  {time:time_width$}{}", content.len(), entry.path),
        None => format!("{:>9}  {time:time_width$}{}/", "", entry.path),
    }
}

fn entry_json(entry: &Entry) -> Value {
    let attributes = entry.attributes.iter().map(|(id, bytes)| (id.to_string(), hex::encode(bytes)));
    json!({
        "path": entry.path,
        "type": if entry.content.is_some() { "file" } else { "folder" },
        "size": entry.len(),
        "time": entry.time(),
        "crc32": entry.checksum().map(|crc| format!("{crc:08x}")),
        "damage": entry.damage(),
        "attributes": attributes.collect::<Value>(),
    })
}
