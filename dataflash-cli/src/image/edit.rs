//! The one way to edit a target.

use anyhow::{Result, bail};
use dataflash_storage::Region;

use super::littlefs::Scope;
use super::snapshot::Snapshot;
use super::volume::{self, Storage};
use crate::link::mirror::Trust;

/// Makes a change to one region. It is tried on the copy first, so one that fails writes nothing.
pub fn apply<T>(
    snapshot: &Snapshot,
    region: Region,
    change: impl Fn(&mut Storage) -> Result<T>,
) -> Result<T> {
    let (source, volume) = (&snapshot.source, snapshot.with_region(region)?);
    if region == Region::Files
        && let Some(flaw) = snapshot.part_of_filesystem(Scope::Folders)?.flaws.first()
    {
        bail!(
            "{}: a damaged filesystem is not edited ({flaw}); `dataflash extract` saves its files",
            source.name
        );
    }
    let mut storage = volume.storage(&volume.copy)?;
    let outcome = change(&mut storage)?;
    if source.is_live() {
        return source.write(volume.spec, |link| change(&mut *volume.storage(link)?));
    }
    if volume.has_journal() {
        source.replace_file(&volume.copy.read_array()?)?;
    } else {
        let mut raw = source.array.whole(Trust::Once)?.to_vec();
        volume::lay_plain(&mut raw, volume.spec, &volume.sectors, &volume::read_logical(storage.flash())?);
        source.replace_file(&raw)?;
    }
    Ok(outcome)
}
