//! The regions that `flash` keeps, and its warnings about the keys and records that it replaces.

use anyhow::{Result, bail, ensure};
use dataflash_storage::Region;

use crate::host::text::{self, count};
use crate::image::marks::{self, Vacant};
use crate::image::records::{self, FIRST_SEQUENCE};
use crate::image::volume::{self, REGIONS, Volume};
use crate::link::array::Array;
use crate::link::mirror::Trust;
use crate::values::parse::region_name;

/// A warning lists at most this many keys.
const NAMED: usize = 5;

/// What the mark of an interrupted `flash` says, if the chip has one.
pub fn interrupted(chip: &Array, image: &Volume, old: Option<&Volume>) -> Result<Option<Vacant>> {
    match old {
        Some(old) => old.vacant(),
        None => Ok(volume::unfinished(chip, image.spec)?.map(|begun| begun.vacant)),
    }
}

/// Those of the `wanted` regions that the chip has, if its layout is known.
pub fn kept_regions(wanted: &[Region], image: &Volume, old: Option<&Volume>) -> Result<Option<Vec<Region>>> {
    let Some(old) = old.filter(|old| old.is_certain() && !wanted.is_empty()) else { return Ok(None) };
    let Some(theirs) = old.region_sizes()? else { return Ok(None) };
    let (ours, marked) = (REGIONS.map(|region| image.region(region).len()), old.marked_blocks()?);
    let mut kept = Vec::new();
    for (region, _) in
        REGIONS.into_iter().zip(theirs).filter(|(region, blocks)| wanted.contains(region) && *blocks > 0)
    {
        let (name, blocks) = (region_name(region), image.region(region));
        ensure!(
            theirs == ours && old.sectors == image.sectors,
            "its {name} cannot be kept, as it has {theirs:?} blocks for files, kv and log on sectors {:?}, and the image \
             {ours:?} on {:?}; build the image with the chip's layout",
            old.sectors,
            image.sectors
        );
        ensure!(
            !marked.iter().any(|block| blocks.contains(block)),
            "its {name} cannot be kept, as an interrupted `flash` had begun to replace that; leave it out of --keep"
        );
        if !old.are_blank(blocks)? {
            kept.push(region);
        }
    }
    Ok(Some(kept))
}

/// For a chip whose layout is unknown: refuses to overwrite data that may be one of the `wanted` regions.
pub fn check_nothing_to_keep(
    wanted: &[Region],
    chip: &Array,
    old: Option<&Volume>,
    new: &Volume,
) -> Result<()> {
    let (page_size, size) = (new.spec.page_size, new.spec.block_size());
    for (region, block) in
        wanted.iter().flat_map(|&region| new.region(region).map(move |block| (region, block)))
    {
        let start = new.spec.bytes_of(&new.sectors).start + block * size;
        let theirs = match old.filter(|old| old.sectors == new.sectors) {
            Some(old) => old.read_block(block, size, Trust::Confirmed)?,
            None => chip.read(start..start + size, Trust::Confirmed)?,
        };
        let ours = new.read_block(block, size, Trust::Once)?;
        if theirs
            .chunks(page_size)
            .zip(ours.chunks(page_size))
            .any(|(theirs, ours)| theirs != ours && !marks::is_blank(theirs))
        {
            bail!(
                "something lies where its {} would, but damage or an interrupted `flash` hides what; `dump` it, and \
                 leave out --keep to overwrite it",
                region_name(region)
            );
        }
    }
    Ok(())
}

/// Warns of the keys and records that the chip has and `new` lacks, and of damage in the `kept` regions.
pub fn announce(old: &Volume, new: &Volume, kept: &[Region]) -> Result<()> {
    let readable;
    let old = if old.is_unfinished()? {
        readable = old.without_marks()?;
        &readable
    } else {
        old
    };
    let has = |region| !old.region(region).is_empty();
    let (mut losses, mut regions, mut damage) = (Vec::new(), Vec::new(), Vec::new());
    match has(Region::Kv).then(|| records::keys(old)) {
        Some(keys) if kept.contains(&Region::Kv) => {
            damage.extend(keys.map_or_else(|error| vec![error.to_string()], |keys| keys.problems))
        }
        Some(Ok(keys)) => {
            let new = records::keys(new).map(|keys| keys.items).unwrap_or_default();
            let lost: Vec<_> =
                keys.items.iter().filter(|item| !new.contains(item)).map(|(key, _)| &**key).collect();
            if !lost.is_empty() {
                let (named, more) =
                    if lost.len() > NAMED { (&lost[..NAMED], ", …") } else { (&lost[..], "") };
                losses.push(format!("{} ({}{more})", count(lost.len(), "key"), named.join(", ")));
                regions.push("kv");
            }
        }
        _ => {}
    }
    match has(Region::Log).then(|| records::log(old, FIRST_SEQUENCE)) {
        Some(log) if kept.contains(&Region::Log) => {
            damage.extend(log.map_or_else(|error| vec![error.to_string()], |log| log.problems))
        }
        Some(Ok(log))
            if !log.items.is_empty()
                && !records::log(new, FIRST_SEQUENCE).is_ok_and(|new| new.items == log.items) =>
        {
            losses.push(count(log.items.len(), "log record"));
            regions.push("log");
        }
        _ => {}
    }
    damage
        .iter()
        .for_each(|problem| text::remark("warning", format!("what is kept stays damaged: {problem}")));
    if !losses.is_empty() {
        let (losses, regions) = (losses.join(" and "), regions.join(","));
        text::remark(
            "warning",
            format!("this replaces the chip's {losses}; --keep {regions} would keep them"),
        );
    }
    Ok(())
}
