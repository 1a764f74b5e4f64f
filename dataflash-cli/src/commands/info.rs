//! `info`: the part, the regions, free space and health.

use anyhow::Result;
use dataflash_core::BlockRole;
use dataflash_storage::Region;
use serde_json::{Value, json};

use super::groups::Report;
use super::problems::conclude;
use crate::host::text::{self, count};
use crate::image::records::{self, Records};
use crate::image::snapshot::Snapshot;
use crate::image::volume::Volume;
use crate::values::Age;

/// The report, both as lines of text and as JSON.
struct Info {
    lines: Vec<String>,
    json: Value,
    problems: Vec<String>,
}

impl Info {
    fn add(&mut self, name: &str, line: String, json: Value) {
        self.lines.push(format!("{name:9}{line}"));
        self.json[name] = json;
    }
}

pub fn run(report: &Report) -> Result<()> {
    let snapshot = report.target.snapshot()?;
    let json =
        json!({ "chip": null, "volume": null, "files": null, "kv": null, "log": null, "health": null });
    let mut info = Info { lines: Vec::new(), json, problems: Vec::new() };
    let regions = snapshot.regions()?;
    chip(&mut info, &snapshot);
    if regions.is_none_or(|volume| !volume.region(Region::Files).is_empty()) {
        match files(&mut info, &snapshot) {
            Err(error) if regions.is_some() => info.problems.push(error.to_string()),
            // A live chip or a dump is worth describing even without files. Any other file is probably the
            // wrong one, so it gives an error.
            Err(error)
                if snapshot.source.is_live() || snapshot.volume.as_ref().is_some_and(Volume::has_journal) =>
            {
                info.add("files", format!("none: {error}"), Value::Null);
            }
            result => result?,
        }
    }
    if let Some(volume) = regions {
        ring(&mut info, volume, Region::Kv, ["kv", "key"], records::keys);
        ring(&mut info, volume, Region::Log, ["log", "record"], |volume| {
            records::log(volume, records::FIRST_SEQUENCE)
        });
    }
    if let Some(volume) = &snapshot.volume {
        health(&mut info, volume);
    }
    snapshot.source.array.check_contact()?;
    if report.json { text::json(&info.json) } else { text::lines(&info.lines) }?;
    conclude(&snapshot.source.name, &info.problems)
}

fn chip(info: &mut Info, snapshot: &Snapshot) {
    let source = &snapshot.source;
    let live = source.specs.first().filter(|_| source.is_live());
    let Some(&spec) = snapshot.volume.as_ref().map(|volume| &volume.spec).or(live) else { return };
    let others: Vec<_> = spec.twins().filter(|twin| *twin != spec).map(|twin| twin.part.name()).collect();
    let assumed = source.is_guessed() && !others.is_empty();
    let doubt =
        if assumed { format!(" (assumed: it could be an {})", others.join(" or ")) } else { String::new() };
    info.add(
        "chip",
        format!("{spec}, {} bytes{doubt}", spec.capacity()),
        json!({ "part": spec.part.name(), "assumed": assumed, "page_size": spec.page_size, "bytes": spec.capacity() }),
    );
    if let Some(volume) = &snapshot.volume {
        let (sectors, size) = (&volume.sectors, spec.block_size());
        let blocks = volume.data_blocks;
        info.add(
            "volume",
            format!("sectors {sectors:?}, {blocks} blocks of {size} bytes for data"),
            json!({ "sectors": [sectors.start, sectors.end], "blocks": blocks, "block_size": size }),
        );
    }
}

fn files(info: &mut Info, snapshot: &Snapshot) -> Result<()> {
    let found = snapshot.filesystem()?;
    let (files, free) = (found.files().count(), found.free_bytes());
    let (blocks, size, offset, version) =
        (found.block_count, found.block_size, found.offset, found.version_name());
    let place = match snapshot.regions()? {
        Some(_) => String::new(),
        None => format!(" of {size} bytes at offset {offset}"),
    };
    info.add(
        "files",
        format!("{blocks} blocks{place}, {}, {free} bytes free, littlefs {version}", count(files, "file")),
        json!({ "blocks": blocks, "block_size": size, "offset": offset, "version": version, "count": files, "free_bytes": free }),
    );
    info.problems.extend(found.problems());
    Ok(())
}

fn ring<K>(
    info: &mut Info,
    volume: &Volume,
    region: Region,
    [name, noun]: [&str; 2],
    read: fn(&Volume) -> Result<Records<K>>,
) {
    let blocks = volume.region(region).len();
    if blocks == 0 {
        return;
    }
    match read(volume) {
        Ok(Records { items, free_bytes, problems, .. }) => {
            let line = format!("{blocks} blocks, {}, {free_bytes} bytes free", count(items.len(), noun));
            info.add(name, line, json!({ "blocks": blocks, "count": items.len(), "free_bytes": free_bytes }));
            info.problems.extend(problems);
        }
        Err(error) => {
            let json = json!({ "blocks": blocks, "count": null, "free_bytes": null });
            info.add(name, format!("{blocks} blocks, unreadable"), json);
            info.problems.push(error.to_string());
        }
    }
}

fn health(info: &mut Info, volume: &Volume) {
    let health = volume.health;
    let Some(limit) = health.recorded_limit else {
        return info.add(
            "health",
            "no journal yet: no wear is recorded and no block has moved".into(),
            Value::Null,
        );
    };
    let first = (volume.spec.bytes_of(&volume.sectors).start / volume.spec.block_size()) as u32;
    let moved = volume
        .blocks
        .iter()
        .filter(|block| matches!(block.role, BlockRole::Data(n) if first + n != block.block.0));
    let moved = moved.count();
    let json = json!({
        "life_used_percent": health.life_used_percent,
        "min_wear": health.min_wear,
        "max_wear": health.max_wear,
        "journal_wear": health.journal_wear,
        "oldest_age": health.oldest_age,
        "rewrite_limit": limit,
        "spare_blocks": health.spare_blocks,
        "retired_blocks": health.retired_blocks,
        "moved_blocks": moved,
    });
    info.add("health", format!("{}% of the rated life used", health.life_used_percent), json);
    let details = [
        format!(
            "wear of {} to {} erases a block, {} in the journal",
            health.min_wear, health.max_wear, health.journal_wear
        ),
        format!("oldest data at {} of {limit} operations", Age(health.oldest_age)),
        format!("blocks: {} spare, {} retired, {moved} moved", health.spare_blocks, health.retired_blocks),
    ];
    info.lines.extend(details.map(|line| format!("{:9}{line}", "")));
}
