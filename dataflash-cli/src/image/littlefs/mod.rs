//! A littlefs 2.0 and 2.1 parser that trusts nothing, and a writer of whole filesystems.
//!
//! littlefs's C code loops or reads out of bounds on some damaged images, and hides other damage
//! by rolling back. So all reading is done here, and an edit needs a filesystem without flaws.

mod disk;
mod filesystem;
mod pair;
mod reader;
mod skip_list;
mod writer;

pub use filesystem::Filesystem;
pub use pair::second_is_newer;
pub use reader::Scope;
pub use skip_list::blocks_for;
pub use writer::{Item, write};

use anyhow::Result;

use self::disk::{Disk, FileRegion, Medium};
use self::pair::Log;
use self::reader::Reader;
use crate::image::volume::Volume;
use crate::link::mirror::Trust;
use crate::link::spec::BLOCK_PAGES;

const BLOCK_SIZES: std::ops::RangeInclusive<usize> = 104..=4 << 20;
/// Where the word "littlefs" stands in a superblock.
const MAGIC_OFFSET: usize = 8;
/// How often the word "littlefs" is followed up in the search for a superblock.
const MAX_CANDIDATES: usize = 256;

/// Reads the bytes of a file region.
pub fn read_region(bytes: &[u8], page_size: usize) -> Filesystem {
    let (medium, block_size) = (Medium::Bytes(bytes), page_size * BLOCK_PAGES);
    Reader::read(Disk { medium, block_size, page_size: Some(page_size) }, Scope::All)
}

/// Reads the first `blocks` of a volume, as far as the `scope` needs them.
pub fn read_volume(volume: &Volume, blocks: usize, scope: Scope<'_>, trust: Trust) -> Result<Filesystem> {
    let (region, spec) = (FileRegion::new(volume, blocks, trust), volume.spec);
    let disk = Disk {
        medium: Medium::Region(&region),
        block_size: spec.block_size(),
        page_size: Some(spec.page_size),
    };
    let found = Reader::read(disk, scope);
    region.finish().map(|()| found)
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
            ..Reader::read(
                Disk { medium: Medium::Bytes(&bytes[start..]), block_size, page_size: None },
                Scope::All,
            )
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
