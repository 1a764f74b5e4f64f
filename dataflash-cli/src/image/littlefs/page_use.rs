//! Detecting whether another driver has used only 512 bytes of each 528-byte page, or the equivalent on other
//! parts.

use std::cmp::Reverse;

use super::filesystem::Filesystem;
use super::find;
use crate::image::{marks, slot};

/// Whether the filesystem in a chip's `raw` array reads better without the last bytes of each page.
pub fn uses_part_of_each_page(raw: &[u8], page_size: usize, offset: Option<usize>) -> bool {
    let used = slot::used_of_page(page_size);
    if used == page_size {
        return false;
    }
    let short = slot::used_bytes(raw, page_size);
    let Some(there) = find(&short, offset).filter(|found| found.block_size.is_power_of_two()) else {
        return false;
    };
    let Some(here) = find(raw, offset) else { return true };
    // Only the right interpretation finds both superblocks, so they count most. Damage counts less, because
    // the wrong interpretation may not reach it.
    let rank = |bytes: &[u8], found: &Filesystem| {
        let starts = [found.offset, found.offset + found.block_size];
        let superblocks =
            starts.iter().filter(|&&at| bytes.get(at..).is_some_and(marks::is_superblock)).count();
        (superblocks, Reverse(found.problems().len()))
    };
    let ends_are_blank = || raw.chunks(page_size).all(|page| marks::is_blank(&page[used..]));
    let order = rank(&short, &there).cmp(&rank(raw, &here));
    order.is_gt() || order.is_eq() && ends_are_blank()
}
