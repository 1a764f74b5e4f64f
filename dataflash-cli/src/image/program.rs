//! Replacing a volume so that a power cut never leaves a mixture of old and new data that firmware mounts.
//!
//! [`raw`] writes at fixed addresses, and [`through_journal`] writes through the driver. Both first write a
//! mark that makes firmware refuse the volume, and remove the mark last.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::{Context, Result};
use dataflash_core::{Buffer, Operation, Page};

use crate::host::text;
use crate::image::marks::Vacant;
use crate::image::volume::Flash;
use crate::image::{littlefs, marks};
use crate::link::Link;
use crate::link::spec::Spec;

/// Writes these `blocks` of `image` at fixed addresses. `volumes` gives the sectors of each volume that gets
/// a mark. The last block of each such volume must be among the `blocks`. The marks are removed in the order
/// of `volumes`.
pub fn raw(
    link: &Link,
    spec: Spec,
    image: &[u8],
    blocks: &BTreeSet<usize>,
    volumes: &[Range<u8>],
    vacant: Vacant,
) -> Result<()> {
    let (page_size, block_size) = (spec.page_size, spec.block_size());
    let mut chip = link.chip();
    let progress = text::progress("Writing", 2 * blocks.len() * block_size);
    let first = volumes.iter().map(|sectors| sectors.start).min().unwrap_or_default();
    let (mark, mut found) = (marks::unfinished_page(first, vacant, page_size), vec![0; page_size]);
    let ends: Vec<_> = volumes.iter().map(|sectors| spec.bytes_of(sectors).end).collect();
    let starts = blocks.iter().map(|block| block * block_size);

    // Blocks are erased from the highest address down, so that an old journal is gone before the blocks that
    // it maps.
    for start in starts.clone().rev() {
        let mut end = start + block_size;
        if ends.contains(&end) {
            end -= page_size;
            // An existing mark is not rewritten. After an interrupted run, only that mark keeps half a volume
            // from mounting.
            chip.read(end as u32, &mut found)?;
            if found != mark {
                chip.write_buffer(Buffer::One, 0, &mark)?;
                chip.run(Operation::EraseAndProgram(Buffer::One, Page((end / page_size) as u32)))?;
            }
        }
        chip.erase(start as u32, end as u32).with_context(|| format!("block {}", start / block_size))?;
        progress.inc(block_size as u64);
    }
    let unmarked = starts.filter(|start| !ends.contains(&(start + block_size)));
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

/// A volume's logical content.
#[derive(Clone, Copy)]
pub struct Content<'a> {
    pub bytes: &'a [u8],
    /// Whether the file region fills the whole volume.
    pub only_files: bool,
}

/// Writes these logical `blocks` of `new` over `old` through the driver, which preserves the wear history.
/// Blocks for which `keeps` is true are not touched.
pub fn through_journal(
    flash: &mut Flash,
    [old, new]: [Content<'_>; 2],
    blocks: &BTreeSet<usize>,
    keeps: &dyn Fn(usize) -> bool,
    vacant: Vacant,
) -> Result<()> {
    flash.mount()?;
    let (page_size, block_size) = (flash.page_size() as usize, flash.block_size() as usize);
    let last = new.bytes.len() / block_size - 1;
    let progress = text::progress("Writing", blocks.len() * block_size);
    // Three blocks decide whether the volume mounts. If files fill the volume, `Storage` reads only the two
    // superblocks, and otherwise it starts with the last block. Each of the three is replaced atomically, in
    // an order that never exposes an older state.
    let gates = |content: Content<'_>| {
        let [older, newer] = if littlefs::second_is_newer(content.bytes, &content.bytes[block_size..]) {
            [0, 1]
        } else {
            [1, 0]
        };
        let order = if content.only_files { [older, newer, last] } else { [last, older, newer] };
        order.into_iter().filter(|&block| !keeps(block))
    };
    // The header is repeated in a second page. Otherwise a file region that holds nothing else would look
    // blank.
    let mut mark = marks::unfinished_header();
    mark.push(vacant.0);
    mark.resize(page_size, marks::ERASED);
    mark.extend(marks::unfinished_header());
    mark.resize(block_size, marks::ERASED);

    for block in gates(old) {
        flash.replace((block * block_size) as u32, &mark)?;
    }
    for &block in blocks.range(2..last) {
        write_block(flash, block, &new.bytes[block * block_size..][..block_size])?;
        progress.inc(block_size as u64);
    }
    for start in gates(new).rev().map(|block| block * block_size) {
        flash.replace(start as u32, &new.bytes[start..start + block_size])?;
    }
    Ok(())
}

/// Erases a logical block, and writes these whole pages at its start.
pub fn write_block(flash: &mut Flash, block: usize, bytes: &[u8]) -> Result<()> {
    flash.mount()?;
    let start = block as u32 * flash.block_size();
    flash.erase(start, start + flash.block_size())?;
    for (at, page) in written_pages(bytes, 0..bytes.len(), flash.page_size() as usize) {
        flash.write(start + at, page)?;
    }
    Ok(())
}

/// Returns the pages of `span` that hold data. A blank page is left erased, so that firmware can program it.
fn written_pages(image: &[u8], span: Range<usize>, page_size: usize) -> impl Iterator<Item = (u32, &[u8])> {
    let pages = span.step_by(page_size).map(move |at| (at as u32, &image[at..at + page_size]));
    pages.filter(|(_, page)| !marks::is_blank(page))
}
