//! Finding and checking records.

use dataflash_core::geometry::Geometry;

use super::{Bus, Ring, SmallResult, bisync, read_flash};
use crate::Region;
use crate::encoding::checksum;
use crate::encoding::key::{KeyHash, MAX_KEY_LEN};
use crate::encoding::record::{HEADER_SIZE, OVERHEAD, Place, RecordHeader};
use crate::ring::search::{Check, PEEK_LEN, SearchResult, starts_like_padding};
use crate::small_error::SmallError;
use crate::volume::Reading;

#[bisync]
impl<B: Bus, G: Geometry> Ring<'_, B, G> {
    /// Finds the first good record between `place` and the offset `limit`. After [`Check::WholeRecord`], a record
    /// that fits in a page is left at the start of the page buffer.
    pub async fn next_record(
        &mut self,
        mut place: Place,
        limit: u32,
        check: Check,
    ) -> SmallResult<SearchResult, B> {
        let mut found = SearchResult {
            record: None,
            hash: KeyHash::of(&[]),
            crc: 0,
            damage_end: None,
            lost_tags: [None; 2],
        };
        let mut bytes = [0; HEADER_SIZE as usize + 1 + MAX_KEY_LEN];
        let (mut blank_page, mut reading) = (false, Reading::Once);
        while place.offset < limit {
            let peeked = PEEK_LEN.min((limit - place.offset) as usize);
            self.read(place, &mut bytes[..peeked], reading).await?;
            let page_left = self.page_size() - place.offset % self.page_size();
            let padding = peeked.min(page_left as usize);
            if starts_like_padding(&bytes[..padding]) {
                if reading == Reading::Once && !self.is_blank_again(place, &bytes[..peeked]).await? {
                    reading = Reading::Confirmed;
                    continue;
                }
                blank_page |= page_left == self.page_size() || place == Place::start_of(place.block);
                // After damage, these FFh bytes may be part of a value, and more records may follow in the same
                // page.
                place.offset += if found.damage_end.is_some() { padding as u32 } else { page_left };
                continue;
            }
            // A writer never skips a whole page, so data after a blank page means that the page was lost.
            let damage_end = if blank_page { Some(place.offset) } else { found.damage_end };
            let mut lost_tags = found.lost_tags;

            let header = RecordHeader::decode(place, &bytes);
            let mut plausible = header.end() <= limit;
            if self.region == Region::Kv {
                let start = HEADER_SIZE as usize + 1;
                let end = start + usize::from(bytes[start - 1]);
                let has_key = end <= bytes.len() && place.offset + end as u32 <= limit;
                if has_key {
                    if end > peeked {
                        self.read(place.plus(peeked as u32), &mut bytes[peeked..end], reading).await?;
                    }
                    found.hash = KeyHash::of(&bytes[start..end]);
                }
                plausible &=
                    has_key && found.hash.tag() == header.tag && end as u32 <= HEADER_SIZE + header.len;
                if !plausible && damage_end.is_none() {
                    lost_tags = [Some(header.tag), has_key.then_some(found.hash.tag())];
                }
            } else if let Check::WholeRecord(base) = check {
                plausible &= self.is_within_reach(header.sequence(base), base);
            }

            if plausible {
                let (size, tag) = (header.size(), header.tag);
                // After damage, the search tries every offset, and a 16-bit tag would sometimes match by chance. So
                // the CRC is checked too.
                let crc = match (check, damage_end) {
                    (Check::HeaderAndKey, None) => Some(0),
                    // The page buffer may hold a transaction in progress, so use the small buffer.
                    (Check::HeaderAndKey, Some(_)) => self.fetch(place, size, tag, Some(&mut bytes)).await?,
                    (Check::WholeRecord(_), _) => self.fetch(place, size, tag, None).await?,
                };
                if let Some(crc) = crc {
                    return Ok(SearchResult { record: Some(header), crc, damage_end, ..found });
                }
            }
            if reading == Reading::Once {
                reading = Reading::Confirmed;
                continue;
            }
            blank_page = false;
            place.offset += 1;
            (found.damage_end, found.lost_tags) = (Some(place.offset), lost_tags);
        }
        Ok(found)
    }

    /// Whether a block of a log that starts at `base` can hold this number.
    pub(super) fn is_within_reach(&self, sequence: u64, base: u64) -> bool {
        sequence - base < u64::from(3 * self.block_size())
    }

    /// Whether two more readings agree with the `first` reading, which starts with padding.
    ///
    /// A dead data line also reads as FFh. So these readings start one byte before `place`, in the previous CRC,
    /// which shows that the chip is answering. A poor contact could only fool them by opening just after that byte
    /// both times.
    async fn is_blank_again(&mut self, place: Place, first: &[u8]) -> SmallResult<bool, B> {
        let again = &mut [0; 4][..1 + first.len().min(3)];
        for _ in 0..2 {
            self.read(Place { offset: place.offset - 1, ..place }, again, Reading::Once).await?;
            if again[0] == 0xFF || !first.starts_with(&again[1..]) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Reads the record at `place` through `scratch`, or through the page buffer if `scratch` is `None`. Returns
    /// the CRC of the body if the record is intact and has this size and tag.
    ///
    /// The stored tag depends on the rest of the header, so a matching tag also confirms an earlier reading of the
    /// header.
    pub async fn fetch(
        &mut self,
        place: Place,
        size: u32,
        tag: u16,
        mut scratch: Option<&mut [u8]>,
    ) -> SmallResult<Option<u32>, B> {
        for &reading in &Reading::IN_TURN {
            if let Some(crc) = self.fetch_by(reading, place, size, tag, scratch.as_deref_mut()).await? {
                return Ok(Some(crc));
            }
        }
        Ok(None)
    }

    async fn fetch_by(
        &mut self,
        reading: Reading,
        place: Place,
        size: u32,
        tag: u16,
        scratch: Option<&mut [u8]>,
    ) -> SmallResult<Option<u32>, B> {
        let (address, page_size) = (self.address(place), self.page_size() as usize);
        let scratch = scratch.unwrap_or(&mut self.volume.page.as_mut()[..page_size]);
        let (mut done, mut crc, mut header) = (0, 0, None);
        loop {
            let left = (size.max(OVERHEAD) - done) as usize;
            // The last chunk must contain all four bytes of the trailer.
            let len = if left <= scratch.len() { left } else { scratch.len().min(left - 4) };
            let chunk = &mut scratch[..len];
            read_flash(&mut self.volume.flash, address + done, chunk, reading).await?;
            let skip = if done == 0 { HEADER_SIZE as usize } else { 0 };
            let header = *header.get_or_insert_with(|| RecordHeader::decode(place, chunk));
            if len == left {
                let (body, trailer) = chunk.split_at(len - 4);
                crc = checksum::extend(crc, &body[skip..]);
                let is_expected = header.size() == size && header.tag == tag;
                return Ok((is_expected && header.trailer(crc) == trailer).then_some(crc));
            }
            crc = checksum::extend(crc, &chunk[skip..]);
            done += len as u32;
        }
    }

    /// The body of the record that was just fetched, without its first `skip` bytes.
    pub fn fetched_body(&self, size: u32, skip: u32) -> SmallResult<&[u8], B> {
        let body = (HEADER_SIZE + skip) as usize..(size - 4) as usize;
        if size > self.page_size() {
            return Err(SmallError::BufferTooSmall { needed: body.len() as u16 });
        }
        self.volume.page.as_ref().get(body).ok_or(SmallError::Damaged)
    }

    /// Copies the body of the record that was just fetched into `buffer`, without the `prefix` that the body starts
    /// with.
    pub async fn copy_body<'b>(
        &mut self,
        place: Place,
        size: u32,
        crc: u32,
        prefix: &[u8],
        buffer: &'b mut [u8],
    ) -> SmallResult<&'b [u8], B> {
        let skip = prefix.len() as u32;
        let needed = size.saturating_sub(OVERHEAD + skip) as usize;
        let buffer = buffer.get_mut(..needed).ok_or(SmallError::BufferTooSmall { needed: needed as u16 })?;
        for &reading in &Reading::IN_TURN {
            match self.fetched_body(size, skip) {
                Ok(body) => buffer.copy_from_slice(body),
                Err(_) => self.read(place.plus(HEADER_SIZE + skip), buffer, reading).await?,
            }
            if checksum::extend(checksum::of(prefix), buffer) == crc {
                return Ok(buffer);
            }
        }
        Err(SmallError::Damaged)
    }
}
