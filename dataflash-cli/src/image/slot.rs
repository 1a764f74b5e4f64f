//! Reading an update slot: sectors outside the volume, laid out as a `Partition` does it. A `Partition` uses
//! only 512 bytes of each 528-byte page, or the equivalent on other parts.

use std::ops::Range;

use anyhow::Result;

use super::littlefs;
use crate::link::array::Array;
use crate::link::mirror::Trust;
use crate::link::spec::Spec;

pub fn used_of_page(page_size: usize) -> usize {
    1 << page_size.ilog2()
}

/// Returns the used bytes of each page. `raw` must hold whole pages.
pub fn used_bytes(raw: &[u8], page_size: usize) -> Vec<u8> {
    raw.chunks(page_size).map(|page| &page[..used_of_page(page_size)]).collect::<Vec<_>>().concat()
}

pub fn capacity(spec: Spec, sectors: &Range<u8>) -> usize {
    sectors.len() * spec.part.sector_pages() as usize * used_of_page(spec.page_size)
}

/// The first `len` bytes of a slot.
pub fn read(array: &Array, spec: Spec, sectors: &Range<u8>, len: usize) -> Result<Vec<u8>> {
    let (start, pages) = (spec.bytes_of(sectors).start, len.div_ceil(used_of_page(spec.page_size)));
    let raw = array.read(start..start + pages * spec.page_size, Trust::Confirmed)?;
    let mut bytes = used_bytes(&raw, spec.page_size);
    bytes.truncate(len);
    Ok(bytes)
}

/// The sectors of each littlefs that starts within these sectors.
pub fn filesystems(array: &Array, spec: Spec, within: &Range<u8>) -> Result<Vec<Range<usize>>> {
    let (mut bytes, mut sector) = (array.read(spec.bytes_of(within), Trust::Once)?, spec.sector_size());
    if littlefs::uses_part_of_each_page(&bytes, spec.page_size, None) {
        (bytes, sector) = (used_bytes(&bytes, spec.page_size), capacity(spec, &(0..1)));
    }
    let (mut found, mut at) = (Vec::new(), usize::from(within.start) * sector);
    let mut rest = &bytes[..];
    while let Some(span) = littlefs::find(rest, None).map(|filesystem| filesystem.span()) {
        found.push((at + span.start) / sector..at.saturating_add(span.end).div_ceil(sector));
        let step = span.end.clamp(span.start + 1, rest.len());
        (rest, at) = (&rest[step..], at + step);
    }
    Ok(found)
}
