//! `verify`: the files, keys and log of an image are compared with a target's.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use dataflash_storage::Region;
use serde_json::json;

use super::groups::{Report, file_parser};
use crate::host::file;
use crate::host::text::{self, count};
use crate::image::marks;
use crate::image::records::{self, Records};
use crate::image::snapshot::Snapshot;
use crate::image::source::Source;
use crate::image::volume::REGIONS;
use crate::link::mirror::Trust;
use crate::values::parse;

#[derive(clap::Args)]
pub struct Args {
    /// A plain image or a dump
    #[arg(value_parser = file_parser("the image comes first: `dataflash verify chip.img TARGET`"))]
    image: PathBuf,
    #[command(flatten)]
    report: Report,
    /// Do not compare these regions, such as kv,log
    #[arg(long, value_name = "REGIONS", value_delimiter = ',', value_parser = parse::region)]
    ignore: Vec<Region>,
}

pub fn run(Args { image, report, ignore }: &Args) -> Result<()> {
    let image = Snapshot::open(
        Source::of_file(image, file::read(image)?, None).with_context(|| image.display().to_string())?,
        None,
        None,
    )?;
    let target = report.target.snapshot()?;
    let layouts = [layout(&image)?, layout(&target)?];
    let mut differences = Vec::new();
    if layouts[0] != layouts[1] {
        differences.push(format!("the image has {}, and the target {}", layouts[0], layouts[1]));
    }
    for region in REGIONS.into_iter().filter(|region| !ignore.contains(region)) {
        let sides = [&image, &target];
        match region {
            Region::Files => compare(sides, region, "", files, &mut differences),
            Region::Kv => compare(
                sides,
                region,
                "key ",
                |side| Ok(items(records::keys(side.with_region(region)?)?)),
                &mut differences,
            ),
            _ => compare(
                sides,
                region,
                "record ",
                |side| Ok(items(records::log(side.with_region(region)?, records::FIRST_SEQUENCE)?)),
                &mut differences,
            ),
        }?;
    }

    if let Some(volume) = &image.volume {
        let (raw, inside) = (image.source.array.whole(Trust::Once)?, volume.spec.bytes_of(&volume.sectors));
        if !marks::is_blank(&raw[..inside.start]) || !marks::is_blank(&raw[inside.end..]) {
            text::remark(
                "note",
                "the image's data outside its volume is not compared; `slot get` reads a slot",
            );
        }
    }
    let (name, image) = (&target.source.name, &image.source.name);
    if report.json {
        text::json(&json!({ "ok": differences.is_empty(), "differences": differences }))?;
    } else if differences.is_empty() {
        text::lines([format!("{name} holds what {image} does")])?;
    } else {
        text::lines(&differences)?;
    }
    ensure!(differences.is_empty(), "{name} has {} from {image}", count(differences.len(), "difference"));
    Ok(())
}

fn layout(side: &Snapshot) -> Result<String> {
    let volume = side
        .regions()?
        .with_context(|| format!("{} holds no volume that firmware mounts", side.source.name))?;
    let [files, kv, log] = REGIONS.map(|region| volume.region(region).len());
    let (size, sectors) = (volume.spec.page_size, &volume.sectors);
    Ok(format!(
        "{size}-byte pages, sectors {sectors:?} and {files}, {kv} and {log} blocks for files, kv and log"
    ))
}

/// The content and the metadata of each named thing, and any damage.
type Items<K> = (BTreeMap<K, [Vec<u8>; 2]>, Vec<String>);

fn items<K: Ord>(records: Records<K>) -> Items<K> {
    (records.items.into_iter().map(|(name, bytes)| (name, [bytes, Vec::new()])).collect(), records.problems)
}

fn files(side: &Snapshot) -> Result<Items<String>> {
    let found = side.filesystem()?;
    let mut items = BTreeMap::new();
    for entry in &found.entries {
        let name = if entry.content.is_some() { entry.path.clone() } else { format!("{}/", entry.path) };
        items.insert(
            name,
            [entry.content.clone().unwrap_or_default(), postcard::to_allocvec(&entry.attributes)?],
        );
    }
    items.insert("/".into(), [Vec::new(), postcard::to_allocvec(&found.root_attributes)?]);
    Ok((items, found.problems()))
}

fn compare<K: Ord + Display>(
    sides: [&Snapshot; 2],
    region: Region,
    noun: &str,
    read: impl Fn(&Snapshot) -> Result<Items<K>>,
    differences: &mut Vec<String>,
) -> Result<()> {
    let mut read = |side: &Snapshot| {
        let has_region = side.volume.as_ref().is_some_and(|volume| !volume.region(region).is_empty());
        let (items, problems) = if has_region { read(side)? } else { Default::default() };
        differences
            .extend(problems.iter().map(|problem| format!("{} is damaged: {problem}", side.source.name)));
        anyhow::Ok(items)
    };
    let (image, target) = (read(sides[0])?, read(sides[1])?);
    for name in image.keys().chain(target.keys()).collect::<BTreeSet<_>>() {
        let difference = match (image.get(name), target.get(name)) {
            (Some(_), None) => "is missing",
            (None, _) => "is not in the image",
            (Some([one, _]), Some([other, _])) if one != other => "differs",
            (one, other) if one != other => "has another time or other attributes",
            _ => continue,
        };
        differences.push(format!("{noun}{name} {difference}"));
    }
    Ok(())
}
