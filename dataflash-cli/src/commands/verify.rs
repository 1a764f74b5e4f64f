//! `verify`: the files, keys, log and slots of an image are compared with a target's.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use dataflash_storage::Region;
use serde_json::json;

use super::groups::{Report, file_parser};
use super::keys::{self, UnitKeys};
use super::verdict::Verdict;
use crate::host::file;
use crate::host::text::{self, count};
use crate::image::records::{self, Records};
use crate::image::snapshot::Snapshot;
use crate::image::source::Source;
use crate::image::volume::{REGIONS, Volume};
use crate::image::{entry, firmware, marks, slot};
use crate::link::mirror::Trust;
use crate::values::parse;
use crate::values::setting::Setting;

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
    #[arg(long, value_name = "A..B[=FILE]", value_parser = parse_slot)]
    slot: Vec<Slot>,
    /// Take the bytes of a firmware file as they are, as after `slot put --raw`
    #[arg(long, requires = "slot")]
    raw: bool,
}

/// Sectors outside the volume, and the firmware that they should hold if it is not the image's.
#[derive(Clone)]
struct Slot {
    sectors: Range<u8>,
    file: Option<PathBuf>,
}

fn parse_slot(text: &str) -> Result<Slot, String> {
    let (sectors, file) =
        text.split_once('=').map_or((text, None), |(sectors, file)| (sectors, Some(file.into())));
    Ok(Slot { sectors: parse::sectors(sectors)?, file })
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
    differences.extend(compare_regions(args, [&image, &target], &settings)?);
    for slot in &args.slot {
        differences.extend(compare_slot(slot, args.raw, [&image, &target])?);
    }
    note_what_is_left_out(&image, &args.slot)?;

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

fn compare_regions(args: &Args, sides: [&Snapshot; 2], settings: &[Setting]) -> Result<Vec<String>> {
    let (mut differences, is_compared) = (Vec::new(), |region| !args.ignore.contains(&region));
    if is_compared(Region::Files) {
        let mut both = read_both(sides, Region::Files, files, &mut differences)?;
        // A folder above an ignored path may exist only for the sake of that path.
        let is_ignored = |name: &str| {
            let path = name.trim_end_matches('/');
            args.ignore_file
                .iter()
                .any(|top| entry::is_within(path, top) || !path.is_empty() && entry::is_within(top, path))
        };
        both.iter_mut().for_each(|items| items.retain(|name, _| !is_ignored(name)));
        differences.extend(compare(&both, ""));
    }
    if is_compared(Region::Kv) || !settings.is_empty() {
        let read = |side: &Snapshot| Ok(items(records::keys(side.with_region(Region::Kv)?)?));
        let mut both = read_both(sides, Region::Kv, read, &mut differences)?;
        let own: Named<_> = settings
            .iter()
            .map(|setting| (setting.key.clone(), [setting.value.clone(), Vec::new()]))
            .collect();
        both.iter_mut()
            .for_each(|items| items.retain(|key, _| is_compared(Region::Kv) || own.contains_key(key)));
        both[0].extend(own);
        differences.extend(compare(&both, "key "));
    }
    if is_compared(Region::Log) {
        let read = |side: &Snapshot| {
            Ok(items(records::log(side.with_region(Region::Log)?, records::FIRST_SEQUENCE)?))
        };
        let both = read_both(sides, Region::Log, read, &mut differences)?;
        differences.extend(compare(&both, "record "));
    }
    Ok(differences)
}

fn compare_slot(
    Slot { sectors, file }: &Slot,
    raw: bool,
    [image, target]: [&Snapshot; 2],
) -> Result<Option<String>> {
    let read = |side: &Snapshot| {
        let Volume { spec, sectors: taken, .. } = volume_of(side)?;
        spec.check_sectors(sectors)?;
        let name = &side.source.name;
        ensure!(
            taken.end <= sectors.start || sectors.end <= taken.start,
            "{name}: its volume is on sectors {taken:?}, so {sectors:?} are no slot"
        );
        slot::read(&side.source.array, *spec, sectors, slot::capacity(*spec, sectors))
    };
    let found = read(target)?;
    let mut expected = match file {
        Some(file) => firmware::read(file, found.len(), raw)?,
        None => read(image)?,
    };
    expected.resize(found.len(), marks::ERASED);
    let first = found.iter().zip(&expected).position(|(found, expected)| found != expected);
    Ok(first.map(|at| format!("slot {sectors:?} differs, first at its byte {at:#x}")))
}

fn note_what_is_left_out(image: &Snapshot, slots: &[Slot]) -> Result<()> {
    let (volume, raw) = (volume_of(image)?, image.source.array.whole(Trust::Once)?);
    let is_left_out = |sector: &u8| {
        !volume.sectors.contains(sector)
            && !slots.iter().any(|slot| slot.sectors.contains(sector))
            && !marks::is_blank(&raw[volume.spec.bytes_of(&(*sector..sector + 1))])
    };
    let sectors: Vec<_> = volume.spec.all_sectors().filter(is_left_out).collect();
    if !sectors.is_empty() {
        text::remark(
            "note",
            format!("the image's data in sectors {sectors:?} is not compared; --slot compares it"),
        );
    }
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

/// The content and the metadata of each named thing.
type Named<K> = BTreeMap<K, [Vec<u8>; 2]>;
/// Those, and any damage.
type Items<K> = (Named<K>, Vec<String>);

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

/// Damage counts as a difference.
fn read_both<K>(
    sides: [&Snapshot; 2],
    region: Region,
    read: impl Fn(&Snapshot) -> Result<Items<K>>,
    differences: &mut Vec<String>,
) -> Result<[Named<K>; 2]> {
    let mut read = |side: &Snapshot| {
        let has_region = side.volume.as_ref().is_some_and(|volume| !volume.region(region).is_empty());
        let (items, problems) = if has_region { read(side)? } else { Default::default() };
        differences
            .extend(problems.iter().map(|problem| format!("{} is damaged: {problem}", side.source.name)));
        anyhow::Ok(items)
    };
    Ok([read(sides[0])?, read(sides[1])?])
}

fn compare<K: Ord + Display>([image, target]: &[Named<K>; 2], noun: &str) -> Vec<String> {
    let mut differences = Vec::new();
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
    differences
}
