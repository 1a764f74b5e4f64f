//! `verify`: the files, keys, log and slots of an image are compared with a target's.

mod regions;
mod slots;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use dataflash_storage::Region;
use serde_json::json;

use self::slots::Slot;
use super::groups::{Report, file_parser};
use super::keys::{self, UnitKeys};
use super::verdict::Verdict;
use crate::host::file;
use crate::host::text::{self, count};
use crate::image::entry;
use crate::image::snapshot::Snapshot;
use crate::image::source::Source;
use crate::image::volume::{REGIONS, Volume};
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
    /// Do not compare this file or folder, as after `flash --keep-file`
    #[arg(long, value_name = "PATH", value_parser = entry::checked_path)]
    ignore_file: Vec<String>,
    #[command(flatten)]
    keys: UnitKeys,
    /// Also compare these sectors, with the image's or with a firmware file
    #[arg(long, value_name = "A..B[=FILE]", value_parser = slots::parse_slot)]
    slot: Vec<Slot>,
    /// Take the bytes of a firmware file as they are, as after `slot put --raw`
    #[arg(long, requires = "slot")]
    raw: bool,
}

pub fn run(args: &Args) -> Result<()> {
    Verdict::run(args.report.json, |verdict| verify(args, verdict))
}

fn verify(args: &Args, verdict: &mut Verdict) -> Result<()> {
    let Args { image, report, .. } = args;
    let settings = args.keys.settings(&args.keys.types.read()?)?;
    let image = Snapshot::open(
        Source::of_file(image, file::read(image)?, None).with_context(|| image.display().to_string())?,
        None,
        None,
    )?;
    let source = report.target.device.open()?;
    verdict.identify(&source)?;
    let target = Snapshot::open(source, report.target.sectors.as_ref(), report.target.offset)?;
    let layouts = [layout(&image)?, layout(&target)?];
    let mut differences = Vec::new();
    if layouts[0] != layouts[1] {
        differences.push(format!("the image has {}, and the target {}", layouts[0], layouts[1]));
    }
    keys::check_untyped(&settings, None, volume_of(&image)?)?;
    differences.extend(regions::differences(args, [&image, &target], &settings)?);
    for slot in &args.slot {
        differences.extend(slots::difference(slot, args.raw, [&image, &target])?);
    }
    slots::note_what_is_left_out(&image, &args.slot)?;

    let (name, image) = (&target.source.name, &image.source.name);
    if report.json {
        verdict.print(json!({ "ok": differences.is_empty(), "differences": differences }))?;
    } else if differences.is_empty() {
        text::lines([format!("{name} holds what {image} does")])?;
    } else {
        text::lines(&differences)?;
    }
    ensure!(differences.is_empty(), "{name} has {} from {image}", count(differences.len(), "difference"));
    Ok(())
}

fn volume_of(side: &Snapshot) -> Result<&Volume> {
    side.regions()?.with_context(|| format!("{} holds no volume that firmware mounts", side.source.name))
}

fn layout(side: &Snapshot) -> Result<String> {
    let volume = volume_of(side)?;
    let [files, kv, log] = REGIONS.map(|region| volume.region(region).len());
    let (size, sectors) = (volume.spec.page_size, &volume.sectors);
    Ok(format!(
        "{size}-byte pages, sectors {sectors:?} and {files}, {kv} and {log} blocks for files, kv and log"
    ))
}
