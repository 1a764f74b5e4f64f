//! Verifying every layer, and naming all damage.

use anyhow::Result;
use dataflash_storage::Region;
use serde::Serialize;

use super::entry;
use super::records::{self, Records};
use super::snapshot::Snapshot;
use super::spares;
use super::volume::Volume;
use crate::host::text::count;
use crate::values::Age;

/// The findings on one layer.
#[derive(Default, Serialize)]
pub struct Section {
    pub name: &'static str,
    pub summary: String,
    pub problems: Vec<String>,
    pub notes: Vec<String>,
}

impl Section {
    pub fn of(name: &'static str, findings: Result<Self>) -> Self {
        let unreadable = |error| Self {
            summary: "unreadable".into(),
            problems: vec![format!("{error:#}")],
            ..Self::default()
        };
        Self { name, ..findings.unwrap_or_else(unreadable) }
    }
}

pub fn sections(snapshot: &Snapshot) -> Vec<Section> {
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
        sections.push(Section::of(
            "kv",
            records::keys(volume).and_then(|keys| ring(volume, Region::Kv, keys, "key")),
        ));
    }
    if has(Region::Log) {
        sections.push(Section::of(
            "log",
            records::log(volume, records::FIRST_SEQUENCE)
                .and_then(|log| ring(volume, Region::Log, log, "record")),
        ));
    }
    sections
}

fn journal(volume: &Volume) -> Section {
    let health = volume.health;
    let mut section =
        Section { name: "journal", summary: "blank, so no block has moved".into(), ..Section::default() };
    if volume.is_certain() {
        section.notes.extend(spares::check_unused(volume).err().map(|error| error.to_string()));
    }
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

fn ring<K>(volume: &Volume, region: Region, records: Records<K>, noun: &str) -> Result<Section> {
    let notes = [
        (records.rolled_back, records::ROLLED_BACK),
        (volume.is_blank(region)?, "the region is blank; firmware will format it"),
    ];
    Ok(Section {
        summary: count(records.items.len(), noun),
        problems: records.problems,
        notes: notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.into()).collect(),
        ..Section::default()
    })
}
