//! What `flash` is to write and to leave alone.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Context, Result};
use dataflash_storage::Region;

use super::files::Files;
use super::{Args, keep};
use crate::commands::keys;
use crate::host::text;
use crate::image::marks::Vacant;
use crate::image::source::Source;
use crate::image::volume::{self, Storage, Volume};
use crate::image::{builder, marks, records, spares};
use crate::link::Link;
use crate::link::mirror::Trust;
use crate::link::spec::Spec;
use crate::values::parse;
use crate::values::setting::Setting;

/// How many extra blocks are rewritten in each sector that is written without a journal. Nothing counts the
/// ages of blocks there, and these rewrites keep the mean age near 600 operations.
const REFRESHED: usize = 4;

pub struct Plan<'a> {
    pub args: &'a Args,
    pub target: &'a Source,
    pub image: &'a Volume,
    pub old: Option<&'a Volume>,
    /// The plain image to write. It includes the unit's keys, unless the chip's store is kept.
    pub raw: Vec<u8>,
    /// The keys that are to be set in a store that is kept.
    pub settings: &'a [Setting],
    pub kept: Vec<Region>,
    pub vacant: Vacant,
    pub files: Files,
    pub uses_journal: bool,
    /// Whether blocks that already hold the right bytes are skipped.
    pub skips: bool,
}

impl<'a> Plan<'a> {
    /// Makes the plan. It writes nothing, and fails if the plan cannot be carried out.
    pub fn new(
        args: &'a Args,
        target: &'a Source,
        mut raw: Vec<u8>,
        image: &'a Volume,
        old: Option<&'a Volume>,
        mut settings: &'a [Setting],
    ) -> Result<Self> {
        let interrupted = keep::interrupted(&target.array, image, old)?;
        let was_vacant = |region| interrupted.is_some_and(|vacant| vacant.has(region));
        let wanted: Vec<_> = args.keep.iter().copied().filter(|&region| !was_vacant(region)).collect();
        let known = keep::kept_regions(&wanted, image, old).with_context(|| target.name.clone())?;
        let (is_known, kept) = (known.is_some(), known.unwrap_or_default());
        let mut logical = image.logical()?;
        let files = if kept.contains(&Region::Files) {
            Files::default()
        } else {
            let has_begun = interrupted.is_some() && !was_vacant(Region::Files);
            Files::merge(&args.keep_file, old, has_begun, image, &mut logical)
                .with_context(|| target.name.clone())?
        };
        let keeps_files = kept.contains(&Region::Files) || !files.shelter.is_empty();
        let keeps_any = keeps_files || !kept.is_empty();
        if let Some(old) = old.filter(|_| keeps_any) {
            spares::check_unused(old).with_context(|| format!("{}: nothing can be kept", target.name))?;
        }
        if !settings.is_empty() {
            let owner = old.filter(|_| kept.contains(&Region::Kv));
            let readable = owner.map(Volume::without_marks).transpose()?;
            keys::check_untyped(settings, readable.as_ref(), image)?;
            let mut storage = match &readable {
                Some(old) => open_store(old, &old.copy, image)?,
                None => image.storage(&image.copy)?,
            };
            records::store(&mut storage, settings)?.into_iter().for_each(builder::warn_of_many_keys);
            if owner.is_none() {
                let span = bytes(image.spec, image.region(Region::Kv));
                storage.flash().read(span.start as u32, &mut logical[span])?;
                settings = &[];
            }
        }
        volume::lay_plain(&mut raw, image.spec, &image.sectors, &logical);

        let new = Volume::find(&raw.clone().into(), &[image.spec], Some(&image.sectors))?;
        if !is_known {
            keep::check_nothing_to_keep(&wanted, &target.array, old, &new)
                .with_context(|| target.name.clone())?;
        }
        let mut vacant: Vec<_> = args.keep.iter().copied().filter(|region| !kept.contains(region)).collect();
        for &region in &vacant {
            text::remark("note", format!("the chip has no {} to keep", parse::region_name(region)));
        }
        vacant.extend((!args.keep_file.is_empty() && !keeps_files).then_some(Region::Files));
        old.map(|old| keep::announce(old, &new, &kept)).transpose()?;
        files.announce();

        let uses_journal = old.is_some_and(|old| old.has_journal() && !args.erase_journal) || keeps_any;
        // After an interrupted write, no block is skipped. A torn block may read correctly now and wrongly
        // later.
        let skips = match old {
            Some(old) if old.is_certain() && old.sectors == image.sectors => {
                !(args.rewrite_all || args.erase_journal || old.is_unfinished()?)
            }
            _ => false,
        };
        Ok(Self {
            args,
            target,
            image,
            old,
            raw,
            settings,
            kept,
            vacant: Vacant::of(&vacant),
            files,
            uses_journal,
            skips,
        })
    }

    pub fn outside(&self) -> [Range<usize>; 2] {
        let inside = self.image.spec.bytes_of(&self.image.sectors);
        [0..inside.start, inside.end..self.raw.len()]
    }

    pub fn logical(&self) -> &[u8] {
        let spec = self.image.spec;
        &self.raw[spec.bytes_of(&self.image.sectors)][bytes(spec, 0..self.image.data_blocks)]
    }

    pub fn keeps(&self, block: usize) -> bool {
        self.kept.iter().any(|&region| self.image.region(region).contains(&block))
    }

    /// Reads the bytes that must be kept, and the blocks that may not need a write.
    pub fn read_before(&self) -> Result<Before> {
        let (array, spec) = (&self.target.array, self.image.spec);
        let mut raw =
            if self.skips { array.whole(Trust::Once)?.to_vec() } else { vec![marks::ERASED; self.raw.len()] };
        for span in self.outside() {
            let trust = if self.args.whole_chip { Trust::Once } else { Trust::Confirmed };
            raw[span.clone()].copy_from_slice(&array.read(span, trust)?);
        }
        let mut logical = Vec::new();
        if let Some(old) = self.old.filter(|_| self.uses_journal) {
            for block in 0..old.data_blocks {
                logical.extend(match block {
                    _ if self.keeps(block) => old.read_block(block, spec.block_size(), Trust::Confirmed)?,
                    _ if self.skips || block < 2 => old.read_block(block, spec.block_size(), Trust::Once)?,
                    _ => vec![marks::ERASED; spec.block_size()],
                });
            }
        }
        Ok(Before { raw, logical })
    }

    /// The blocks to write at fixed addresses.
    pub fn raw_blocks(&self, before: &Before) -> BTreeSet<usize> {
        let (spec, inside) = (self.image.spec, &self.image.sectors);
        let differs = |block: &usize| {
            self.raw[bytes(spec, *block..block + 1)] != before.raw[bytes(spec, *block..block + 1)]
        };
        let per_sector = spec.sector_size() / spec.block_size();
        let mut blocks = BTreeSet::new();
        for sector in spec.all_sectors() {
            let all = usize::from(sector) * per_sector..(usize::from(sector) + 1) * per_sector;
            let differing: Vec<_> = all.clone().filter(differs).collect();
            match inside.contains(&sector) {
                true if self.uses_journal => {}
                false if !self.args.whole_chip => {}
                _ if !self.skips => blocks.extend(all),
                _ if differing.is_empty() => {}
                // A sector outside the volume is rewritten as a whole, so that none of its pages passes the
                // rewrite limit.
                false => blocks.extend(all),
                true => blocks.extend(differing.into_iter().chain(fastrand::choose_multiple(all, REFRESHED))),
            }
        }
        if !self.uses_journal && !blocks.is_empty() {
            blocks.insert(usize::from(inside.end) * per_sector - 1);
        }
        blocks
    }

    /// The blocks to write through the journal.
    pub fn logical_blocks(&self, before: &Before) -> BTreeSet<usize> {
        let span = |block: usize| bytes(self.image.spec, block..block + 1);
        let is_due =
            |&block: &usize| !self.skips || self.logical()[span(block)] != before.logical[span(block)];
        (0..self.image.data_blocks)
            .filter(|&block| self.uses_journal && !self.keeps(block))
            .filter(is_due)
            .collect()
    }
}

/// The bytes that the chip held before the write. Only the parts that the plan needs have been read.
pub struct Before {
    pub raw: Vec<u8>,
    pub logical: Vec<u8>,
}

pub fn bytes(spec: Spec, blocks: Range<usize>) -> Range<usize> {
    blocks.start * spec.block_size()..blocks.end * spec.block_size()
}

/// The chip's volume, opened with the image's layout.
pub fn open_store(old: &Volume, link: &Link, image: &Volume) -> Result<Box<Storage>> {
    Ok(Box::new(Storage::new(old.flash_to_write(link)?, image.layout()?.unwrap_or_default())))
}
