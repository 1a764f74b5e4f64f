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

/// A record that a cursor has reached. It has just been fetched.
pub(super) struct FetchedRecord {
    pub header: RecordHeader,
    sequence: u64,
    crc: u32,
    /// The cursor behind it.
    after: Cursor,
}

#[bisync]
impl<B: Bus, G: Geometry> Log<'_, B, G> {
    /// Reads the record at `cursor` with its number, and moves on. If it is within eight bytes of
    /// a page or longer, use [`read_with`](Self::read_with).
    ///
    /// After [`Error::Damaged`](crate::Error::Damaged) or [`Error::Decode`](crate::Error::Decode), the cursor stands
    /// behind the bad record.
    pub async fn read<T: DeserializeOwned>(&mut self, cursor: &mut Cursor) -> Result<Option<(u64, T)>, B> {
        let Some(fetched) = self.seek(cursor).await? else { return Ok(None) };
        let body = self.ring.fetched_body(fetched.header.size(), 0)?;
        *cursor = fetched.after;
        Ok(Some((fetched.sequence, value::decode(body)?)))
    }

    /// Like [`read`](Self::read), for a record of any size, which may borrow from `buffer`.
    pub async fn read_with<'b, T: Deserialize<'b>>(
        &mut self,
        cursor: &mut Cursor,
        buffer: &'b mut [u8],
    ) -> Result<Option<(u64, T)>, B> {
        let Some((sequence, bytes)) = self.read_raw(cursor, buffer).await? else { return Ok(None) };
        Ok(Some((sequence, value::decode(bytes)?)))
    }

    /// Like [`read`](Self::read), but gives the record's bytes at the start of `buffer`.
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

    /// A cursor at the oldest of the newest `count` records, or at the oldest of all if the log has fewer.
    ///
    /// Counting back from [`next_sequence`](Self::next_sequence) can miss records, because numbers have gaps. This
    /// reads only the blocks that hold those records. Records that are damaged are not counted. With a `count` of
    /// zero, the cursor stands behind the newest record.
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

    /// Passes up to `most` records of a block that are not discarded. Returns how many, and a cursor at the next
    /// record, or behind the last one.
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

    /// Finds the record at `cursor`. The cursor itself only moves past damage, or to the end.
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
                    // A block with nothing at all in it was wiped.
                    damaged |= place == Place::start_of(place.block);
                    place = Place::start_of(place.block + 1);
                    base = self.base_range(place.block).await?.start;
                    continue;
                }
                None => (self.ring.state.next_sequence, self.ring.state.end),
            };
            // Damage is the reader's concern only if a record that it wants can have been there.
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
