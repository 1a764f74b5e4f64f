//! Finding the DataFlash volume in a chip's bytes.

use std::ops::Range;

use anyhow::{Context, Result, anyhow};
use dataflash_core::geometry::Any;
use dataflash_core::{BlockHealth, Config, DataFlash, Error, Health};
use dataflash_storage::{Layout, Region, host_tool};

use crate::host::text;
use crate::image::marks::{self, Vacant};
use crate::link::array::Array;
use crate::link::mirror::Trust;
use crate::link::spec::Spec;
use crate::link::{Link, LinkError};
use crate::values::MAX_KEYS;

pub const REGIONS: [Region; 3] = [Region::Files, Region::Kv, Region::Log];

pub type Flash = DataFlash<Link, Any>;
pub type Storage = dataflash_storage::Storage<Link, Any, MAX_KEYS>;
pub type StorageError = dataflash_storage::Error<LinkError>;

/// A volume as it was found, on a copy of its chip.
pub struct Volume {
    pub spec: Spec,
    pub sectors: Range<u8>,
    pub data_blocks: usize,
    pub health: Health,
    pub blocks: Vec<BlockHealth>,
    /// A simulated copy of the chip. Opening a region may format or repair it, so a command that only reads
    /// opens regions on this copy.
    pub copy: Link,
    array: Array,
    layout: Result<Option<Layout>, StorageError>,
}

impl Volume {
    /// Looks for a volume on each chip in `specs`, which must not be empty. A volume whose journal or layout
    /// confirms the chip is preferred.
    pub fn find(array: &Array, specs: &[Spec], sectors: Option<&Range<u8>>) -> Result<Self> {
        let mut best = None;
        for &spec in specs {
            match Self::find_on(array, spec, sectors) {
                Ok(volume) if volume.is_certain() => return Ok(volume),
                result if best.is_none() || result.is_err() => best = Some(result),
                _ => {}
            }
        }
        best.context("it is not the size of a chip")?
    }

    fn find_on(array: &Array, spec: Spec, sectors: Option<&Range<u8>>) -> Result<Self> {
        let copy = array.copy(spec)?;
        let open = |sectors| Self::open(array, &copy, spec, sectors);
        if let Some(sectors) = sectors {
            spec.check_sectors(sectors)?;
            return Ok(open(sectors.clone())?);
        }
        let all = spec.all_sectors();
        let whole = match open(all.clone()) {
            Err(Error::WrongSectors { start, end }) => return Ok(open(start..end)?),
            Ok(volume) if volume.is_certain() => return Ok(volume),
            other => other,
        };
        // With no journal to name the sectors, look for regions that fill some range exactly.
        for start in all.clone() {
            let mut starts_a_region = false;
            for block in (spec.bytes_of(&(start..all.end)).start..).step_by(spec.block_size()).take(2) {
                let bytes = array.read(block..block + marks::RING_HEADER, Trust::Confirmed)?;
                starts_a_region |= marks::is_superblock(&bytes) || marks::is_ring_header(&bytes);
            }
            let mut ranges = (start + 1..=all.end).filter(|_| starts_a_region).map(|end| start..end);
            if let Some(volume) = ranges.find_map(|sectors| open(sectors).ok().filter(Self::is_certain)) {
                return Ok(volume);
            }
        }
        Ok(whole?)
    }

    fn open(array: &Array, copy: &Link, spec: Spec, sectors: Range<u8>) -> Result<Self, Error<LinkError>> {
        let mut flash = Flash::with_config(copy.clone(), Any, Config::new().sectors(sectors.clone()));
        if flash.job()?[0] != 0 {
            return Self::open_after_job(array, spec, sectors);
        }
        let (health, blocks) = (flash.health()?, flash.blocks()?.collect());
        let data_blocks = flash.capacity() / spec.block_size();
        // An index of one key is enough, because this check opens no store. It runs for many ranges of
        // sectors.
        let layout = match dataflash_storage::Storage::<_, _, 1>::new(flash, Layout::new()).stored_layout() {
            Err(StorageError::Flash(error)) => return Err(error),
            layout => layout,
        };
        Ok(Self {
            spec,
            sectors,
            data_blocks,
            health,
            blocks,
            copy: copy.clone(),
            array: array.clone(),
            layout,
        })
    }

    /// Shows the volume as it will be when firmware has finished its format or its resize.
    fn open_after_job(array: &Array, spec: Spec, sectors: Range<u8>) -> Result<Self, Error<LinkError>> {
        let failed = |error: anyhow::Error| Error::Bus(LinkError::other(format!("{error:#}")));
        let copy = Link::in_memory(
            spec.simulate(Some(&array.whole(Trust::Confirmed).map_err(failed)?)).map_err(failed)?,
        );
        let mut flash = Flash::with_config(copy.clone(), Any, Config::new().sectors(sectors.clone()));
        let limit = flash.health()?.recorded_limit;
        finish_job(flash_at_limit(&copy, spec, &sectors, limit)).map_err(failed)?;
        // A command can open the volume several times, but the user needs the note only once.
        static NOTE: std::sync::Once = std::sync::Once::new();
        NOTE.call_once(|| text::remark(
            "note",
            "a format or a resize was interrupted; this is the volume as it will be when that is finished",
        ));
        Self::open(&copy.read_array().map_err(failed)?.into(), &copy, spec, sectors)
    }

    /// The first `len` bytes of a logical block, as it was found.
    pub fn read_block(&self, block: usize, len: usize, trust: Trust) -> Result<Vec<u8>> {
        let start = self.blocks[block].block.0 as usize * self.spec.block_size();
        self.array.read(start..start + len, trust)
    }

    /// Logical blocks, as they were found.
    pub fn read(&self, blocks: Range<usize>, trust: Trust) -> Result<Vec<u8>> {
        let size = self.spec.block_size();
        let progress = text::progress("Reading", blocks.len() * size);
        let blocks =
            blocks.map(|block| self.read_block(block, size, trust)).inspect(|_| progress.inc(size as u64));
        Ok(blocks.collect::<Result<Vec<_>>>()?.concat())
    }

    /// Reads the bytes after the data blocks. On a volume with no journal, they are reserved for the spares
    /// and the journal.
    pub fn read_reserved(&self) -> Result<Vec<u8>> {
        let all = self.spec.bytes_of(&self.sectors);
        self.array.read(all.start + self.data_blocks * self.spec.block_size()..all.end, Trust::Once)
    }

    pub fn logical(&self) -> Result<Vec<u8>> {
        self.read(0..self.data_blocks, Trust::Once)
    }

    pub fn is_blank(&self, region: Region) -> Result<bool> {
        self.are_blank(self.region(region))
    }

    pub fn are_blank(&self, blocks: Range<usize>) -> Result<bool> {
        for block in blocks {
            let read =
                |len| self.read_block(block, len, Trust::Confirmed).map(|bytes| marks::is_blank(&bytes));
            if !(read(marks::RING_HEADER)? && read(self.spec.block_size())?) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Whether the volume has the mark that an interrupted `flash` leaves when it writes through the journal.
    pub fn is_unfinished(&self) -> Result<bool> {
        Ok(!self.marked_blocks()?.is_empty())
    }

    pub fn marked_blocks(&self) -> Result<Vec<usize>> {
        let mut marked = Vec::new();
        for block in [0, 1, self.data_blocks - 1] {
            if self.read_block(block, marks::RING_HEADER, Trust::Confirmed)? == marks::unfinished_header() {
                marked.push(block);
            }
        }
        Ok(marked)
    }

    /// The empty regions that the mark of an interrupted `flash` names, or `None` if there is no mark.
    pub fn vacant(&self) -> Result<Option<Vacant>> {
        let Some(&block) = self.marked_blocks()?.first() else { return Ok(None) };
        let mark = self.read_block(block, marks::RING_HEADER + 1, Trust::Confirmed)?;
        Ok(Some(Vacant(mark[marks::RING_HEADER])))
    }

    /// Another copy of the chip as it was found.
    pub fn fresh_copy(&self) -> Result<Link> {
        self.array.copy(self.spec)
    }

    /// The number of data blocks that a volume on these sectors has.
    pub fn data_blocks_on(blank_chip: &Link, sectors: Range<u8>) -> Result<usize> {
        let mut flash = Flash::with_config(blank_chip.clone(), Any, Config::new().sectors(sectors));
        flash.mount()?;
        Ok(flash.capacity() / flash.block_size() as usize)
    }

    /// Whether a journal or a layout confirms the geometry and the sectors.
    pub fn is_certain(&self) -> bool {
        self.has_journal() || matches!(self.layout, Ok(Some(_)))
    }

    /// Whether firmware would refuse it as an image for the chip's other page mode.
    pub fn is_of_other_page_mode(&self) -> bool {
        let Ok(Some(layout)) = self.layout() else { return false };
        // Every call checks the page mode, and `next_sequence` is the call that reads least.
        let opened =
            dataflash_storage::Storage::<_, _, 1>::new(self.flash(&self.copy), layout).log().next_sequence();
        matches!(opened, Err(StorageError::Flash(Error::WrongPageSize { .. })))
    }

    pub fn is_live(&self) -> bool {
        matches!(self.array, Array::Live(_))
    }

    pub fn has_journal(&self) -> bool {
        self.health.recorded_limit.is_some()
    }

    /// The volume's layout, or `None` if nothing on the volume describes one.
    pub fn layout(&self) -> Result<Option<Layout>> {
        self.layout.as_ref().copied().map_err(|error| match error {
            StorageError::LayoutMismatch if self.is_unfinished().is_ok_and(|marked| marked) => {
                anyhow!(UNFINISHED)
            }
            StorageError::LayoutMismatch => anyhow!("the regions that it describes do not fill the volume"),
            other => anyhow!("{other}"),
        })
    }

    /// The logical blocks of a region. The range is empty if the volume lacks the region.
    pub fn region(&self, region: Region) -> Range<usize> {
        let total = self.data_blocks as u32;
        let blocks = self.layout().ok().flatten().and_then(|layout| layout.blocks(region, total));
        blocks.map_or(0..0, |blocks| blocks.start as usize..blocks.end as usize)
    }

    /// The blocks of each region, even if an unfinished `flash` hides the layout.
    pub fn region_sizes(&self) -> Result<Option<[usize; 3]>> {
        if !self.is_unfinished()? {
            return Ok(self.layout()?.map(|_| REGIONS.map(|region| self.region(region).len())));
        }
        for block in (0..self.data_blocks).rev() {
            let sizes = marks::region_sizes(&self.read_block(block, marks::RING_HEADER, Trust::Confirmed)?);
            if sizes.is_some_and(|sizes| sizes.iter().sum::<usize>() == self.data_blocks) {
                return Ok(sizes);
            }
        }
        Ok(None)
    }

    /// Returns a copy without the marks of an interrupted `flash`, so that the store and the log can be
    /// opened.
    pub fn without_marks(&self) -> Result<Self> {
        let (copy, size) = (self.fresh_copy()?, self.spec.block_size());
        for block in self.marked_blocks()? {
            self.flash(&copy).erase((block * size) as u32, ((block + 1) * size) as u32)?;
        }
        Ok(Self::open(&self.array, &copy, self.spec, self.sectors.clone())?)
    }

    /// The driver for this volume, at the rewrite limit that the firmware kept.
    pub fn flash(&self, link: &Link) -> Flash {
        flash_at_limit(link, self.spec, &self.sectors, self.health.recorded_limit)
    }

    /// The driver for writing to this volume. An interrupted format or resize is finished first.
    pub fn flash_to_write(&self, link: &Link) -> Result<Flash> {
        finish_job(self.flash(link))
    }

    pub fn storage(&self, link: &Link) -> Result<Box<Storage>> {
        let layout = self.layout()?.context("it holds no regions")?;
        Ok(Box::new(Storage::new(self.flash_to_write(link)?, layout)))
    }
}

fn flash_at_limit(link: &Link, spec: Spec, sectors: &Range<u8>, limit: Option<u32>) -> Flash {
    let mut config = Config::new().sectors(sectors.clone());
    if let Some(limit) = limit {
        config = config.part(spec.part).rewrite_limit(limit.min(spec.part.rewrite_limit()));
    }
    Flash::with_config(link.clone(), Any, config)
}

fn finish_job(flash: Flash) -> Result<Flash> {
    let mut storage = Box::new(Storage::new(flash, Layout::new()));
    host_tool::finish_job(&mut storage)
        .context("a format or a resize was interrupted, and cannot be finished")?;
    Ok(storage.release())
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

/// Whether `error` is a failure of the link, and so says nothing about the chip's content.
pub fn is_link_failure(error: &anyhow::Error) -> bool {
    error.is::<std::io::Error>()
        || matches!(error.downcast_ref::<Error<LinkError>>(), Some(Error::Bus(_) | Error::NoChip))
}

/// What the mark of an interrupted `flash` says, on a chip that has no journal.
pub struct Unfinished {
    /// The sectors that `flash` was writing.
    pub sectors: Range<u8>,
    pub vacant: Vacant,
}

pub fn unfinished(array: &Array, spec: Spec) -> Result<Option<Unfinished>> {
    for last in spec.all_sectors().rev() {
        let page = spec.bytes_of(&(0..last + 1)).end - spec.page_size;
        let start = array.read(page..page + marks::UNFINISHED_PAGE.len() + 2, Trust::Confirmed)?;
        if let Some(&[first, vacant]) = start.strip_prefix(marks::UNFINISHED_PAGE) {
            return Ok(Some(Unfinished { sectors: first..last + 1, vacant: Vacant(vacant) }));
        }
    }
    Ok(None)
}

/// Makes a plain image in `raw`: each logical block goes to the physical block of the same number, and the
/// spares and the journal are blank.
pub fn lay_plain(raw: &mut [u8], spec: Spec, sectors: &Range<u8>, logical: &[u8]) {
    let (data, rest) = raw[spec.bytes_of(sectors)].split_at_mut(logical.len());
    data.copy_from_slice(logical);
    rest.fill(marks::ERASED);
}
