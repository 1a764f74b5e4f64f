//! `check`: every layer is verified, and all damage is named.

use anyhow::{Result, ensure};
use dataflash_storage::Region;
use serde::Serialize;
use serde_json::json;

use super::groups::Report;
use crate::host::text::{self, count};
use crate::image::records::{self, Records};
use crate::image::snapshot::Snapshot;
use crate::image::volume::Volume;
use crate::image::{entry, marks};
use crate::values::Age;
use crate::values::WrongCall;

/// The findings on one layer.
#[derive(Default, Serialize)]
struct Section {
    name: &'static str,
    summary: String,
    problems: Vec<String>,
    notes: Vec<String>,
}

impl Section {
    fn of(name: &'static str, findings: Result<Self>) -> Self {
        let unreadable = |error| Self {
            summary: "unreadable".into(),
            problems: vec![format!("{error:#}")],
            ..Self::default()
        };
        Self { name, ..findings.unwrap_or_else(unreadable) }
    }
}

pub fn run(report: &Report) -> Result<()> {
    let target = &report.target;
    let sections = match Snapshot::open(target.device.read()?, target.sectors.as_ref(), target.offset) {
        Ok(snapshot) => sections(&snapshot),
        Err(error) if error.is::<WrongCall>() => return Err(error),
        Err(error) => vec![Section::of("journal", Err(error))],
    };
    let problems = sections.iter().map(|section| section.problems.len()).sum();
    if report.json {
        text::json(&json!({ "ok": problems == 0, "sections": sections }))?;
    } else {
        text::lines(sections.iter().flat_map(|section| {
            let verdict = if section.problems.is_empty() { "ok" } else { "DAMAGED" };
            std::iter::once(format!("{:9}{verdict:9}{}", section.name, section.summary))
                .chain(section.problems.iter().map(|problem| format!("  damaged: {problem}")))
                .chain(section.notes.iter().map(|note| format!("  note: {note}")))
        }))?;
    }
    ensure!(problems == 0, "{} has {}", target.device.target.name, count(problems, "problem"));
    Ok(())
}

fn sections(snapshot: &Snapshot) -> Vec<Section> {
    let mut sections: Vec<_> = snapshot.volume.iter().map(journal).collect();
    let Ok(Some(volume)) = snapshot.regions() else {
        sections.push(Section::of("files", files(snapshot, Placement::Bare)));
        return sections;
    };
    let has = |region| !volume.region(region).is_empty();
    if has(Region::Files) {
        sections.push(Section::of("files", files(snapshot, Placement::InVolume)));
    }
    if has(Region::Kv) {
        sections
            .push(Section::of("kv", records::keys(volume).map(|keys| ring(volume, Region::Kv, keys, "key"))));
    }
    if has(Region::Log) {
        sections.push(Section::of(
            "log",
            records::log(volume, records::FIRST_SEQUENCE).map(|log| ring(volume, Region::Log, log, "record")),
        ));
    }
    sections
}

fn journal(volume: &Volume) -> Section {
    let health = volume.health;
    let mut section =
        Section { name: "journal", summary: "blank, so no block has moved".into(), ..Section::default() };
    if let Some(limit) = health.recorded_limit {
        section.summary = format!(
            "{}, {} retired",
            count(health.spare_blocks as usize, "spare block"),
            health.retired_blocks
        );
        if health.spare_blocks == 0 {
            section.problems.push("no spare block is left, so the volume is read-only".into());
        }
        if health.oldest_age > limit {
            section.notes.push(format!(
                "data may be {} operations old, past the limit of {limit}",
                Age(health.oldest_age)
            ));
        }
    }
    section
}

/// Where a filesystem lies.
#[derive(PartialEq)]
enum Placement {
    InVolume,
    Bare,
}

fn files(snapshot: &Snapshot, placement: Placement) -> Result<Section> {
    let filesystem = snapshot.filesystem()?;
    let unchecked = filesystem.files().filter(|entry| entry.checksum().is_none()).count();
    let mut notes = filesystem.notes.clone();
    for entry in &filesystem.entries {
        if entry.renamed || entry::check_path(&entry.path).is_err() {
            notes.push(format!("{}: firmware cannot open this name", entry.path));
        }
    }
    if placement == Placement::Bare {
        notes.push("this is a bare littlefs image; firmware needs it converted".into());
    }
    Ok(Section {
        summary: format!("{}, {unchecked} without a checksum", count(filesystem.files().count(), "file")),
        problems: filesystem.problems(),
        notes,
        ..Section::default()
    })
}

fn ring<K>(volume: &Volume, region: Region, records: Records<K>, noun: &str) -> Section {
    let notes = [
        (records.rolled_back, "the last commit was rolled back: a power cut tore it, or it is damaged"),
        (marks::is_blank(volume.bytes_of(region)), "the region is blank; firmware will format it"),
    ];
    Section {
        summary: count(records.items.len(), noun),
        problems: records.problems,
        notes: notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.into()).collect(),
        ..Section::default()
    }
}
