//! `purge`: every old copy of what was removed, replaced or discarded is erased.

use anyhow::{Context, Result, ensure};

use super::groups::TargetArgs;
use crate::host::text;
use crate::image::volume::REGIONS;
use crate::image::{edit, spares};

pub fn run(target: &TargetArgs) -> Result<()> {
    let _lock = target.device.target.lock();
    let snapshot = target.snapshot()?;
    let name = &snapshot.source.name;
    let volume =
        snapshot.regions()?.with_context(|| format!("{name} holds no volume that firmware mounts"))?;
    let mut regions = Vec::new();
    for region in REGIONS {
        regions.extend((!volume.is_blank(region)?).then_some(region));
    }
    let unerased = edit::apply(&snapshot, volume, &regions, |storage| {
        while storage.purge().context("cannot purge")? {}
        Ok(storage.flash().unerased_blocks()?)
    })?;
    ensure!(unerased == 0, "{name} is purged, but {}", spares::unerased(unerased));
    text::lines([format!("Purged sectors {:?} of {name}", volume.sectors)])
}
