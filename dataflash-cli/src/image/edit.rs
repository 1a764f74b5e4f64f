//! Editing a target. Every command that changes files or keys in place goes through [`apply`].

use anyhow::{Context, Result, bail};
use dataflash_core::Error;
use dataflash_storage::Region;

use super::littlefs::Scope;
use super::snapshot::Snapshot;
use super::spares;
use super::volume::{self, Storage, StorageError, Volume};
use crate::link::mirror::Trust;

/// Makes a change to a volume. If the `regions` that the change touches include the files, the filesystem
/// must be undamaged. The change is first tried on a copy of the chip, so a change that fails writes nothing.
pub fn apply<T>(
    snapshot: &Snapshot,
    volume: &Volume,
    regions: &[Region],
    change: impl Fn(&mut Storage) -> Result<T>,
) -> Result<T> {
    let source = &snapshot.source;
    if regions.contains(&Region::Files)
        && let Some(flaw) = snapshot.part_of_filesystem(Scope::Folders)?.flaws.first()
    {
        bail!(
            "{}: a damaged filesystem is not edited ({flaw}); `dataflash extract` saves its files",
            source.name
        );
    }
    let mut storage = volume.storage(&volume.copy)?;
    let outcome = change(&mut storage);
    if let Some(StorageError::Flash(Error::JournalDamaged)) =
        outcome.as_ref().err().and_then(|error| error.downcast_ref())
    {
        spares::check_unused(volume).with_context(|| source.name.clone())?;
    }
    let outcome = outcome?;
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
