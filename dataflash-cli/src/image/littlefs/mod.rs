//! A read-only littlefs 2.0 and 2.1 parser that trusts nothing.
//!
//! littlefs's C code loops or reads out of bounds on some damaged images, and hides other damage
//! by rolling back. So all reading is done here, and an edit needs a filesystem without flaws.

mod disk;
mod filesystem;
mod pair;
mod reader;
mod skip_list;

pub use filesystem::Filesystem;
pub use pair::second_is_newer;
pub use skip_list::blocks_for;

use self::disk::Disk;
use self::pair::Log;
use self::reader::Reader;
use crate::link::spec::BLOCK_PAGES;

const BLOCK_SIZES: std::ops::RangeInclusive<usize> = 104..=4 << 20;
/// Where the word "littlefs" stands in a superblock.
const MAGIC_OFFSET: usize = 8;
/// How often the word "littlefs" is followed up in the search for a superblock.
const MAX_CANDIDATES: usize = 256;

/// Reads the file region of a volume.
pub fn read_region(bytes: &[u8], page_size: usize) -> Filesystem {
    Reader::read(Disk { bytes, block_size: page_size * BLOCK_PAGES, page_size: Some(page_size) })
}

/// Reads the first filesystem in `bytes`, or the one at `offset`.
pub fn find(bytes: &[u8], offset: Option<usize>) -> Option<Filesystem> {
    let from = offset.unwrap_or(0);
    let hits = memchr::memmem::find_iter(bytes.get(from.checked_add(MAGIC_OFFSET)?..)?, b"littlefs");
    hits.take(MAX_CANDIDATES).find_map(|hit| {
        let at = from + hit;
        let [_version, block_size, ..] = Log::parse(&bytes[at..], *BLOCK_SIZES.end())?.superblock()?;
        let block_size = block_size as usize;
        let read = |start: usize| Filesystem {
            offset: start,
            ..Reader::read(Disk { bytes: &bytes[start..], block_size, page_size: None })
        };
        // This is block 1 if block 0 is erased or torn.
        [Some(at), at.checked_sub(block_size)]
            .into_iter()
            .flatten()
            .filter(|&start| BLOCK_SIZES.contains(&block_size) && offset.is_none_or(|offset| offset == start))
            .map(read)
            .min_by_key(|found| (found.problems().len(), found.offset != 0))
    })
}
