//! What a target holds: either a DataFlash volume or a bare littlefs image.

use std::ops::Range;

use anyhow::{Context, Result, anyhow, bail, ensure};
use dataflash_storage::Region;

use crate::host::text;
use crate::image::littlefs::{self, Filesystem, Scope};
use crate::image::source::Source;
use crate::image::volume::{self, Volume};
use crate::image::{marks, slot};
use crate::link::Link;
use crate::link::mirror::Trust;
use crate::link::spec::Spec;

/// The rewrite limit that firmware uses for a D part that it knows only by its ID.
const D_SERIES_LIMIT: u32 = 10_000;
const BARE_HINT: &str = "`extract --offset 0` saves what can be read without the block map";
pub const MAP_NOT_USED: &str =
    "the block map was not used, as it is cut off or was passed over, and blocks may have moved";

pub struct Snapshot {
    pub source: Source,
    /// The volume, or `None` for a bare littlefs image.
    pub volume: Option<Volume>,
    offset: Option<usize>,
    /// The size of the pages, if a bare littlefs leaves out the last bytes of each.
    partly_used_page: Option<usize>,
}

impl Snapshot {
    /// With an `offset`, only a bare littlefs is looked for.
    pub fn open(source: Source, sectors: Option<&Range<u8>>, offset: Option<usize>) -> Result<Self> {
        let volume = match offset {
            Some(_) => None,
            None => find_volume(&source, sectors).with_context(|| source.name.clone())?,
        };
        if !volume.as_ref().is_some_and(Volume::is_certain) {
            let raw = source.array.whole(Trust::Once)?;
            let mut sizes = source.specs.iter().map(|spec| spec.page_size);
            if let Some(size) = sizes.find(|&size| littlefs::uses_part_of_each_page(&raw, size, offset)) {
                let (name, used) = (&source.name, slot::used_of_page(size));
                text::remark(
                    "note",
                    format!("{name} has a littlefs that uses {used} bytes of each {size}-byte page"),
                );
                return Ok(Self { source, volume: None, offset, partly_used_page: Some(size) });
            }
        }
        Ok(Self { source, volume, offset, partly_used_page: None })
    }

    pub fn of_volume(volume: Volume, source: Source) -> Self {
        Self { source, volume: Some(volume), offset: None, partly_used_page: None }
    }

    /// The volume, if it describes its regions.
    pub fn regions(&self) -> Result<Option<&Volume>> {
        let Some(volume) = &self.volume else { return Ok(None) };
        Ok(volume.layout().with_context(|| self.source.name.clone())?.map(|_| volume))
    }

    /// Returns the volume, or an error if it lacks this region.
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

    pub fn filesystem(&self) -> Result<Filesystem> {
        self.part_of_filesystem(Scope::All)
    }

    /// Reads no more of a live chip than the `scope` needs. A file is always read whole.
    pub fn part_of_filesystem(&self, scope: Scope<'_>) -> Result<Filesystem> {
        let name = &self.source.name;
        if self.regions()?.is_none() {
            return self.bare_filesystem();
        }
        let volume = self.with_region(Region::Files)?;
        ensure!(!volume.is_blank(Region::Files)?, "{name}: the file region is blank");
        ensure!(!volume.is_unfinished()?, "{name}: {}", volume::UNFINISHED);
        littlefs::read_volume(
            volume,
            volume.region(Region::Files).len(),
            if self.source.is_live() { scope } else { Scope::All },
        )
    }

    fn bare_filesystem(&self) -> Result<Filesystem> {
        let name = &self.source.name;
        let bytes = match (&self.volume, self.partly_used_page) {
            (Some(volume), _) => volume.logical()?.into(),
            (None, Some(size)) => slot::used_bytes(&self.source.array.whole(Trust::Confirmed)?, size).into(),
            (None, None) => self.source.array.whole(Trust::Confirmed)?,
        };
        let mut found = littlefs::find(&bytes, self.offset).ok_or_else(|| match &bytes[..] {
            [] => anyhow!("{name} is empty"),
            bytes if marks::is_blank(bytes) => anyhow!("{name} is blank"),
            _ if self.offset.is_some() => anyhow!("{name} holds no littlefs filesystem at that offset"),
            _ => anyhow!("{name} holds no littlefs filesystem, or its superblock is damaged"),
        })?;
        let end = found.span().end;
        let behind = bytes.get(end..).unwrap_or_default();
        if self.volume.is_none()
            && (self.is_cut_short(bytes.len(), end, &found) || self.has_a_block_map(behind, end))
        {
            found.flaws.push(MAP_NOT_USED.into());
        } else if self.offset.is_none() && marks::resembles_a_ring_header(behind) {
            found.flaws.push(
                "a store or a log lies behind the files, and cannot be read, as its header is damaged".into(),
            );
        }
        Ok(found)
    }

    /// Whether the file is a truncated dump. Files with this library's metadata only occur in the image of a
    /// whole chip, so a journal should follow the `end` of the filesystem.
    fn is_cut_short(&self, len: usize, end: usize, found: &Filesystem) -> bool {
        let lacks_journal = len < end || self.source.specs.is_empty() && len > end && len - end < end / 8;
        lacks_journal && found.files().any(|file| file.metadata().is_some())
    }

    /// Whether a journal lies `behind` the filesystem, and is not known to belong to another volume.
    fn has_a_block_map(&self, behind: &[u8], end: usize) -> bool {
        marks::has_a_journal_record(behind)
            && !Volume::find(&self.source.array, &self.source.specs, None).is_ok_and(|volume| {
                volume.has_journal() && end <= volume.spec.bytes_of(&volume.sectors).start
            })
    }
}

fn find_volume(source: &Source, sectors: Option<&Range<u8>>) -> Result<Option<Volume>> {
    let (array, raw) = (&source.array, || source.array.whole(Trust::Once));
    if source.specs.is_empty() {
        ensure!(
            !marks::shows_a_volume(&raw()?),
            "it holds part of a volume, but no chip has {} bytes: it was cut short or padded; {BARE_HINT}",
            raw()?.len()
        );
        return Ok(None);
    }
    for &spec in &source.specs {
        ensure!(volume::unfinished(array, spec)?.is_none(), volume::UNFINISHED);
    }
    match Volume::find(array, &source.specs, sectors) {
        Ok(volume) if !volume.is_certain() && littlefs::find(&raw()?, None).is_some() => Ok(None),
        Ok(mut volume) => {
            if source.is_guessed() && volume.health.recorded_limit == Some(D_SERIES_LIMIT) {
                let older = volume.spec.twins().find(|twin| !twin.part.has_byte_writes());
                if let Some(older) = older {
                    volume = Volume::find(array, &[older], Some(&volume.sectors))?;
                }
            }
            Ok(Some(volume))
        }
        Err(error) if volume::is_journal_damage(&error) => {
            // Blocks may have moved, so a volume with a damaged journal must not be read as a bare
            // filesystem.
            ensure!(!was_a_volume(&raw()?, &source.specs)?, "{error}; {BARE_HINT}");
            Ok(None)
        }
        Err(error) => Err(error),
    }
}

fn was_a_volume(raw: &[u8], specs: &[Spec]) -> Result<bool> {
    if marks::shows_a_volume(raw) {
        return Ok(true);
    }
    let Some(found) = littlefs::find(raw, None) else { return Ok(false) };
    for spec in specs.iter().filter(|spec| spec.block_size() == found.block_size) {
        let blank = Link::in_memory(spec.simulate(None)?);
        for last in spec.all_sectors() {
            if Volume::data_blocks_on(&blank, 0..last + 1)? == found.block_count {
                return Ok(true);
            }
        }
    }
    Ok(false)
}
