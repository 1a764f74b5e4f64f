//! Detecting an image that was built for the chip's other page size.
//!
//! A journal names its page size, but a factory image has no journal, and a ring's header reads the same with both
//! sizes. Only the records show the difference: after the first page, they lie at other offsets.

use dataflash_core::geometry::Geometry;

use super::{Bus, SmallResult, Volume, bisync};
use crate::Region;
use crate::encoding::checksum;
use crate::encoding::key::MAX_KEY_LEN;
use crate::encoding::record::{BLOCK_HEADER_SIZE, HEADER_SIZE, OVERHEAD, Place, RecordHeader};
use crate::volume::Reading;
use crate::volume::header::BlockHeader;
use crate::volume::layout::Sizes;

const PAGES: u32 = 8;

#[bisync]
impl<B: Bus, G: Geometry> Volume<B, G> {
    pub(super) async fn check_page_mode(&mut self, sizes: Sizes) -> SmallResult<(), B> {
        if self.flash.has_journal().await? {
            return Ok(());
        }
        let size = self.flash.page_size();
        let other = if size.is_power_of_two() { size / 32 * 33 } else { size / 33 * 32 };
        let files = sizes.blocks(Region::Files).end;
        let superblocks = self.superblocks().await?;
        let mut wrong = superblocks
            .iter()
            .flatten()
            .any(|found| (found.block_size(), found.block_count()) == (PAGES * other, files));
        let (mut in_this_mode, mut in_other_mode) = (0, 0);
        for block in files..sizes.blocks(Region::Log).end {
            // A few blocks are evidence enough, and this is done at each boot until the first write.
            if in_this_mode + in_other_mode < 2 * PAGES
                && let Some(header) = self.block_header(block, Reading::Once).await?
            {
                in_this_mode += self.records_in_place(block, header.block, size).await?;
                in_other_mode += self.records_in_place(block, header.block, other).await?;
            }
        }
        wrong |= in_other_mode > in_this_mode;
        // If such an image was programmed as one run of bytes, its blocks start at other addresses. Look for a
        // header there.
        for &start in &[Region::Kv, Region::Log].map(|region| sizes.blocks(region).start) {
            let (mut bytes, address) = ([0; BLOCK_HEADER_SIZE as usize], start.max(1) * PAGES * other);
            if address as usize + bytes.len() <= self.flash.capacity() && address % (PAGES * size) != 0 {
                self.read(address, &mut bytes).await?;
                wrong |= BlockHeader::decode(&bytes).is_some();
            }
        }
        if wrong { Err(dataflash_core::Error::WrongPageSize { found: size as u16 }.into()) } else { Ok(()) }
    }

    /// Counts the records of a ring's block that are where they would be with pages of `size` bytes.
    async fn records_in_place(&mut self, block: u32, number: u32, size: u32) -> SmallResult<u32, B> {
        let (mut place, mut count, mut tag) = (Place::start_of(number), 0, None);
        // The chip's page size can hide a record's header. The search for the next header then stops at this
        // offset.
        let mut search_end = 0;
        while place.offset + OVERHEAD <= PAGES * size && place.offset + 1 != search_end {
            let Some(bytes) = self.bytes_as_laid_out(block, place.offset, size).await? else {
                place.offset = (place.offset + 1).next_multiple_of(size);
                search_end = place.offset + size / 2;
                continue;
            };
            if bytes == [0xFF; 4] {
                place.offset = (place.offset + 1).next_multiple_of(size);
                continue;
            }
            // The stored tag depends on the record's offset. So the offset is right if the tag fits the previous
            // sequence number or the key.
            let header = RecordHeader::decode(place, &bytes);
            let starts_there = tag.is_some_and(|last: u16| header.tag.wrapping_sub(last) < 4)
                || self.has_key_of(block, &header, size).await?;
            if place.offset < search_end && !starts_there {
                place.offset += 1;
                continue;
            }
            // The record's length is right if padding starts just after the record.
            let trailer = self.bytes_as_laid_out(block, header.end() - 4, size).await?;
            let behind = self.bytes_as_laid_out(block, header.end(), size).await?;
            let ends_there = trailer.is_some_and(|bytes| bytes[3] != 0xFF) && behind == Some([0xFF; 4]);
            count += u32::from(ends_there) + u32::from(starts_there);
            (place.offset, tag, search_end) = (header.end(), Some(header.tag), 0);
        }
        Ok(count)
    }

    async fn has_key_of(&mut self, block: u32, header: &RecordHeader, size: u32) -> SmallResult<bool, B> {
        let (mut crc, start) = (0, header.place.offset + HEADER_SIZE);
        let Some([len, ..]) = self.bytes_as_laid_out(block, start, size).await? else { return Ok(false) };
        if usize::from(len) > MAX_KEY_LEN {
            return Ok(false);
        }
        for offset in (start + 1..).take(len.into()) {
            let Some([byte, ..]) = self.bytes_as_laid_out(block, offset, size).await? else {
                return Ok(false);
            };
            crc = checksum::extend(crc, &[byte]);
        }
        Ok(crc as u16 == header.tag)
    }

    /// Reads four bytes at an offset in a block, as if its pages had `size` bytes. The result is `None` if the
    /// chip's page size hides one of them.
    async fn bytes_as_laid_out(
        &mut self,
        block: u32,
        offset: u32,
        size: u32,
    ) -> SmallResult<Option<[u8; 4]>, B> {
        let (mut bytes, page_size) = ([0; 4], self.flash.page_size());
        for (offset, byte) in (offset..).zip(&mut bytes) {
            if offset % size >= page_size || offset >= PAGES * size {
                return Ok(None);
            }
            let address = (block * PAGES + offset / size) * page_size + offset % size;
            self.read(address, core::slice::from_mut(byte)).await?;
        }
        Ok(Some(bytes))
    }
}
