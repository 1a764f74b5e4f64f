//! What a target holds.

use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use dataflash_storage::Region;

use crate::image::littlefs::{self, Filesystem};
use crate::image::marks;
use crate::image::volume::{self, Volume};
use crate::link::Link;
use crate::link::target::Source;

/// The limit that firmware keeps on a D part that it knows only by its ID.
const D_SERIES_LIMIT: u32 = 10_000;
const BARE_HINT: &str = "`extract --offset 0` saves what can be read without the block map";

pub struct Snapshot {
    pub source: Source,
    /// `None` for a bare littlefs image.
    pub volume: Option<Volume>,
    offset: Option<usize>,
}

impl Snapshot {
    /// With an `offset`, only a bare littlefs is looked for.
    pub fn open(source: Source, sectors: Option<&Range<u8>>, offset: Option<usize>) -> Result<Self> {
        let volume = match offset {
            Some(_) => None,
            None => find_volume(&source, sectors).with_context(|| source.name.clone())?,
        };
        Ok(Self { source, volume, offset })
    }

    /// The volume, if it describes its regions.
    pub fn regions(&self) -> Result<Option<&Volume>> {
        let Some(volume) = &self.volume else { return Ok(None) };
        Ok(volume.layout().with_context(|| self.source.name.clone())?.map(|_| volume))
    }

    /// The volume, which must have this region.
    pub fn with_region(&self, region: Region) -> Result<&Volume> {
        let name = &self.source.name;
        match self.regions()? {
            Some(volume) if !volume.region(region).is_empty() => Ok(volume),
            Some(_) => bail!("{name} has no {region} region"),
            None => {
                self.filesystem()?;
                bail!(
                    "{name} is a littlefs image that firmware cannot mount, with no {region} region; \
                     `dataflash convert` makes a chip image of it"
                )
            }
        }
    }

    /// The bytes in which a filesystem may lie.
    pub fn bytes(&self) -> &[u8] {
        self.volume.as_ref().map_or(&self.source.raw, |volume| &volume.logical)
    }

    pub fn filesystem(&self) -> Result<Filesystem> {
        let name = &self.source.name;
        if self.regions()?.is_some() {
            let volume = self.with_region(Region::Files)?;
            let bytes = volume.bytes_of(Region::Files);
            ensure!(!marks::is_blank(bytes), "{name}: the file region is blank");
            return Ok(littlefs::read_region(bytes, volume.spec.page_size));
        }
        littlefs::find(self.bytes(), self.offset).ok_or_else(|| match self.bytes() {
            [] => anyhow!("{name} is empty"),
            bytes if marks::is_blank(bytes) => anyhow!("{name} is blank"),
            _ if self.offset.is_some() => anyhow!("{name} holds no littlefs filesystem at that offset"),
            _ => anyhow!("{name} holds no littlefs filesystem, or its superblock is damaged"),
        })
    }
}

fn find_volume(source: &Source, sectors: Option<&Range<u8>>) -> Result<Option<Volume>> {
    let raw = &source.raw;
    if source.specs.is_empty() {
        ensure!(
            !marks::shows_a_volume(raw),
            "it holds part of a volume, but no chip has {} bytes: it was cut short or padded; {BARE_HINT}",
            raw.len()
        );
        return Ok(None);
    }
    ensure!(source.specs.iter().all(|&spec| volume::unfinished(raw, spec).is_none()), volume::UNFINISHED);
    match Volume::find(raw, &source.specs, sectors) {
        Ok(volume) if !volume.is_certain() && littlefs::find(raw, None).is_some() => Ok(None),
        Ok(mut volume) => {
            if source.is_guessed() && volume.health.recorded_limit == Some(D_SERIES_LIMIT) {
                let older = volume.spec.twins().find(|twin| !twin.part.has_byte_writes());
                if let Some(older) = older {
                    volume = Volume::find(raw, &[older], Some(&volume.sectors))?;
                }
            }
            Ok(Some(volume))
        }
        Err(error) if volume::is_journal_damage(&error) => {
            // Blocks may have moved, so what was a volume must not pass for a bare filesystem.
            ensure!(!was_a_volume(source)?, "{error}; {BARE_HINT}");
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

fn was_a_volume(source: &Source) -> Result<bool> {
    if marks::shows_a_volume(&source.raw) {
        return Ok(true);
    }
    let Some(found) = littlefs::find(&source.raw, None) else { return Ok(false) };
    for spec in source.specs.iter().filter(|spec| spec.block_size() == found.block_size) {
        let blank = Link::in_memory(spec.simulate(None)?);
        for last in spec.all_sectors() {
            if Volume::data_blocks(&blank, 0..last + 1)? == found.block_count {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
