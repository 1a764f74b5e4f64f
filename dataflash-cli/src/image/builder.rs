//! Making a plain image. The store and the log are written by the code that firmware runs.

use std::collections::HashMap;
use std::ops::Range;
use std::path::Path;

use anyhow::{Result, anyhow, bail, ensure};
use dataflash_core::Config;
use dataflash_core::geometry::Any;
use dataflash_storage::{Layout, Region, WhenFull};

use crate::host::text::count;
use crate::host::{file, text};
use crate::image::littlefs::Item;
use crate::image::volume::{self, Flash, Storage, StorageError, Volume};
use crate::image::{littlefs, marks, unpack};
use crate::link::Link;
use crate::link::mirror::Trust;
use crate::link::spec::Spec;
use crate::values::WrongCall;

/// The default of `Storage`'s `KEYS` parameter.
const FIRMWARE_KEYS: usize = 64;
/// The bytes that an entry's tags, struct and metadata take in its folder.
const ENTRY_OVERHEAD: u64 = 28;

/// Paths and, for files, lengths.
pub type Listing<'a> = [(&'a str, Option<u64>)];

pub struct Builder {
    pub storage: Box<Storage>,
    spec: Spec,
    sectors: Range<u8>,
    blocks: RegionBlocks,
    /// The bytes of the file region.
    files: Vec<u8>,
}

#[derive(Clone, Copy)]
struct RegionBlocks {
    files: usize,
    kv: usize,
    log: usize,
}

impl Builder {
    pub fn new(spec: Spec, sectors: Range<u8>, kv: usize, log: usize) -> Result<Self> {
        spec.check_sectors(&sectors)?;
        let link = Link::in_memory(spec.simulate(None)?);
        let mut flash = Flash::with_config(link, Any, Config::new().part(spec.part).sectors(sectors.clone()));
        flash.mount()?;
        let total = flash.capacity() / spec.block_size();
        let clamp = |blocks| u16::try_from(blocks).unwrap_or(u16::MAX);
        let layout = Layout::new().kv_blocks(clamp(kv)).log_blocks(clamp(log), WhenFull::Refuse);
        let mut storage = Box::new(Storage::new(flash, layout));
        match storage.mount() {
            Err(error @ StorageError::BadLayout { .. }) => bail!(WrongCall(error.to_string())),
            result => result?,
        }
        Ok(Self {
            storage,
            spec,
            sectors,
            blocks: RegionBlocks { files: total - kv - log, kv, log },
            files: Vec::new(),
        })
    }

    /// Refuses to write an image over a provisioning file, or over a dump in any form.
    pub fn check_output(image: &Path, csv: Option<&Path>) -> Result<()> {
        let is_sheet =
            image.exists() && image.extension().is_some_and(|text| text.eq_ignore_ascii_case("csv"));
        if is_sheet || csv.is_some_and(|csv| file::is_same(csv, image)) {
            bail!(WrongCall(format!(
                "the image would overwrite {0}; did you mean `dataflash create DIR chip.img --kv {0}`, or \
                 `dataflash kv import chip.img {0}`?",
                image.display()
            )));
        }
        // A dump may be the only copy of a unit's data. A file that cannot be unpacked is protected too,
        // because it may be a damaged dump that can still be rescued.
        let is_dump = |old: Vec<u8>| match Spec::fitting(old.len(), None)[..] {
            [] if unpack::is_archive(&old) => true,
            [] => unpack::unpack(old, None).ok().is_none_or(|(raw, _)| marks::shows_a_journal(&raw)),
            _ => marks::shows_a_journal(&old),
        };
        ensure!(
            !(image.is_file() && file::read(image).is_ok_and(is_dump)),
            "{} is a dump of a used chip, or an archive that may hold one; remove it or choose another name",
            image.display()
        );
        Ok(())
    }

    /// Refuses files that cannot fit, before their content is read.
    pub fn check_room(&self, listing: &Listing<'_>) -> Result<()> {
        let (least, _) = self.needs(listing);
        if !listing.is_empty() && least > self.blocks.files as u64 {
            Err(self.overflow(listing))
        } else {
            Ok(())
        }
    }

    /// Returns the smallest number of blocks that a listing could take, and the likely number.
    fn needs(&self, listing: &Listing<'_>) -> (u64, u64) {
        let (mut data, mut folders) = (0, HashMap::from([("", 0)]));
        for &(path, len) in listing {
            let (folder, name) = path.rsplit_once('/').unwrap_or_default();
            let mut bytes = ENTRY_OVERHEAD + name.len() as u64;
            match len {
                None => drop(folders.entry(path).or_default()),
                Some(len) if len <= self.spec.page_size as u64 => bytes += len,
                Some(len) => data += littlefs::blocks_for(len, self.spec.block_size()),
            }
            *folders.entry(folder).or_default() += bytes;
        }
        let pairs =
            folders.values().map(|bytes| bytes.div_ceil(self.spec.block_size() as u64 * 7 / 8).max(1));
        (data + 2 * folders.len() as u64, data + 2 * pairs.sum::<u64>())
    }

    fn overflow(&self, listing: &Listing<'_>) -> anyhow::Error {
        let (have, size) = (self.blocks.files as u64, self.spec.block_size() as u64);
        let need = self.needs(listing).1.max(have + 1);
        anyhow!(
            "the files do not fit, by about {} bytes: they need about {need} blocks of {size} bytes, and the \
             file region has {have}",
            (need - have).saturating_mul(size)
        )
    }

    pub fn set_files(&mut self, items: &[Item<'_>]) -> Result<()> {
        let listing: Vec<_> =
            items.iter().map(|item| (item.path, item.content.map(|bytes| bytes.len() as u64))).collect();
        self.check_room(&listing)?;
        if self.blocks.files > 0 {
            let written = littlefs::write(items, self.blocks.files, self.spec.page_size);
            self.files = written.ok_or_else(|| self.overflow(&listing))?;
        }
        Ok(())
    }

    /// Takes a region block for block from a volume with the same layout.
    pub fn copy(mut self, old: &Volume, region: Region) -> Result<Self> {
        let bytes = old.read(old.region(region), Trust::Confirmed)?;
        if region == Region::Files {
            return Ok(Self { files: bytes, ..self });
        }
        let start = (old.region(region).start * self.spec.block_size()) as u32;
        let mut flash = self.storage.release();
        flash.erase(start, start + bytes.len() as u32)?;
        flash.write(start, &bytes)?;
        self.storage = Box::new(Storage::new(flash, old.layout()?.unwrap_or_default()));
        Ok(self)
    }

    /// Writes the image to `path` and prints a summary. `outside` is a whole chip's array, which supplies the
    /// sectors outside the volume.
    pub fn finish(mut self, path: &Path, outside: Option<&[u8]>) -> Result<()> {
        let (spec, RegionBlocks { files, kv, log }) = (self.spec, self.blocks);
        let mut raw = outside.map_or_else(|| vec![marks::ERASED; spec.capacity()], <[u8]>::to_vec);
        let mut logical = volume::read_logical(self.storage.flash())?;
        logical[..self.files.len()].copy_from_slice(&self.files);
        volume::lay_plain(&mut raw, spec, &self.sectors, &logical);

        let mut lines =
            vec![format!("{}: {spec}, {} bytes, sectors {:?}", path.display(), raw.len(), self.sectors)];
        if files > 0 {
            let found = littlefs::read_region(&self.files, spec.page_size);
            if let Some(problem) = found.problems().first() {
                bail!("the new image does not read back: {problem}");
            }
            lines.push(format!(
                "  files  {files} blocks, {}, {} bytes free",
                count(found.files().count(), "file"),
                found.free_bytes()
            ));
        }
        if kv > 0 {
            let (keys, free) = (self.storage.kv().count()?, self.storage.kv().free_space()?);
            lines.push(format!("  kv     {kv} blocks, {}, {free} bytes free", count(keys, "key")));
            warn_of_many_keys(keys);
        }
        if log > 0 {
            lines.push(format!("  log    {log} blocks"));
        }
        file::replace(path, &raw)?;
        text::lines(lines)
    }
}

pub fn warn_of_many_keys(keys: usize) {
    if keys > FIRMWARE_KEYS {
        text::remark(
            "note",
            format!(
                "firmware opens a store of {keys} keys only if `Storage`'s KEYS is at least that; the default is {FIRMWARE_KEYS}"
            ),
        );
    }
}
