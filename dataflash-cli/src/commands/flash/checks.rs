//! The checks that `flash` makes on the image and on the chip before it writes.

use std::ops::Range;

use anyhow::{Result, bail, ensure};
use dataflash_storage::Region;

use super::Args;
use crate::host::text;
use crate::image::snapshot::Snapshot;
use crate::image::source::Source;
use crate::image::volume::{self, Volume};
use crate::image::{check, littlefs, marks};
use crate::link::mirror::Trust;
use crate::link::spec::Spec;

const HINT: &str = "`dataflash convert` rebuilds an image for a chip and a page size";

/// The image's raw array, and its volume.
pub fn open_image(args: &Args, bytes: Vec<u8>, target: &Source) -> Result<(Vec<u8>, Volume)> {
    let spec = target.spec()?;
    let mut source = Source::of_file(&args.image, bytes, None)?;
    let raw = source.array.whole(Trust::Once)?.to_vec();
    ensure!(
        raw.len() == spec.capacity(),
        "{}; {}",
        spec.mismatch(raw.len()),
        mode_hint(target, spec, raw.len())
    );
    // Two geometries have the same size, so the image's content must show which of them it is for.
    if let [_, _, ..] = source.specs[..]
        && let Ok(own) = Volume::find(&source.array, &source.specs, None)
        && own.is_certain()
    {
        let suits = target.specs.iter().any(|spec| spec.is_twin(own.spec));
        ensure!(suits, "it is for an {}, not for an {spec}; {HINT}", own.spec);
    }
    source.specs = target.specs.clone();
    let find = |source: &Source| match Volume::find(&source.array, &source.specs, args.sectors.as_ref()) {
        Err(error) if volume::is_journal_damage(&error) => {
            bail!("{error}; if it is a littlefs image, {HINT}")
        }
        result => result,
    };
    let image = find(&source)?;
    if image.layout()?.is_some() {
        let sections = check::sections(&Snapshot::of_volume(find(&source)?, source));
        // Two findings are not damage here. A dump's journal is not written to the chip, and firmware that
        // uses no files leaves their region blank.
        let unformatted = image.is_blank(Region::Files)?;
        let written = sections
            .iter()
            .filter(|section| section.name != "journal" && !(section.name == "files" && unformatted));
        let problems: Vec<_> = written.flat_map(|section| &section.problems).collect();
        problems.iter().for_each(|problem| text::remark("damaged", problem));
        ensure!(
            problems.is_empty() || args.force,
            "it is damaged, so nothing was written; --force writes it as it is"
        );
    } else if marks::is_blank(&image.logical()?) {
        text::remark(
            "warning",
            format!("{} has a blank volume, so this erases the chip's", args.image.display()),
        );
    }
    if !image.is_certain() {
        ensure!(littlefs::find(&raw, None).is_none(), "firmware cannot mount this littlefs image; {HINT}");
        ensure!(
            marks::is_blank(&image.read_reserved()?),
            "it has data where the spare blocks and the journal belong"
        );
    }
    Ok((raw, image))
}

/// Returns advice on how to make a chip and an image of `len` bytes suit each other.
fn mode_hint(target: &Source, spec: Spec, len: usize) -> String {
    let is_reversible = spec.part.has_byte_writes();
    match Spec::modes(spec.part).into_iter().find(|other| other.capacity() == len) {
        Some(other) if target.is_live() && (is_reversible || other.page_size.is_power_of_two()) => format!(
            "`dataflash config {} --page-size {}{}` switches the chip, and {HINT}",
            target.name,
            other.page_size,
            if is_reversible { "" } else { " --permanently" }
        ),
        _ => HINT.into(),
    }
}

/// Erases the mark of an earlier run if a power cut has torn it, and returns whether it did. The mark is
/// written first and erased last, so a volume with a torn mark is complete.
pub fn erase_torn_mark(target: &Source, image: &Volume) -> Result<bool> {
    let end = image.spec.bytes_of(&image.sectors).end;
    let page = end - image.spec.page_size..end;
    if !marks::is_torn_mark(&target.array.read(page.clone(), Trust::Confirmed)?) {
        return Ok(false);
    }
    // On a chip whose volume has other sectors, this page is part of a file or of a slot.
    if Volume::find(&target.array, &[image.spec], None)
        .is_ok_and(|old| old.is_certain() && old.sectors != image.sectors)
    {
        return Ok(false);
    }
    target.write(image.spec, |link| Ok(link.chip().erase(page.start as u32, page.end as u32)?))?;
    Ok(true)
}

/// Finds the chip's own volume. Without the options that allow it, this refuses a write that would destroy
/// the journal or move the volume.
pub fn survey(args: &Args, target: &Source, image: &Volume) -> Result<Option<Volume>> {
    let (array, spec, sectors) = (&target.array, image.spec, &image.sectors);
    // If a write of this volume was interrupted, that run has already passed these checks.
    let covers = |begun: Range<u8>| {
        begun.start <= sectors.start
            && (begun.end == sectors.end || args.whole_chip && begun.end > sectors.end)
    };
    if volume::unfinished(array, spec)?.is_some_and(|begun| covers(begun.sectors)) {
        return Ok(None);
    }
    let old = match (Volume::find(array, &[spec], Some(sectors)), Volume::find(array, &[spec], None)) {
        (Ok(old), _) | (_, Ok(old)) if old.is_certain() => old,
        (Ok(old), _) => old,
        (Err(error), _) if volume::is_link_failure(&error) => return Err(error),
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
