//! Comparing the files, the keys and the records of two volumes.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;

use anyhow::Result;
use dataflash_storage::Region;

use super::Args;
use crate::image::entry;
use crate::image::records::{self, Records};
use crate::image::snapshot::Snapshot;
use crate::values::setting::Setting;

/// Names each difference between the image and the target. The `settings` count as the image's keys.
pub fn differences(args: &Args, sides: [&Snapshot; 2], settings: &[Setting]) -> Result<Vec<String>> {
    let (mut differences, is_compared) = (Vec::new(), |region| !args.ignore.contains(&region));
    if is_compared(Region::Files) {
        let mut both = read_both(sides, Region::Files, files, &mut differences)?;
        // A folder above an ignored path may exist only for the sake of that path.
        let is_ignored = |name: &str| {
            let path = name.trim_end_matches('/');
            args.ignore_file.iter().any(|top| {
                entry::is_within(path, top)
                    || !path.is_empty() && name.ends_with('/') && entry::is_within(top, path)
            })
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

/// The content and the metadata of each named thing.
type Named<K> = BTreeMap<K, [Vec<u8>; 2]>;
/// The named things of a region, and the damage that was found there.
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

/// Reads a region on both sides. Damage on either side counts as a difference.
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
