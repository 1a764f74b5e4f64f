//! The one way to edit a target.

use anyhow::{Result, bail};
use dataflash_storage::Region;
use indicatif::ProgressBar;

use super::snapshot::Snapshot;
use super::volume::{self, Storage};
use crate::host::file;
use crate::link::target::{Origin, read_array};

/// Makes a change to one region. It is tried on the copy first, so one that fails writes nothing.
pub fn apply<T>(
    snapshot: &Snapshot,
    region: Region,
    change: impl Fn(&mut Storage) -> Result<T>,
) -> Result<T> {
    let (source, volume) = (&snapshot.source, snapshot.with_region(region)?);
    if region == Region::Files
        && let Some(flaw) = snapshot.filesystem()?.flaws.first()
    {
        bail!(
            "{}: a damaged filesystem is not edited ({flaw}); `dataflash extract` saves its files",
            source.name
        );
    }
    let mut storage = volume.storage(&volume.copy)?;
    let outcome = change(&mut storage)?;
    match &source.origin {
        Origin::Live(link) => return change(&mut *volume.storage(link)?),
        Origin::File(path) if volume.has_journal() => {
            file::replace(path, &read_array(&volume.copy, volume.spec, &ProgressBar::hidden())?)?;
        }
        Origin::File(path) => {
            let mut raw = source.raw.clone();
            volume::lay_plain(
                &mut raw,
                volume.spec,
                &volume.sectors,
                &volume::read_logical(storage.flash())?,
            );
            file::replace(path, &raw)?;
        }
    }
    Ok(outcome)
}
