//! The few on-chip byte patterns that this tool recognises or writes without the library's help.
//! `docs/internals/format.md` specifies them.
//!
//! The most important is the mark of an unfinished `flash`. The tool writes that mark first and removes it
//! last, so firmware refuses a volume that is only partly written.

use dataflash_storage::Region;
use dataflash_storage::host_tool::{BlockHeader, Sizes};
use dataflash_storage::littlefs::superblock::MAGIC;

use super::volume::REGIONS;

/// The mark for a chip that has no journal. It starts the volume's last page while `flash` writes, and the
/// driver takes it for a damaged journal.
pub const UNFINISHED_PAGE: &[u8] = b"\0\0\0\0dataflash: unfinished flash";

pub const ERASED: u8 = 0xFF;

pub const RING_HEADER: usize = 34;
/// Every page size is a multiple of one of these.
const LEAST_PAGE_SIZES: [usize; 2] = [256, 264];

/// The mark for a chip that is written through its journal. It is the header of a log that is too large for
/// any chip, and stands in the volume's last logical block. `Storage` reads that block first, and then
/// refuses all regions.
pub fn unfinished_header() -> Vec<u8> {
    let sizes = Sizes([0, 0, u16::MAX]);
    BlockHeader { region: Region::Log, version: 1, sizes, block: 0, base: 0, mark: 0, mended: false }
        .encode()
        .into()
}

/// The regions that `flash` was asked to keep but found empty, as one clear bit for each region. Each mark
/// records them. Otherwise a second run would take what the first run wrote there for the unit's own data.
#[derive(Clone, Copy)]
pub struct Vacant(pub u8);

impl Vacant {
    pub fn of(regions: &[Region]) -> Self {
        Self(regions.iter().fold(ERASED, |bits, &region| bits & !Self::bit(region)))
    }

    pub fn has(self, region: Region) -> bool {
        self.0 & Self::bit(region) == 0
    }

    fn bit(region: Region) -> u8 {
        REGIONS.iter().position(|&other| other == region).map_or(0, |place| 1 << place)
    }
}

/// The whole mark for a chip that has no journal. The complements show whether a cut has torn it.
pub fn unfinished_page(first_sector: u8, Vacant(vacant): Vacant, page_size: usize) -> Vec<u8> {
    let mut page = [UNFINISHED_PAGE, &[first_sector, vacant, !first_sector, !vacant]].concat();
    page.resize(page_size, ERASED);
    page
}

/// Whether a page holds a torn mark. A power cut while the mark is written or erased leaves the mark with
/// some extra bits set.
pub fn is_torn_mark(page: &[u8]) -> bool {
    let (text, rest) = page.split_at(UNFINISHED_PAGE.len());
    let (first, vacant) = (rest[0], Vacant(rest[1]));
    // The mark that an earlier release of the tool wrote ends after the number of the first sector.
    let is_whole = page == unfinished_page(first, vacant, page.len())
        || text == UNFINISHED_PAGE && first != ERASED && is_blank(&rest[1..]);
    let has_all_ones = text.iter().zip(UNFINISHED_PAGE).all(|(found, meant)| found & meant == *meant);
    has_all_ones && is_blank(&rest[4..]) && !is_blank(page) && !is_whole
}

pub fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == ERASED)
}

pub fn is_superblock(block: &[u8]) -> bool {
    block.get(8..16) == Some(&MAGIC)
}

pub fn is_ring_header(block: &[u8]) -> bool {
    block.first_chunk().and_then(BlockHeader::decode).is_some()
}

/// Whether a block starts with the magic bytes of the store or the log, with at most two wrong bits.
pub fn resembles_a_ring_header(block: &[u8]) -> bool {
    let distance =
        |magic: &[u8; 4]| magic.iter().zip(block).map(|(one, other)| (one ^ other).count_ones()).sum::<u32>();
    block.len() >= RING_HEADER && [b"DFK\x01", b"DFL\x01"].into_iter().any(|magic| distance(magic) <= 2)
}

fn is_journal_record(page: &[u8]) -> bool {
    matches!(page.first_chunk::<12>(), Some(label @ [b'D', b'F', b'J', ..])
        if label[4..8].iter().zip(&label[8..]).all(|(a, b)| *a == !b))
}

/// Whether a journal shows at the start of any page, in either page mode.
pub fn shows_a_journal(raw: &[u8]) -> bool {
    page_starts(raw).any(is_journal_record)
}

/// Whether a journal shows anywhere, however the bytes are shifted.
pub fn has_a_journal_record(bytes: &[u8]) -> bool {
    memchr::memmem::find_iter(bytes, b"DFJ").any(|at| is_journal_record(&bytes[at..]))
}

/// The blocks of the three regions, as the header of a ring's block gives them.
pub fn region_sizes(block: &[u8]) -> Option<[usize; 3]> {
    let mut bytes = *block.first_chunk()?;
    let header = BlockHeader::decode(&bytes).or_else(|| BlockHeader::mend(&mut bytes))?;
    Some(header.sizes.0.map(usize::from))
}

fn page_starts(raw: &[u8]) -> impl Iterator<Item = &[u8]> {
    LEAST_PAGE_SIZES.into_iter().flat_map(|size| raw.chunks(size))
}

/// Whether a journal, a store or a log shows at the start of any page, in either page mode.
pub fn shows_a_volume(raw: &[u8]) -> bool {
    page_starts(raw).any(|page| is_journal_record(page) || is_ring_header(page))
}

/// Whether a journal, a store, a log or a littlefs superblock shows at the start of any page of this size.
pub fn shows_a_mark(raw: &[u8], page_size: usize) -> bool {
    raw.chunks(page_size).any(|page| is_journal_record(page) || is_ring_header(page) || is_superblock(page))
}
