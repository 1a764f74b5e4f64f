//! `flash`: an image is written to a chip, and verified.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use indicatif::ProgressBar;

use super::groups::DeviceArgs;
use crate::host::{file, text};
use crate::image::volume::{self, Volume};
use crate::image::{littlefs, marks, program};
use crate::link::Link;
use crate::link::spec::Spec;
use crate::link::target::{Origin, Source, read_array};
use crate::values::parse;

#[derive(clap::Args)]
pub struct Args {
    /// A plain image or a dump
    image: PathBuf,
    #[command(flatten)]
    device: DeviceArgs,
    /// The sectors of the image's volume [default: detected]
    #[arg(long, value_name = "A..B", value_parser = parse::sectors)]
    sectors: Option<Range<u8>>,
    /// Also overwrite the sectors outside the volume, such as a boot image
    #[arg(long)]
    whole_chip: bool,
    /// Erase the chip's journal, damaged or not, with its wear history and retired blocks
    #[arg(long)]
    erase_journal: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let mut raw = file::read(&args.image)?;
    let _lock = args.device.target.lock();
    let target = args.device.read()?;
    let image = open_image(args, &raw, &target).with_context(|| args.image.display().to_string())?;
    let spec = image.spec;
    let old = survey(args, &target, &image).with_context(|| target.name.clone())?;
    let kept = old.as_ref().filter(|old| old.has_journal() && !args.erase_journal);
    let sectors = &image.sectors;
    volume::lay_plain(&mut raw, spec, sectors, &image.logical);

    let link = match &target.origin {
        Origin::Live(link) => link.clone(),
        Origin::File(_) => Link::in_memory(spec.simulate(Some(&target.raw))?),
    };
    let (inside, all) = (spec.bytes_of(sectors), 0..spec.capacity());
    let outside = [0..inside.start, inside.end..all.end];
    let written = match kept {
        Some(old) => outside
            .iter()
            .filter(|_| args.whole_chip)
            .try_for_each(|span| program::raw(&link, spec, &raw, span.clone(), &[]))
            .and_then(|()| program::through_journal(&mut old.flash(&link), old, &image)),
        None => {
            let old_end = old.as_ref().map(|old| spec.bytes_of(&old.sectors).end);
            let ends: Vec<_> =
                old_end.filter(|&end| end != inside.end).into_iter().chain([inside.end]).collect();
            program::raw(&link, spec, &raw, if args.whole_chip { all } else { inside }, &ends)
        }
    };
    written.with_context(|| format!("{}: the write did not finish; run it again", target.name))?;

    let progress =
        if target.is_live() { text::progress("Verifying", raw.len()) } else { ProgressBar::hidden() };
    let found =
        read_array(&link, spec, &progress).with_context(|| format!("{}: cannot verify", target.name))?;
    drop(progress);
    let beside = if args.whole_chip { &raw } else { &target.raw };
    let same = |expected: &[u8], span: &Range<usize>| found[span.clone()] == expected[span.clone()];
    let verified = outside.iter().all(|span| same(beside, span))
        && match kept {
            Some(_) => {
                Volume::find(&found, &[spec], Some(sectors)).is_ok_and(|new| new.logical == image.logical)
            }
            None => same(&raw, &spec.bytes_of(sectors)),
        };
    ensure!(verified, "{}: verification failed; check the wiring, or lower --spi-hz", target.name);
    if let Origin::File(path) = &target.origin {
        file::replace(path, &found)?;
    }
    if outside.iter().any(|span| !marks::is_blank(&raw[span.clone()]) && !same(&raw, span)) {
        text::remark(
            "note",
            format!("the image has other data outside sectors {sectors:?}; --whole-chip writes that too"),
        );
    }
    let history = if kept.is_some() { ", keeping its wear history" } else { "" };
    let span = if args.whole_chip { spec.all_sectors() } else { sectors.clone() };
    text::lines([format!("Wrote and verified sectors {span:?} of an {spec}{history}")])
}

fn open_image(args: &Args, raw: &[u8], target: &Source) -> Result<Volume> {
    const HINT: &str = "`dataflash convert` rebuilds an image for a chip and a page size";
    let spec = target.specs.first().with_context(|| format!("{} is not the size of a chip", target.name))?;
    ensure!(raw.len() == spec.capacity(), "{}; {HINT}", spec.mismatch(raw.len()));
    // Two geometries have the same size, so ask the image which it has.
    if let [_, _, ..] = Spec::with_capacity(raw.len())[..]
        && let Ok(own) = Volume::find(raw, &Spec::with_capacity(raw.len()), None)
        && own.is_certain()
    {
        let suits = target.specs.iter().any(|spec| spec.is_twin(own.spec));
        ensure!(suits, "it is for an {}, not for an {spec}; {HINT}", own.spec);
    }
    let image = match Volume::find(raw, &target.specs, args.sectors.as_ref()) {
        Err(error) if volume::is_journal_damage(&error) => {
            bail!("{error}; if it is a littlefs image, {HINT}")
        }
        result => result?,
    };
    image.layout()?;
    if !image.is_certain() {
        ensure!(littlefs::find(raw, None).is_none(), "firmware cannot mount this littlefs image; {HINT}");
        let reserved = &raw[image.spec.bytes_of(&image.sectors)][image.logical.len()..];
        ensure!(marks::is_blank(reserved), "it has data where the spare blocks and the journal belong");
    }
    Ok(image)
}

/// Finds the chip's own volume, and refuses what would lose more than its content unasked.
fn survey(args: &Args, target: &Source, image: &Volume) -> Result<Option<Volume>> {
    let (raw, spec, sectors) = (&target.raw, image.spec, &image.sectors);
    // An interrupted write of this volume has been through these checks.
    if volume::unfinished(raw, spec)
        .is_some_and(|begun| begun.start <= sectors.start && begun.end == sectors.end)
    {
        return Ok(None);
    }
    let old = match (Volume::find(raw, &[spec], Some(sectors)), Volume::find(raw, &[spec], None)) {
        (Ok(old), _) | (_, Ok(old)) if old.is_certain() => old,
        (Ok(old), _) => old,
        _ if args.erase_journal => return Ok(None),
        (Err(error), _) => {
            bail!("{error}; --erase-journal overwrites sectors {sectors:?}, and forgets their wear history")
        }
    };
    if old.sectors != *sectors {
        let (flags, given) = match old.has_journal() {
            true => ("--whole-chip --erase-journal", args.whole_chip && args.erase_journal),
            false => ("--whole-chip", args.whole_chip),
        };
        ensure!(
            given,
            "its volume is on sectors {0:?}, and the image's on {sectors:?}; build the image with --sectors {0:?}, \
             or overwrite everything with {flags}",
            old.sectors
        );
    }
    Ok(Some(old))
}
