//! Reading both copies of littlefs's superblock as they were written.

use dataflash_core::geometry::Geometry;

use super::{Attempt, Bus, Volume, bisync};
use crate::encoding::checksum;
use crate::littlefs::superblock::{self, ENTRY_SIZE, Extent, PREFIX_SIZE, Search, Step};

/// The last tag of a commit, and its CRC.
const END_SIZE: u32 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Fields {
    AsStored,
    /// With one decayed bit put right, which takes a reading of the whole commit.
    Mended,
    /// Only if the whole commit passes its CRC.
    Proven,
}

#[bisync]
impl<B: Bus, G: Geometry> Volume<B, G> {
    /// Copies that agree vouch for each other. It writes nothing: a mount of the files mends the chip.
    pub async fn superblocks(&mut self) -> Attempt<[Option<Extent>; 2], B> {
        let mut copies = [None; 2];
        for &fields in &[Fields::AsStored, Fields::Mended] {
            let mut start = 0;
            for copy in &mut copies {
                *copy = self.superblock(start, fields).await?;
                start += self.flash.block_size();
            }
            if copies[0] == copies[1] {
                break;
            }
        }
        Ok(copies)
    }

    /// The copies that are known to be no torn write.
    pub async fn sound_superblocks(&mut self) -> Attempt<[Option<Extent>; 2], B> {
        Ok([
            self.superblock(0, Fields::Proven).await?,
            self.superblock(self.flash.block_size(), Fields::Proven).await?,
        ])
    }

    async fn superblock(&mut self, start: u32, fields: Fields) -> Attempt<Option<Extent>, B> {
        let (mut prefix, mut search, mut found) = ([0; PREFIX_SIZE], Search::START, None);
        self.read(start, &mut prefix).await?;
        let mut bytes = [0; ENTRY_SIZE];
        while superblock::has_magic(&prefix) && search.offset < self.flash.block_size() {
            self.read(start + search.offset, &mut bytes).await?;
            match search.step(&bytes) {
                Step::Found(copy, _) if fields == Fields::AsStored => return Ok(Some(copy)),
                Step::Found(copy, offset) => found = found.or(Some((copy, offset))),
                Step::Next => {}
                Step::End => break,
            }
        }
        let Some((mut copy, first_field)) = found else { return Ok(None) };
        let (mut crc, len) = (0, (search.offset + END_SIZE).min(self.flash.block_size()));
        for done in (0..len).step_by(ENTRY_SIZE) {
            let chunk = &mut bytes[..ENTRY_SIZE.min((len - done) as usize)];
            self.read(start + done, chunk).await?;
            crc = checksum::extend(crc, chunk);
        }
        if fields == Fields::Proven {
            return Ok((crc == checksum::WHOLE_COMMIT).then_some(copy));
        }
        if let Some((offset, mask)) = checksum::wrong_bit(!crc, len)
            && let byte @ 0..8 = offset.wrapping_sub(first_field)
        {
            copy.0 ^= u64::from(mask) << (8 * byte);
        }
        Ok(Some(copy))
    }
}
