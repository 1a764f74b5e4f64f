//! Replacing a volume so that a cut never leaves a mixture that mounts.
//!
//! Both ways first plant a mark that makes firmware refuse the volume, and remove it last.

use std::ops::Range;

use anyhow::{Context, Result};
use dataflash_core::geometry::Any;
use dataflash_core::{Buffer, Chip, Operation, Page};
use dataflash_storage::Region;

use crate::host::text;
use crate::image::volume::{Flash, Volume};
use crate::image::{littlefs, marks};
use crate::link::Link;
use crate::link::spec::Spec;

/// Writes `span` of `image` at fixed addresses. `ends` are the ends of the volumes to mark, and
/// their marks are removed in that order.
pub fn raw(link: &Link, spec: Spec, image: &[u8], span: Range<usize>, ends: &[usize]) -> Result<()> {
    let (page_size, block_size) = (spec.page_size, spec.block_size());
    let mut chip = Chip::new(link.clone(), Any);
    let progress = text::progress("Writing", 2 * span.len());
    let mut mark = marks::UNFINISHED_PAGE.to_vec();
    mark.push((span.start / spec.sector_size()) as u8);
    mark.resize(page_size, marks::ERASED);

    // From the top, so that an old journal is gone before the blocks that it maps.
    for start in span.clone().step_by(block_size).rev() {
        let mut end = start + block_size;
        if ends.contains(&end) {
            end -= page_size;
            chip.write_buffer(Buffer::One, 0, &mark)?;
            chip.run(Operation::EraseAndProgram(Buffer::One, Page((end / page_size) as u32)))?;
        }
        chip.erase(start as u32, end as u32).with_context(|| format!("block {}", start / block_size))?;
        progress.inc(block_size as u64);
    }
    let unmarked = span.step_by(block_size).filter(|start| !ends.contains(&(start + block_size)));
    for start in unmarked.chain(ends.iter().map(|end| end - block_size)) {
        let end = start + block_size;
        if ends.contains(&end) {
            chip.erase((end - page_size) as u32, end as u32)?;
        }
        for (at, page) in written_pages(image, start..end, page_size) {
            chip.write(at, page).with_context(|| format!("block {}", start / block_size))?;
        }
        progress.inc(block_size as u64);
    }
    Ok(())
}

/// Writes `new`'s content over `old` through the driver, which keeps the wear history.
pub fn through_journal(flash: &mut Flash, old: &Volume, new: &Volume) -> Result<()> {
    let (page_size, block_size) = (new.spec.page_size, new.spec.block_size());
    let last = new.logical.len() - block_size;
    let progress = text::progress("Writing", new.logical.len());
    // `Storage` looks no further than the superblocks if files fill the volume, and otherwise
    // starts with the last block. Those three blocks change atomically, and in the order in which
    // no older state shows.
    let only_files =
        |volume: &Volume| volume.region(Region::Files).len() * block_size == volume.logical.len();
    let older_first =
        |volume: &Volume| match littlefs::second_is_newer(&volume.logical, &volume.logical[block_size..]) {
            true => [0, block_size],
            false => [block_size, 0],
        };
    let mut mark = marks::unfinished_header();
    mark.resize(block_size, marks::ERASED);

    let [older, newer] = older_first(old);
    for start in if only_files(old) { [older, newer, last] } else { [last, older, newer] } {
        flash.replace(start as u32, &mark)?;
    }
    for start in (2 * block_size..last).step_by(block_size) {
        flash.erase(start as u32, (start + block_size) as u32)?;
        for (at, page) in written_pages(&new.logical, start..start + block_size, page_size) {
            flash.write(at, page)?;
        }
        progress.inc(block_size as u64);
    }
    let [older, newer] = older_first(new);
    for start in if only_files(new) { [last, newer, older] } else { [newer, older, last] } {
        flash.replace(start as u32, &new.logical[start..start + block_size])?;
        progress.inc(block_size as u64);
    }
    Ok(())
}

/// A blank page is left erased, so that firmware can program it.
fn written_pages(image: &[u8], span: Range<usize>, page_size: usize) -> impl Iterator<Item = (u32, &[u8])> {
    let pages = span.step_by(page_size).map(move |at| (at as u32, &image[at..at + page_size]));
    pages.filter(|(_, page)| !marks::is_blank(page))
}
