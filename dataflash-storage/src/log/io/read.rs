//! Reading the log with a cursor.

use dataflash_core::geometry::Geometry;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::{Bus, Log, Result, SmallResult, bisync};
use crate::Cursor;
use crate::encoding::record::{Place, RecordHeader, RecordKind};
use crate::encoding::value;
use crate::ring::Check;
use crate::small_error::SmallError;

/// The record that a cursor has reached. If it fits in a page, it is in the page buffer.
pub(super) struct FetchedRecord {
    pub header: RecordHeader,
    sequence: u64,
    crc: u32,
    /// The cursor just after this record.
    after: Cursor,
}

#[bisync]
impl<B: Bus, G: Geometry> Log<'_, B, G> {
    /// Reads the record at `cursor` with its sequence number, and advances the cursor. The record must be at least
    /// eight bytes shorter than a page. For a longer record, use [`read_with`](Self::read_with).
    ///
    /// After [`Error::Damaged`](crate::Error::Damaged) or [`Error::Decode`](crate::Error::Decode), the cursor has
    /// moved past the bad record, so you can continue reading.
    pub async fn read<T: DeserializeOwned>(&mut self, cursor: &mut Cursor) -> Result<Option<(u64, T)>, B> {
        let Some(fetched) = self.seek(cursor).await? else { return Ok(None) };
        let body = self.ring.fetched_body(fetched.header.size(), 0)?;
        *cursor = fetched.after;
        Ok(Some((fetched.sequence, value::decode(body)?)))
    }

    /// Reads a record of any size into `buffer`, and otherwise works like [`read`](Self::read). The result may
    /// borrow from `buffer`.
    pub async fn read_with<'b, T: Deserialize<'b>>(
        &mut self,
        cursor: &mut Cursor,
        buffer: &'b mut [u8],
    ) -> Result<Option<(u64, T)>, B> {
        let Some((sequence, bytes)) = self.read_raw(cursor, buffer).await? else { return Ok(None) };
        Ok(Some((sequence, value::decode(bytes)?)))
    }

    /// Reads a record's bytes into the start of `buffer`, and otherwise works like [`read`](Self::read).
    pub async fn read_raw<'b>(
        &mut self,
        cursor: &mut Cursor,
        buffer: &'b mut [u8],
    ) -> Result<Option<(u64, &'b [u8])>, B> {
        let Some(fetched) = self.seek(cursor).await? else { return Ok(None) };
        let bytes = self
            .ring
            .copy_body(fetched.header.place, fetched.header.size(), fetched.crc, &[], buffer)
            .await?;
        *cursor = fetched.after;
        Ok(Some((fetched.sequence, bytes)))
    }

    /// Returns a cursor from which you can read the newest `count` records, or all records if the log has fewer.
    ///
    /// Subtracting `count` from [`next_sequence`](Self::next_sequence) can miss records, because the numbers can
    /// have gaps. This call reads only the blocks that hold the wanted records, and does not count damaged records.
    /// With a `count` of zero, the cursor is just after the newest record.
    pub async fn newest(&mut self, mut count: u32) -> Result<Cursor, B> {
        self.ensure_loaded().await?;
        for block in (self.ring.oldest()..=self.ring.head()).rev() {
            let base = self.base_range(block).await?.start;
            let (found, _) = self.skip_records(block, base, u32::MAX).await?;
            if found >= count {
                return Ok(self.skip_records(block, base, found - count).await?.1);
            }
            if base <= self.ring.state.mark {
                break;
            }
            count -= found;
        }
        Ok(Cursor::oldest())
    }

    /// Skips up to `most` records of a block, not counting discarded records. Returns how many it skipped, and a
    /// cursor just after them.
    async fn skip_records(&mut self, block: u32, base: u64, most: u32) -> SmallResult<(u32, Cursor), B> {
        let (mut place, mut skipped, mut next) = (Place::start_of(block), 0, base);
        while let Some(header) =
            self.ring.next_record(place, self.ring.limit(block), Check::WholeRecord(base)).await?.record
        {
            if header.kind == RecordKind::Data && header.sequence(base) >= self.ring.state.mark {
                if skipped == most {
                    return Ok((
                        skipped,
                        Cursor { next: header.sequence(base), hint: Some((header.place, base)) },
                    ));
                }
                (skipped, next) = (skipped + 1, header.sequence(base) + 1);
            }
            place.offset = header.end();
        }
        Ok((skipped, Cursor::at(next)))
    }

    /// Finds the record at `cursor`. This moves the cursor only past damage or to the end of the log, so a caller
    /// whose buffer is too small can try again.
    pub(super) async fn seek(&mut self, cursor: &mut Cursor) -> SmallResult<Option<FetchedRecord>, B> {
        self.ensure_loaded().await?;
        let wanted = cursor.next.max(self.ring.state.mark);
        let live = self.ring.oldest()..=self.ring.head();
        let (mut place, mut base) = match cursor.hint {
            Some(hint) if live.contains(&hint.0.block) && wanted == cursor.next => hint,
            _ => self.locate(wanted).await?,
        };
        let mut damaged = false;
        loop {
            let found =
                self.ring.next_record(place, self.ring.limit(place.block), Check::WholeRecord(base)).await?;
            damaged |= found.damage_end.is_some();
            let (sequence, at) = match found.record {
                Some(header) => (header.sequence(base), header.place),
                None if place.block < self.ring.head() => {
                    // Every live block holds a transaction, so a block with no record has lost its content.
                    damaged |= place == Place::start_of(place.block);
                    place = Place::start_of(place.block + 1);
                    base = self.base_range(place.block).await?.start;
                    continue;
                }
                None => (self.ring.state.next_sequence, self.ring.state.end),
            };
            // Report damage only if it can have hit a record that the reader wants.
            if damaged && sequence > wanted {
                *cursor = Cursor { next: sequence, hint: Some((at, base)) };
                return Err(SmallError::Damaged);
            }
            damaged = false;
            let Some(header) = found.record else {
                *cursor = Cursor { next: wanted, hint: Some((at, base)) };
                return Ok(None);
            };
            place.offset = header.end();
            if header.kind == RecordKind::Data && sequence >= wanted {
                let after = Cursor { next: sequence + 1, hint: Some((place, base)) };
                return Ok(Some(FetchedRecord { header, sequence, crc: found.crc, after }));
            }
        }
    }
}
