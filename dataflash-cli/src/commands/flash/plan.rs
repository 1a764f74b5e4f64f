//! What `flash` is to write and to leave alone, and doing that.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use dataflash_storage::Region;

use super::files::Files;
use super::{Args, keep};
use crate::commands::keys;
use crate::host::text;
use crate::image::marks::Vacant;
use crate::image::program::{self, Content};
use crate::image::source::Source;
use crate::image::volume::{self, Storage, Volume};
use crate::image::{builder, marks, records, spares};
use crate::link::Link;
use crate::link::array::Array;
use crate::link::mirror::Trust;
use crate::link::spec::Spec;
use crate::values::parse;
use crate::values::setting::Setting;

/// Without a journal nothing counts what a write does to the blocks beside it. So in each sector that
/// is written, so many others are rewritten too, which keeps their mean age near 600 operations.
const REFRESHED: usize = 4;

pub struct Plan<'a> {
    args: &'a Args,
    target: &'a Source,
    image: &'a Volume,
    old: Option<&'a Volume>,
    /// The image as a plain one, with the unit's keys unless the store is kept.
    raw: Vec<u8>,
    /// The keys that are to be set in a store that is kept.
    settings: &'a [Setting],
    pub kept: Vec<Region>,
    vacant: Vacant,
    pub files: Files,
    pub uses_journal: bool,
    /// What is already right is not written.
    pub skips: bool,
}

impl<'a> Plan<'a> {
    /// Refuses what cannot be done, with nothing written.
    pub fn new(
        args: &'a Args,
        target: &'a Source,
        mut raw: Vec<u8>,
        image: &'a Volume,
        old: Option<&'a Volume>,
        mut settings: &'a [Setting],
    ) -> Result<Self> {
        let wanted = keep::wanted_regions(&args.keep, &target.array, image, old)?;
        let known = keep::kept_regions(&wanted, image, old).with_context(|| target.name.clone())?;
        let (is_known, kept) = (known.is_some(), known.unwrap_or_default());
        let mut logical = image.logical()?;
        let files = if kept.contains(&Region::Files) {
            Files::default()
        } else {
            Files::merge(&args.keep_file, old, image, &mut logical).with_context(|| target.name.clone())?
        };
        let keeps_any = !kept.is_empty() || !files.shelter.is_empty();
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
        let vacant: Vec<_> = args.keep.iter().copied().filter(|region| !kept.contains(region)).collect();
        for &region in &vacant {
            text::remark("note", format!("the chip has no {} to keep", parse::region_name(region)));
        }
        old.map(|old| keep::announce(old, &new, &kept)).transpose()?;
        files.announce();

        let uses_journal = old.is_some_and(|old| old.has_journal() && !args.erase_journal) || keeps_any;
        // What an interrupted write left may be torn, and read right only now.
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

    /// Writes and verifies.
    pub fn carry_out(&self) -> Result<Outcome> {
        let (spec, name) = (self.image.spec, &self.target.name);
        let before = self.read_before()?;
        let (raw_blocks, logical_blocks) = (self.raw_blocks(&before), self.logical_blocks(&before));
        let count = raw_blocks.len() + logical_blocks.len();
        let journaled = self.old.filter(|old| self.uses_journal && old.has_journal());
        let mut unerased = 0;
        if count > 0
            || !self.settings.is_empty()
            || journaled.map(spares::hold_bytes).transpose()? == Some(true)
        {
            self.check_protection(&raw_blocks)?;
            self.target.write(spec, |link| {
                let written = self.write(link, &before, &raw_blocks, &logical_blocks);
                unerased =
                    written.with_context(|| format!("{name}: the write did not finish; run it again"))?;
                let verified =
                    self.verify(link, &before).with_context(|| format!("{name}: cannot verify"))?;
                ensure!(verified, "{name}: verification failed; check the wiring, or lower --spi-hz");
                self.set_keys(link).with_context(|| format!("{name}: the keys are not all set; run it again"))
            })?;
        }
        let is_left_out = |span: Range<usize>| {
            !marks::is_blank(&self.raw[span.clone()]) && self.raw[span.clone()] != before.raw[span]
        };
        if !self.args.whole_chip && self.outside().into_iter().any(is_left_out) {
            let sectors = &self.image.sectors;
            text::remark(
                "note",
                format!("the image has other data outside sectors {sectors:?}; --whole-chip writes that too"),
            );
        }
        Ok(Outcome { written: count, unerased })
    }

    /// Meeting a protected sector halfway would leave the volume unreadable.
    fn check_protection(&self, raw_blocks: &BTreeSet<usize>) -> Result<()> {
        let Array::Live(mirror) = &self.target.array else { return Ok(()) };
        let per_sector = mirror.spec.sector_size() / mirror.spec.block_size();
        let mut guarded = mirror.guarded_sectors()?;
        guarded.retain(|sector| {
            self.uses_journal && self.image.sectors.contains(sector)
                || raw_blocks.iter().any(|block| block / per_sector == usize::from(*sector))
        });
        ensure!(
            guarded.is_empty(),
            "{0}: sectors {guarded:?} are protected or locked down, so nothing was written; see `dataflash config {0} --unprotect`",
            self.target.name
        );
        Ok(())
    }

    fn outside(&self) -> [Range<usize>; 2] {
        let inside = self.image.spec.bytes_of(&self.image.sectors);
        [0..inside.start, inside.end..self.raw.len()]
    }

    fn logical(&self) -> &[u8] {
        let spec = self.image.spec;
        &self.raw[spec.bytes_of(&self.image.sectors)][bytes(spec, 0..self.image.data_blocks)]
    }

    fn keeps(&self, block: usize) -> bool {
        self.kept.iter().any(|&region| self.image.region(region).contains(&block))
    }

    /// Reads what must stay, and what may be right already.
    fn read_before(&self) -> Result<Before> {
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
    fn raw_blocks(&self, before: &Before) -> BTreeSet<usize> {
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
                // Such a sector keeps the rule by being rewritten whole.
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
    fn logical_blocks(&self, before: &Before) -> BTreeSet<usize> {
        let span = |block: usize| bytes(self.image.spec, block..block + 1);
        let is_due =
            |&block: &usize| !self.skips || self.logical()[span(block)] != before.logical[span(block)];
        (0..self.image.data_blocks)
            .filter(|&block| self.uses_journal && !self.keeps(block))
            .filter(is_due)
            .collect()
    }

    /// Returns the failed blocks that still hold old bytes.
    fn write(
        &self,
        link: &Link,
        before: &Before,
        raw: &BTreeSet<usize>,
        logical: &BTreeSet<usize>,
    ) -> Result<u32> {
        let (spec, sectors) = (self.image.spec, &self.image.sectors);
        let Some(old) = self.old.filter(|_| self.uses_journal) else {
            let other = self.old.map(|old| old.sectors.clone()).filter(|other| other.end != sectors.end);
            // With --whole-chip, a mark says that all before it is being written.
            let own = if self.args.whole_chip { 0..sectors.end } else { sectors.clone() };
            let marked: Vec<_> = other.into_iter().chain([own]).collect();
            return program::raw(link, spec, &self.raw, raw, &marked, self.vacant).map(|()| 0);
        };
        program::raw(link, spec, &self.raw, raw, &[], self.vacant)?;
        let flash = &mut old.flash_to_write(link)?;
        if !logical.is_empty() {
            let content = |volume: &Volume, bytes| Content {
                bytes,
                only_files: volume.region(Region::Files).len() == volume.data_blocks,
            };
            let contents = [content(old, &before.logical), content(self.image, self.logical())];
            let Files { to_shelter, shelter, .. } = &self.files;
            to_shelter.iter().try_for_each(|(block, bytes)| program::write_block(flash, *block, bytes))?;
            let others = logical.iter().copied().filter(|block| !shelter.contains(block)).collect();
            program::through_journal(flash, contents, &others, &|block| self.keeps(block), self.vacant)?;
            shelter.iter().try_for_each(|&block| program::write_block(flash, block, &[]))?;
        }
        spares::purge(flash)
    }

    /// Reads the whole chip, since a bit that flips in an address can harm any block.
    fn verify(&self, link: &Link, before: &Before) -> Result<bool> {
        let found = match &self.target.array {
            Array::Live(mirror) => {
                mirror.forget();
                self.target.array.clone()
            }
            Array::Bytes(_) => link.read_array()?.into(),
        };
        let spec = self.image.spec;
        let holds = |span: Range<usize>, expected: &[u8]| {
            anyhow::Ok(
                found.read(span.clone(), Trust::Once)? == expected
                    || found.read(span, Trust::Confirmed)? == expected,
            )
        };
        found.whole(Trust::Once)?;
        let new = self
            .uses_journal
            .then(|| Volume::find(&found, &[spec], Some(&self.image.sectors)))
            .transpose()?;
        let (inside, mut verified) = (spec.bytes_of(&self.image.sectors), true);
        for span in (0..self.raw.len() / spec.block_size()).map(|block| bytes(spec, block..block + 1)) {
            verified &= match inside.contains(&span.start) {
                true if self.uses_journal => true,
                false if !self.args.whole_chip => holds(span.clone(), &before.raw[span])?,
                _ => holds(span.clone(), &self.raw[span])?,
            };
        }
        for (block, health) in new.iter().flat_map(|new| new.blocks[..new.data_blocks].iter().enumerate()) {
            let (expected, place) =
                (if self.keeps(block) { &before.logical } else { self.logical() }, health.block.0 as usize);
            verified &= holds(bytes(spec, place..place + 1), &expected[bytes(spec, block..block + 1)])?;
        }
        Ok(verified)
    }

    fn set_keys(&self, link: &Link) -> Result<()> {
        match self.old.filter(|_| !self.settings.is_empty()) {
            Some(old) => records::store(&mut *open_store(old, link, self.image)?, self.settings).map(drop),
            None => Ok(()),
        }
    }
}

pub struct Outcome {
    /// The blocks that had to be written.
    pub written: usize,
    /// The failed blocks that still hold old bytes.
    pub unerased: u32,
}

/// What the chip held, as far as that matters.
struct Before {
    raw: Vec<u8>,
    logical: Vec<u8>,
}

fn bytes(spec: Spec, blocks: Range<usize>) -> Range<usize> {
    blocks.start * spec.block_size()..blocks.end * spec.block_size()
}

/// The chip's volume, opened with the image's layout.
fn open_store(old: &Volume, link: &Link, image: &Volume) -> Result<Box<Storage>> {
    Ok(Box::new(Storage::new(old.flash_to_write(link)?, image.layout()?.unwrap_or_default())))
}
