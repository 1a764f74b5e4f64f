//! Checking a whole littlefs 2.0 or 2.1 filesystem, and laying out a new one.
//!
//! Firmware's own code decodes and encodes the tags and commits. This module adds a walk over the whole
//! filesystem that checks every value, has bounds on its time and memory, and names each flaw.

mod disk;
mod filesystem;
mod page_use;
mod pair;
mod reader;
mod skip_list;
mod writer;

pub use filesystem::Filesystem;
pub use page_use::uses_part_of_each_page;
pub use pair::second_is_newer;
pub use reader::Scope;
pub use skip_list::blocks_for;
pub use writer::{Item, write};

use anyhow::Result;

use self::disk::{Disk, FileRegion, Medium, Repairs};
use self::pair::Log;
use self::reader::Reader;
use crate::image::volume::Volume;
use crate::link::mirror::Trust;
use crate::link::spec::BLOCK_PAGES;

const BLOCK_SIZES: std::ops::RangeInclusive<usize> = 104..=4 << 20;
/// Where the word "littlefs" stands in a superblock.
const MAGIC_OFFSET: usize = 8;
/// The search for a superblock examines at most this many occurrences of the word "littlefs".
const MAX_CANDIDATES: usize = 256;

/// Reads the bytes of a file region.
pub fn read_region(bytes: &[u8], page_size: usize) -> Filesystem {
    let (medium, block_size) = (Medium::Bytes(bytes), page_size * BLOCK_PAGES);
    let repairs = Repairs::new(page_size, bytes.len().div_ceil(block_size));
    Reader::read(Disk { medium, block_size, repairs: Some(&repairs) }, Scope::All)
}

/// Reads the first `blocks` of a volume, as far as the `scope` needs them. A live chip is read a second time
/// unless checksums confirm everything that was read.
pub fn read_volume(volume: &Volume, blocks: usize, scope: Scope<'_>) -> Result<Filesystem> {
    let spec = volume.spec;
    let read = |trust| {
        let region = FileRegion::new(volume, blocks, trust);
        let disk = Disk {
            medium: Medium::Region(&region),
            block_size: spec.block_size(),
            repairs: Some(&Repairs::new(spec.page_size, blocks)),
        };
        let found = Reader::read(disk, scope);
        region.finish().map(|()| found)
    };
    let found = read(Trust::Once)?;
    if !volume.is_live() || found.is_beyond_doubt() { Ok(found) } else { read(Trust::Confirmed) }
}

/// Reads the first filesystem in `bytes`, or the one at `offset`.
pub fn find(bytes: &[u8], offset: Option<usize>) -> Option<Filesystem> {
    let from = offset.unwrap_or(0);
    let hits = memchr::memmem::find_iter(bytes.get(from.checked_add(MAGIC_OFFSET)?..)?, b"littlefs");
    hits.take(MAX_CANDIDATES).find_map(|hit| {
        let at = from + hit;
        let block_size = Log::parse(&bytes[at..], *BLOCK_SIZES.end())?.superblock()?.block_size() as usize;
        let read = |start: usize| Filesystem {
            offset: start,
            ..Reader::read(
                Disk { medium: Medium::Bytes(&bytes[start..]), block_size, repairs: None },
                Scope::All,
            )
        };
        // The superblock that was found may be block 1, if block 0 is erased or torn.
        [Some(at), at.checked_sub(block_size)]
            .into_iter()
            .flatten()
            .filter(|&start| BLOCK_SIZES.contains(&block_size) && offset.is_none_or(|offset| offset == start))
            .map(read)
            .min_by_key(|found| (found.problems().len(), found.offset != 0))
    })
}
