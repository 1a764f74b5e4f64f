//! The unit's own files: which of them `flash` keeps, and its warnings about the others.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Context, Result, bail, ensure};
use dataflash_storage::Region;

use crate::host::text::{self, count};
use crate::image::entry::{self, Entry};
use crate::image::littlefs::{self, Filesystem, Item, Scope};
use crate::image::volume::Volume;
use crate::image::{marks, shelter};
use crate::link::mirror::Trust;

#[derive(Default)]
pub struct Files {
    pub kept: Vec<String>,
    /// The files that the image lacks.
    pub deleted: Vec<String>,
    /// The files that have another content in the image.
    pub changed: Vec<String>,
    /// The blocks to write first, in this order, so that the kept files survive a power cut. A block with no
    /// bytes is only erased.
    pub to_shelter: Vec<(usize, Vec<u8>)>,
    /// The blocks that hold the temporary copy of the kept files until everything else is written.
    pub shelter: Vec<usize>,
}

impl Files {
    /// Puts the chip's files at the `wanted` paths into the image's `logical` bytes. `has_begun` says that an
    /// interrupted `flash` was replacing the chip's files.
    pub fn merge(
        wanted: &[String],
        old: Option<&Volume>,
        has_begun: bool,
        image: &Volume,
        logical: &mut [u8],
    ) -> Result<Self> {
        let (theirs, sheltered) =
            old.map(|old| read(old, !wanted.is_empty())).transpose()?.unwrap_or_default();
        ensure!(
            wanted.is_empty() || !has_begun || sheltered.is_some(),
            "no file can be kept, as an interrupted `flash` had begun to replace the files; `dump` the chip, and leave \
             out --keep-file"
        );
        if let (Some(flaw), false) = (theirs.flaws.first(), wanted.is_empty()) {
            bail!("no file can be kept, as {flaw}; `dataflash extract` saves what can be read");
        }
        for flaw in theirs.flaws.iter().take(1) {
            text::remark("warning", format!("this may delete files that cannot be named, as {flaw}"));
        }
        let region = &mut logical[..image.region(Region::Files).len() * image.spec.block_size()];
        let page_size = image.spec.page_size;
        let ours = if marks::is_blank(region) {
            Filesystem::default()
        } else {
            littlefs::read_region(region, page_size)
        };

        let kept = choose(wanted, &theirs)?;
        let mut merged: BTreeMap<_, _> = ours.entries.iter().map(|entry| (&entry.path, entry)).collect();
        for &entry in &kept {
            let is_same_kind = |other: &Entry| other.content.is_some() == entry.content.is_some();
            ensure!(
                merged.insert(&entry.path, entry).is_none_or(is_same_kind),
                "{} cannot be kept, as it is a file on one side and a folder on the other",
                entry.path
            );
        }
        let mut files = Self::default();
        for file in theirs.files() {
            match merged.get(&file.path) {
                _ if wanted.iter().any(|top| entry::is_within(&file.path, top)) => &mut files.kept,
                Some(new) if new.content == file.content => continue,
                Some(_) => &mut files.changed,
                None => &mut files.deleted,
            }
            .push(file.path.clone());
        }
        if let Some(old) = old.filter(|old| old.has_journal() && sheltered.is_none()) {
            // An old copy from an earlier run is erased. After a power cut, it would be taken for the chip's
            // files.
            let stale = shelter::blocks(old)?.into_iter().filter(|&block| is_unused(old, &theirs, block));
            files.to_shelter = stale.map(|block| (block, Vec::new())).collect();
        }
        let Some(old) = old.filter(|_| !kept.is_empty()) else { return Ok(files) };
        ensure!(old.sectors == image.sectors, "files cannot be kept while the volume moves to other sectors");
        ensure!(ours.problems().is_empty(), "files cannot be added to a damaged image");
        let (items, blocks) =
            (Item::all(merged.into_values(), &ours.root_attributes)?, image.region(Region::Files).len());
        let written = (blocks > 0).then(|| littlefs::write(&items, blocks, page_size)).flatten();
        region.copy_from_slice(&written.context("the files to keep do not fit beside the image's")?);

        let used = littlefs::read_region(region, page_size).used_blocks;
        // The last block is not free, because it gets the mark of an unfinished `flash`.
        let free =
            (0..blocks.min(old.data_blocks - 1)).filter(|&block| !used.contains(&(block as u32))).collect();
        match sheltered {
            Some(blocks) => files.reuse_shelter(blocks, &free)?,
            None => files.make_shelter(&kept, old, &theirs, &free)?,
        }
        Ok(files)
    }

    fn reuse_shelter(&mut self, blocks: Vec<usize>, free: &HashSet<usize>) -> Result<()> {
        ensure!(
            blocks.iter().all(|block| free.contains(block)),
            "an interrupted `flash` has put the kept files where this image needs room; finish it first, with the same \
             image and options"
        );
        self.shelter = blocks;
        Ok(())
    }

    fn make_shelter(
        &mut self,
        kept: &[&Entry],
        old: &Volume,
        theirs: &Filesystem,
        free: &HashSet<usize>,
    ) -> Result<()> {
        let pieces = shelter::encode(kept, old.spec.block_size())?;
        self.shelter = (0..old.data_blocks)
            .filter(|block| free.contains(block) && is_unused(old, theirs, *block))
            .take(pieces.len())
            .collect();
        ensure!(
            self.shelter.len() == pieces.len(),
            "to outlive a cut, the kept files need {} that neither the chip's files nor the image's use, and there are {}; \
             remove some files from the chip first",
            count(pieces.len(), "block"),
            self.shelter.len()
        );
        self.to_shelter.extend(self.shelter.iter().copied().zip(pieces));
        Ok(())
    }

    pub fn announce(&self) {
        for (kind, verb, paths) in [("warning", "deletes", &self.deleted), ("note", "changes", &self.changed)]
        {
            if !paths.is_empty() {
                let (files, paths) = (count(paths.len(), "file"), paths.join(", "));
                text::remark(
                    kind,
                    format!("this {verb} the chip's {files} ({paths}); --keep-file PATH would keep one"),
                );
            }
        }
    }
}

fn is_unused(old: &Volume, theirs: &Filesystem, block: usize) -> bool {
    old.region(Region::Files).contains(&block) && !theirs.used_blocks.contains(&(block as u32))
}

/// Reads the chip's files. After an interrupted `flash`, they come from its temporary copy, and the blocks of
/// that copy are returned too.
fn read(old: &Volume, is_keeping: bool) -> Result<(Filesystem, Option<Vec<usize>>)> {
    let mut found = Filesystem::default();
    if old.is_unfinished()? {
        let Some(shelter) = shelter::find(old)? else { return Ok((found, None)) };
        found.entries = shelter.entries;
        return Ok((found, Some(shelter.blocks)));
    }
    if !old.is_blank(Region::Files)? {
        found = littlefs::read_volume(old, old.region(Region::Files).len(), Scope::All)?;
    } else if !matches!(old.layout(), Ok(Some(_))) && holds_data(old, is_keeping)? {
        found.flaws.push("the chip holds data that firmware cannot mount".into());
    }
    Ok((found, None))
}

/// Whether any data block is not blank. Reading a whole chip is slow, so only the start of each block is
/// read, unless a file to keep depends on the answer.
fn holds_data(old: &Volume, is_keeping: bool) -> Result<bool> {
    let len = if is_keeping { old.spec.block_size() } else { marks::RING_HEADER };
    for block in 0..old.data_blocks {
        if !marks::is_blank(&old.read_block(block, len, Trust::Confirmed)?) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The entries within the `wanted` paths, and the folders above them.
fn choose<'a>(wanted: &[String], theirs: &'a Filesystem) -> Result<Vec<&'a Entry>> {
    let (present, absent): (Vec<_>, Vec<_>) =
        wanted.iter().partition(|&top| theirs.entries.iter().any(|entry| entry.path == *top));
    absent.iter().for_each(|path| text::remark("note", format!("the chip has no {path} to keep")));
    let is_wanted = |entry: &&Entry| {
        present.iter().any(|top| entry::is_within(&entry.path, top) || entry::is_within(top, &entry.path))
    };
    let kept: Vec<_> = theirs.entries.iter().filter(is_wanted).collect();
    if let Some((path, damage)) = kept.iter().find_map(|entry| Some((&entry.path, entry.damage()?))) {
        bail!("{path} cannot be kept, as {damage}; `dataflash extract` saves what is left of it");
    }
    Ok(kept)
}
