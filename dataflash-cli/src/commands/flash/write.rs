//! Carrying out the plan of `flash`, and verifying the result.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use dataflash_storage::Region;

use super::files::Files;
use super::plan::{Before, Plan, bytes, open_store};
use crate::host::text;
use crate::image::program::{self, Content};
use crate::image::volume::Volume;
use crate::image::{marks, records, spares};
use crate::link::Link;
use crate::link::array::Array;
use crate::link::mirror::Trust;

pub struct Outcome {
    /// The number of blocks that had to be written.
    pub written: usize,
    /// The number of failed blocks that still hold old bytes.
    pub unerased: u32,
}

impl Plan<'_> {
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

    /// Refuses to start if a sector that must be written is protected. Failing halfway would leave the volume
    /// unreadable.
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

    /// Writes the blocks. Returns the number of failed blocks that still hold old bytes.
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
            // With --whole-chip, the mark also covers the sectors before the volume.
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

    /// Verifies the write. It reads the whole chip, because a flipped bit in an address can harm any block.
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
