//! Reading both copies of littlefs's superblock as they were written.

use dataflash_core::geometry::Geometry;

use super::{Bus, SmallResult, Volume, bisync};
use crate::encoding::checksum;
use crate::littlefs::superblock::{self, ENTRY_SIZE, Extent, PREFIX_SIZE, Search, Step};

/// The last tag of a commit, and its CRC.
const END_SIZE: u32 = 8;

/// What one of the two copies of the superblock says.
#[derive(Clone, Copy)]
struct SuperblockCopy {
    extent: Extent,
    /// The copy's commit was read completely, and passes its CRC after at most one bit is corrected.
    is_sound: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Effort {
    OnlyFields,
    WholeCommit,
}

#[bisync]
impl<B: Bus, G: Geometry> Volume<B, G> {
    /// Reads the size of the filesystem from both copies. Two copies that agree are trusted without their CRCs. If
    /// they differ, a copy with a good CRC wins, because a torn copy can say anything. Nothing is written here.
    /// Mounting the files repairs the chip.
    pub async fn superblocks(&mut self) -> SmallResult<[Option<Extent>; 2], B> {
        let mut extents = [None; 2];
        for &effort in &[Effort::OnlyFields, Effort::WholeCommit] {
            let copies = self.copies(effort).await?;
            let has_sound = copies.iter().flatten().any(|copy| copy.is_sound);
            extents =
                copies.map(|copy| copy.filter(|copy| copy.is_sound == has_sound).map(|copy| copy.extent));
            if extents[0] == extents[1] {
                break;
            }
        }
        Ok(extents)
    }

    /// Reads only the copies that pass their CRC, and so cannot be torn.
    pub async fn sound_superblocks(&mut self) -> SmallResult<[Option<Extent>; 2], B> {
        let copies = self.copies(Effort::WholeCommit).await?;
        Ok(copies.map(|copy| copy.filter(|copy| copy.is_sound).map(|copy| copy.extent)))
    }

    async fn copies(&mut self, effort: Effort) -> SmallResult<[Option<SuperblockCopy>; 2], B> {
        let (mut copies, mut start) = ([None; 2], 0);
        for copy in &mut copies {
            *copy = self.superblock(start, effort).await?;
            start += self.flash.block_size();
        }
        Ok(copies)
    }

    async fn superblock(&mut self, start: u32, effort: Effort) -> SmallResult<Option<SuperblockCopy>, B> {
        let (mut prefix, mut search, mut found) = ([0; PREFIX_SIZE], Search::START, None);
        self.read(start, &mut prefix).await?;
        let mut bytes = [0; ENTRY_SIZE];
        while superblock::has_magic(&prefix) && search.offset < self.flash.block_size() {
            self.read(start + search.offset, &mut bytes).await?;
            match search.step(&bytes) {
                Step::Found(extent, _) if effort == Effort::OnlyFields => {
                    return Ok(Some(SuperblockCopy { extent, is_sound: false }));
                }
                Step::Found(_, offset) => found = found.or(Some(offset)),
                Step::Next => {}
                Step::End => break,
            }
        }
        let Some(first_field) = found else { return Ok(None) };
        // A torn page reads differently each time, so the fields come from the same reading as the CRC.
        let mut fields = [0; size_of::<Extent>()];
        let (mut crc, len) = (0, (search.offset + END_SIZE).min(self.flash.block_size()));
        for done in (0..len).step_by(ENTRY_SIZE) {
            let chunk = &mut bytes[..ENTRY_SIZE.min((len - done) as usize)];
            self.read(start + done, chunk).await?;
            crc = checksum::extend(crc, chunk);
            for (offset, &byte) in (done..).zip(&*chunk) {
                if let Some(field) = fields.get_mut(offset.wrapping_sub(first_field) as usize) {
                    *field = byte;
                }
            }
        }
        let wrong_bit = checksum::wrong_bit(!crc, len);
        if let Some((offset, mask)) = wrong_bit
            && let Some(field) = fields.get_mut(offset.wrapping_sub(first_field) as usize)
        {
            *field ^= mask;
        }
        let is_sound = crc == checksum::WHOLE_COMMIT || wrong_bit.is_some();
        Ok(Some(SuperblockCopy { extent: Extent(u64::from_le_bytes(fields)), is_sound }))
    }
}
