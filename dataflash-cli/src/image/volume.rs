//! Finding the DataFlash volume in a chip's bytes.

use std::ops::Range;

use anyhow::{Context, Result, anyhow};
use dataflash_core::geometry::Any;
use dataflash_core::{BlockHealth, Config, DataFlash, Error, Health};
use dataflash_storage::{Layout, Region};

use crate::image::marks;
use crate::link::spec::Spec;
use crate::link::{Link, LinkError};

/// Far more than a microcontroller has RAM for.
const MAX_KEYS: usize = 16_384;

pub type Flash = DataFlash<Link, Any>;
pub type Storage = dataflash_storage::Storage<Link, Any, MAX_KEYS>;
pub type StorageError = dataflash_storage::Error<LinkError>;

/// A volume as it was found, on a copy of its chip.
pub struct Volume {
    pub spec: Spec,
    pub sectors: Range<u8>,
    /// The data blocks, through the block map.
    pub logical: Vec<u8>,
    pub health: Health,
    pub blocks: Vec<BlockHealth>,
    /// Opening a region may format or repair it, so that is only ever done here.
    pub copy: Link,
    layout: Result<Option<Layout>, StorageError>,
}

impl Volume {
    /// Tries each of `specs`, of which there must be one, and prefers what the content vouches for.
    pub fn find(raw: &[u8], specs: &[Spec], sectors: Option<&Range<u8>>) -> Result<Self> {
        let mut best = None;
        for &spec in specs {
            match Self::find_on(raw, spec, sectors) {
                Ok(volume) if volume.is_certain() => return Ok(volume),
                result if best.is_none() || result.is_err() => best = Some(result),
                _ => {}
            }
        }
        best.context("it is not the size of a chip")?
    }

    fn find_on(raw: &[u8], spec: Spec, sectors: Option<&Range<u8>>) -> Result<Self> {
        let copy = Link::in_memory(spec.simulate(Some(raw))?);
        if let Some(sectors) = sectors {
            spec.check_sectors(sectors)?;
            return Ok(Self::open(&copy, spec, sectors.clone())?.loaded()?);
        }
        let all = spec.all_sectors();
        let whole = match Self::open(&copy, spec, all.clone()) {
            Err(Error::WrongSectors { start, end }) => {
                return Ok(Self::open(&copy, spec, start..end)?.loaded()?);
            }
            Ok(volume) if volume.is_certain() => return Ok(volume.loaded()?),
            other => other,
        };
        // With no journal to name the sectors, look for regions that fill some range exactly.
        let starts = all.clone().filter(|&start| {
            let mut blocks = raw[spec.bytes_of(&(start..all.end))].chunks(spec.block_size()).take(2);
            blocks.any(|block| marks::is_superblock(block) || marks::is_ring_header(block))
        });
        let part = starts
            .flat_map(|start| (start + 1..=all.end).map(move |end| start..end))
            .find_map(|sectors| Self::open(&copy, spec, sectors).ok().filter(Self::is_certain));
        Ok(part.map_or(whole, Ok)?.loaded()?)
    }

    fn open(copy: &Link, spec: Spec, sectors: Range<u8>) -> Result<Self, Error<LinkError>> {
        let mut flash = Flash::with_config(copy.clone(), Any, Config::new().sectors(sectors.clone()));
        let (health, blocks) = (flash.health()?, flash.blocks()?.collect());
        // One key, as this is done for many ranges and opens no store.
        let layout = dataflash_storage::Storage::<_, _, 1>::new(flash, Layout::new()).stored_layout();
        Ok(Self { spec, sectors, logical: Vec::new(), health, blocks, copy: copy.clone(), layout })
    }

    fn loaded(mut self) -> Result<Self, Error<LinkError>> {
        let config = Config::new().sectors(self.sectors.clone());
        self.logical = read_logical(&mut Flash::with_config(self.copy.clone(), Any, config))?;
        Ok(self)
    }

    /// The data blocks of a volume on so many sectors.
    pub fn data_blocks(blank_chip: &Link, sectors: Range<u8>) -> Result<usize> {
        let mut flash = Flash::with_config(blank_chip.clone(), Any, Config::new().sectors(sectors));
        flash.mount()?;
        Ok(flash.capacity() / flash.block_size() as usize)
    }

    /// A journal or a layout vouches for the geometry and the sectors.
    pub fn is_certain(&self) -> bool {
        self.has_journal() || matches!(self.layout, Ok(Some(_)))
    }

    pub fn has_journal(&self) -> bool {
        self.health.recorded_limit.is_some()
    }

    /// `None` if nothing on the volume describes one.
    pub fn layout(&self) -> Result<Option<Layout>> {
        let marked = || {
            self.logical
                .chunks(self.spec.block_size())
                .any(|block| block.starts_with(&marks::unfinished_header()))
        };
        self.layout.as_ref().copied().map_err(|error| match error {
            StorageError::LayoutMismatch if marked() => anyhow!(UNFINISHED),
            StorageError::LayoutMismatch => anyhow!("the regions that it describes do not fill the volume"),
            other => anyhow!("{other}"),
        })
    }

    /// The logical blocks of a region. They are none if the volume lacks it.
    pub fn region(&self, region: Region) -> Range<usize> {
        let total = (self.logical.len() / self.spec.block_size()) as u32;
        let blocks = self.layout().ok().flatten().and_then(|layout| layout.blocks(region, total));
        blocks.map_or(0..0, |blocks| blocks.start as usize..blocks.end as usize)
    }

    pub fn bytes_of(&self, region: Region) -> &[u8] {
        let (blocks, size) = (self.region(region), self.spec.block_size());
        &self.logical[blocks.start * size..blocks.end * size]
    }

    /// The driver for this volume, at the rewrite limit that the firmware kept.
    pub fn flash(&self, link: &Link) -> Flash {
        let mut config = Config::new().sectors(self.sectors.clone());
        if let Some(limit) = self.health.recorded_limit {
            config = config.part(self.spec.part).rewrite_limit(limit.min(self.spec.part.rewrite_limit()));
        }
        Flash::with_config(link.clone(), Any, config)
    }

    /// Its `files()` run littlefs's C code, and are only for a filesystem that `image::littlefs` has passed.
    pub fn storage(&self, link: &Link) -> Result<Box<Storage>> {
        let layout = self.layout()?.context("it holds no regions")?;
        Ok(Box::new(Storage::new(self.flash(link), layout)))
    }
}

pub const UNFINISHED: &str = "a `dataflash flash` was interrupted; run it again";

pub fn read_logical(flash: &mut Flash) -> Result<Vec<u8>, Error<LinkError>> {
    flash.mount()?;
    let mut logical = vec![0; flash.capacity()];
    flash.read(0, &mut logical)?;
    Ok(logical)
}

/// Whether `error` says that the journal's place holds something unusable.
pub fn is_journal_damage(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref::<Error<LinkError>>(), Some(Error::JournalDamaged))
}

/// The sectors that an interrupted `flash` was writing, if its mark is there.
pub fn unfinished(raw: &[u8], spec: Spec) -> Option<Range<u8>> {
    spec.all_sectors().rev().find_map(|last| {
        let page = &raw[spec.bytes_of(&(0..last + 1)).end - spec.page_size..];
        Some(*page.strip_prefix(marks::UNFINISHED_PAGE)?.first()?..last + 1)
    })
}

/// Puts a volume's logical content at its identity offsets in `raw`, with blank spares and journal.
pub fn lay_plain(raw: &mut [u8], spec: Spec, sectors: &Range<u8>, logical: &[u8]) {
    let (data, rest) = raw[spec.bytes_of(sectors)].split_at_mut(logical.len());
    data.copy_from_slice(logical);
    rest.fill(marks::ERASED);
}
