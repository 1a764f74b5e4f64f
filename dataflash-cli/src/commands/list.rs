//! `list`: the files and folders.

use anyhow::Result;
use serde_json::{Value, json};

use super::groups::Report;
use super::problems::conclude;
use crate::host::text;
use crate::image::entry::Entry;

/// An RFC 3339 time and two spaces.
const TIME_WIDTH: usize = 22;

pub fn run(report: &Report) -> Result<()> {
    let snapshot = report.target.snapshot()?;
    let filesystem = snapshot.filesystem()?;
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
