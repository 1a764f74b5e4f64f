//! `list`, `cat`, `put`, `rm` and `mkdir`.

use std::path::Path;

use anyhow::{Context, Result, bail};
use dataflash_storage::{Attributes, Region};
use serde_json::{Value, json};

use super::{conclude, create};
use crate::commands::groups::{AtPath, Report, TargetArgs};
use crate::host::{file, text};
use crate::image::entry::{self, Entry};
use crate::image::snapshot::{self, Snapshot};
use crate::image::volume::StorageError;

pub fn list(report: &Report) -> Result<()> {
    let snapshot = Snapshot::take(&report.target)?;
    let filesystem = snapshot.filesystem()?;
    if report.json {
        text::json(&filesystem.entries.iter().map(entry_json).collect())?;
    } else {
        let dated = filesystem.entries.iter().any(|entry| entry.time().is_some());
        text::lines(filesystem.entries.iter().map(|entry| entry_line(entry, dated)))?;
    }
    conclude(&snapshot.source.name, &filesystem.problems())
}

fn entry_line(entry: &Entry, dated: bool) -> String {
    let time = match entry.date() {
        Some(date) => humantime::format_rfc3339_seconds(date).to_string(),
        None => entry.time().map(|time| time.to_string()).unwrap_or_default(),
    };
    let width = if dated { 22 } else { 0 };
    match &entry.content {
        Some(content) => format!("{:>9}  {time:width$}{}", content.len(), entry.path),
        None => format!("{:>9}  {time:width$}{}/", "", entry.path),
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

pub fn cat(at: &AtPath) -> Result<()> {
    let filesystem = Snapshot::take(&at.target)?.filesystem()?;
    if let Some(flaw) = filesystem.flaws.first() {
        text::remark(
            "warning",
            format!("the filesystem is damaged, so files may be missing or old ({flaw})"),
        );
    }
    let path = entry::normalise(&at.path);
    let entry = filesystem.entries.iter().find(|entry| entry.path == path);
    let entry = entry.with_context(|| format!("{}: no such file", at.path))?;
    if let Some(damage) = entry.damage() {
        bail!("{path}: {damage}; `dataflash extract` saves what is left of it");
    }
    text::write(entry.content.as_ref().with_context(|| format!("{path} is a folder"))?)
}

fn checked(path: &str) -> Result<String> {
    let path = entry::normalise(path);
    entry::check_path(&path).map(|()| path)
}

pub fn put(target: &TargetArgs, source: &Path, path: &str, timestamps: bool) -> Result<()> {
    let content = file::read(source)?;
    let own_name =
        if path.ends_with('/') { source.file_name().unwrap_or_default().to_str() } else { Some("") };
    let own_name =
        own_name.with_context(|| format!("{}: firmware opens only UTF-8 names", source.display()))?;
    let path = checked(&format!("{path}{own_name}"))?;
    let time = if timestamps { create::modified(&source.metadata()?) } else { None };
    let attributes = time.map_or(Attributes::new(), |time| Attributes::new().time(time));
    let (folder, _) = path.rsplit_once('/').unwrap_or_default();
    snapshot::edit(target, Region::Files, |storage| {
        let mut files = storage.files();
        let result = files
            .create_dir_all(folder)
            .and_then(|()| files.replace_with(&path, attributes, |file| file.write(&content)));
        match result {
            Err(StorageError::Full) => bail!(
                "{path} does not fit: it has {} bytes, and {} are free beside any old copy",
                content.len(),
                files.free_space()?
            ),
            Err(StorageError::AlreadyExists) => bail!("{path}: a file stands where a folder above it should"),
            result => result.with_context(|| path.clone()),
        }
    })
}

pub fn remove(at: &AtPath) -> Result<()> {
    let path = checked(&at.path)?;
    snapshot::edit(&at.target, Region::Files, |storage| {
        storage.files().remove(&path).with_context(|| path.clone())
    })
}

pub fn mkdir(at: &AtPath) -> Result<()> {
    let path = checked(&at.path)?;
    snapshot::edit(&at.target, Region::Files, |storage| {
        storage.files().create_dir_all(&path).with_context(|| path.clone())
    })
}
