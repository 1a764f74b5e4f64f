//! Appending to the log, and reading it.

mod rewrite;

use core::ops::Range;

use dataflash_core::geometry::Geometry;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::ring::{Check, Loaded, Piece, Ring, Writer};
use super::{Attempt, Bus, Result, bisync};
use crate::encoding::record::{self, Header, Kind, OVERHEAD, Place, Then};
use crate::encoding::value::{self, Encode};
use crate::fault::Fault;
use crate::{Cursor, Raw};

/// The record log, from `Storage::log`: postcard or raw records with sequence numbers.
///
/// Numbers start at 0, rise by one and never repeat; an append or a `maintain` that is interrupted
/// can leave a gap.
/// A record may fill a block, up to 4 kB, and takes eight bytes more than its content. A commit
/// on a D part, and the first after a mount on any part, starts a new page.
pub struct Log<'a, B, G: Geometry> {
    pub(super) ring: Ring<'a, B, G>,
}

/// A record that a cursor has reached. It has just been fetched.
struct Entry {
    header: Header,
    sequence: u64,
    crc: u32,
    /// The cursor behind it.
    after: Cursor,
}

#[bisync]
impl<B: Bus, G: Geometry> Log<'_, B, G> {
    /// Opens the log, and formats it if it is blank. Unlike `Storage::mount`, it links no code of the other regions.
    pub async fn mount(&mut self) -> Result<(), B> {
        Ok(self.ready().await?)
    }

    /// Like `Storage::maintain`, for the driver and the log only.
    pub async fn maintain(&mut self) -> Result<bool, B> {
        Ok(self.ring.volume.maintain().await? || self.maintain_ring().await?)
    }

    /// Appends a record, and returns its sequence number.
    pub async fn append<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<u64, B> {
        self.ready().await?;
        let len = self.measure(&value)?;
        self.push(&mut None, &value, len, None).await?;
        Ok(self.ring.state.next - 1)
    }

    /// Appends bytes that are stored as they are.
    pub async fn append_raw(&mut self, bytes: &[u8]) -> Result<u64, B> {
        self.append(&Raw(bytes)).await
    }

    /// Appends many records, packed into whole pages, and returns their sequence numbers.
    ///
    /// After an error or a power cut, the log has some first part of them.
    pub async fn append_all<T: Serialize>(
        &mut self,
        values: impl IntoIterator<Item = T>,
    ) -> Result<Range<u64>, B> {
        self.ready().await?;
        let first = self.ring.state.next;
        let (mut values, mut writer) = (values.into_iter().peekable(), None);
        while let Some(value) = values.next() {
            let len = self.measure(&value)?;
            let following = values.peek().and_then(|next| self.measure(next).ok());
            self.push(&mut writer, &value, len, following).await?;
        }
        Ok(first..self.ring.state.next)
    }

    /// Reads the record at `cursor` with its number, and moves on. If it is within eight bytes of
    /// a page or longer, use [`read_with`](Self::read_with).
    ///
    /// After [`Error::Damaged`](crate::Error::Damaged) or [`Error::Decode`](crate::Error::Decode), the cursor stands
    /// behind the bad record.
    pub async fn read<T: DeserializeOwned>(&mut self, cursor: &mut Cursor) -> Result<Option<(u64, T)>, B> {
        let Some(entry) = self.seek(cursor).await? else { return Ok(None) };
        let body = self.ring.fetched_body(entry.header.size(), 0)?;
        *cursor = entry.after;
        Ok(Some((entry.sequence, value::decode(body)?)))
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
        let Some(entry) = self.seek(cursor).await? else { return Ok(None) };
        let bytes =
            self.ring.copy_body(entry.header.place, entry.header.size(), entry.crc, &[], buffer).await?;
        *cursor = entry.after;
        Ok(Some((entry.sequence, bytes)))
    }

    /// Discards the records with numbers below `sequence`. This works in a full log. Room comes
    /// back a block at a time. The records stay on the chip until then, or until `Storage::purge`.
    pub async fn discard_before(&mut self, sequence: u64) -> Result<(), B> {
        self.ready().await?;
        let mark = sequence.min(self.ring.state.next);
        if mark <= self.ring.state.mark {
            return Ok(());
        }
        (self.ring.state.mark, self.ring.state.loaded, self.ring.state.has_changed) = (mark, false, true);
        if self.ring.room() >= OVERHEAD + size_of_val(&mark) as u32 {
            let writer = self.ring.extend().await?;
            self.write_mark(writer).await?;
        } else if self.opens_without_loss().await? {
            let writer = self.open_next().await?;
            self.write_mark(writer).await?;
        } else {
            self.ring.rewrite_header().await?;
        }
        self.ring.state.loaded = true;
        Ok(())
    }

    /// A cursor at the oldest of the newest `count` records, or at the oldest of all if the log has fewer.
    ///
    /// Counting back from [`next_sequence`](Self::next_sequence) can miss records, because numbers have gaps. This
    /// reads only the blocks that hold those records. Records that are damaged are not counted. With a `count` of
    /// zero, the cursor stands behind the newest record.
    pub async fn newest(&mut self, mut count: u32) -> Result<Cursor, B> {
        self.ready().await?;
        for block in (self.ring.oldest()..=self.ring.head()).rev() {
            let base = self.bounds(block).await?.start;
            let (found, _) = self.pass_records(block, base, u32::MAX).await?;
            if found >= count {
                return Ok(self.pass_records(block, base, found - count).await?.1);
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
    async fn pass_records(&mut self, block: u32, base: u64, most: u32) -> Attempt<(u32, Cursor), B> {
        let (mut place, mut passed, mut next) = (Place::start_of(block), 0, base);
        while let Some(header) =
            self.ring.next_record(place, self.ring.limit(block), Check::Whole(base)).await?.record
        {
            if header.kind == Kind::Data && header.sequence(base) >= self.ring.state.mark {
                if passed == most {
                    return Ok((
                        passed,
                        Cursor { next: header.sequence(base), hint: Some((header.place, base)) },
                    ));
                }
                (passed, next) = (passed + 1, header.sequence(base) + 1);
            }
            place.offset = header.end();
        }
        Ok((passed, Cursor::at(next)))
    }

    /// The number that the next record will get, if it is appended in this boot.
    ///
    /// After a power cut, the gap in the numbers is not fixed until the log is written again, so a later boot can give
    /// a lower number. To remember the end of the log across boots, use [`newest(0)`](Self::newest).
    pub async fn next_sequence(&mut self) -> Result<u64, B> {
        self.ready().await?;
        Ok(self.ring.state.next)
    }

    /// The bytes that can be appended before an undiscarded record is overwritten, or the log is
    /// full. `Storage::maintain` can overwrite the oldest block once less than a page of this is left.
    pub async fn free_space(&mut self) -> Result<u32, B> {
        self.ready().await?;
        let (first, _) = self.locate(self.ring.state.mark).await?;
        let in_use = self.ring.head() - first.block + 1;
        Ok((self.ring.blocks() - 1 - in_use) * record::block_room(self.ring.block_size()) + self.ring.room())
    }

    /// Whether opening the log dropped its last commit. A power cut during an append does that,
    /// and so does damage to the very last one: the two look alike. The commit may have been one of
    /// `Storage::maintain`, which held no record.
    pub async fn rolled_back(&mut self) -> Result<bool, B> {
        self.ready().await?;
        Ok(self.ring.state.rolled_back)
    }

    pub(super) async fn ready(&mut self) -> Attempt<(), B> {
        if !self.ring.state.loaded {
            if self.ring.load().await? == Loaded::Blank {
                let mut writer = self.ring.open(0).await?;
                self.write(&mut writer, Kind::Reset, Piece::Zeros(0), Then::Commit).await?;
            }
            self.ring.state.loaded = true;
        }
        Ok(())
    }

    pub(super) async fn maintain_ring(&mut self) -> Attempt<bool, B> {
        if !self.ring.state.loaded {
            return self.ready().await.map(|()| true);
        }
        if self.ring.room() < self.ring.expected_size()
            && self.may_open().await?
            && self.ring.opens_cheaply().await?
        {
            // A block counts once it has a transaction, and this one changes nothing.
            let writer = self.open_next().await?;
            self.write_mark(writer).await?;
            self.ring.state.loaded = true;
            return Ok(true);
        }
        self.ring.prepare().await
    }

    /// Whether the records that the next block would cost may be lost.
    async fn may_open(&mut self) -> Attempt<bool, B> {
        Ok(self.ring.volume.layout.overwrites || self.opens_without_loss().await?)
    }

    async fn opens_without_loss(&mut self) -> Attempt<bool, B> {
        Ok(match self.ring.victim() {
            Some(victim) => self.bounds(victim + 1).await?.end <= self.ring.state.mark,
            None => true,
        })
    }

    async fn open_next(&mut self) -> Attempt<Writer, B> {
        // One long record must not make `maintain` leave every later block early.
        self.ring.forget_sizes();
        self.ring.open(self.ring.head() + 1).await
    }

    async fn write_mark(&mut self, mut writer: Writer) -> Attempt<(), B> {
        self.write(&mut writer, Kind::Remove, Piece::Bytes(&self.ring.state.mark.to_le_bytes()), Then::Commit)
            .await
    }

    fn measure(&self, value: &dyn Encode) -> Attempt<u32, B> {
        let (len, max) = (value::len(value)?, record::max_body(self.ring.block_size()));
        if len > max as usize { Err(Fault::TooLarge { max: max as u16 }) } else { Ok(len as u32) }
    }

    /// Adds a record. The transaction stays open if one of `following` bytes fits behind it.
    async fn push(
        &mut self,
        open: &mut Option<Writer>,
        value: &dyn Encode,
        len: u32,
        following: Option<u32>,
    ) -> Attempt<(), B> {
        let mut writer = match open.take() {
            Some(writer) => writer,
            None if OVERHEAD + len <= self.ring.room() => self.ring.extend().await?,
            None if self.may_open().await? => self.open_next().await?,
            None => return Err(Fault::Full),
        };
        self.ring.note_size(OVERHEAD + len);
        let end = writer.place.offset + OVERHEAD + len;
        let last = following.is_none_or(|next| end + OVERHEAD + next > self.ring.block_size());
        self.write(&mut writer, Kind::Data, Piece::Value(value, len), Then::commit_if(last)).await?;
        self.ring.state.next += 1;
        self.ring.state.loaded = last;
        *open = (!last).then_some(writer);
        Ok(())
    }

    async fn write(
        &mut self,
        writer: &mut Writer,
        kind: Kind,
        body: Piece<'_>,
        then: Then,
    ) -> Attempt<(), B> {
        let header = self.ring.record(writer, kind, self.ring.state.next as u16, &[body], then).await?;
        self.ring.seal(writer, header).await
    }

    /// The least and the most that a block's first number can be. They differ only if its
    /// header is damaged.
    async fn bounds(&mut self, block: u32) -> Attempt<Range<u64>, B> {
        let slack = u64::from(self.ring.block_size());
        for later in block..=self.ring.head() {
            if let Some(header) = self.ring.header(later).await? {
                return Ok(header.base.saturating_sub(u64::from(later - block) * slack)..header.base);
            }
        }
        let behind = u64::from(self.ring.head() - block) * slack;
        Ok(self.ring.state.base.saturating_sub(behind)..self.ring.state.next)
    }

    /// The start of the last block that begins at or before `sequence`, and its least number.
    async fn locate(&mut self, sequence: u64) -> Attempt<(Place, u64), B> {
        let (mut low, mut high) = (self.ring.oldest(), self.ring.head());
        while low < high {
            let middle = (low + high).div_ceil(2);
            if self.bounds(middle).await?.end <= sequence { low = middle } else { high = middle - 1 }
        }
        Ok((Place::start_of(low), self.bounds(low).await?.start))
    }

    /// Finds the record at `cursor`. The cursor itself only moves past damage, or to the end.
    async fn seek(&mut self, cursor: &mut Cursor) -> Attempt<Option<Entry>, B> {
        self.ready().await?;
        let wanted = cursor.next.max(self.ring.state.mark);
        let live = self.ring.oldest()..=self.ring.head();
        let (mut place, mut base) = match cursor.hint {
            Some(hint) if live.contains(&hint.0.block) && wanted == cursor.next => hint,
            _ => self.locate(wanted).await?,
        };
        let mut damaged = false;
        loop {
            let found =
                self.ring.next_record(place, self.ring.limit(place.block), Check::Whole(base)).await?;
            damaged |= found.damage_end.is_some();
            let (sequence, at) = match found.record {
                Some(header) => (header.sequence(base), header.place),
                None if place.block < self.ring.head() => {
                    // A block with nothing at all in it was wiped.
                    damaged |= place == Place::start_of(place.block);
                    place = Place::start_of(place.block + 1);
                    base = self.bounds(place.block).await?.start;
                    continue;
                }
                None => (self.ring.state.next, self.ring.state.end),
            };
            // Damage is the reader's concern only if a record that it wants can have been there.
            if damaged && sequence > wanted {
                *cursor = Cursor { next: sequence, hint: Some((at, base)) };
                return Err(Fault::Damaged);
            }
            damaged = false;
            let Some(header) = found.record else {
                *cursor = Cursor { next: wanted, hint: Some((at, base)) };
                return Ok(None);
            };
            place.offset = header.end();
            if header.kind == Kind::Data && sequence >= wanted {
                let after = Cursor { next: sequence + 1, hint: Some((place, base)) };
                return Ok(Some(Entry { header, sequence, crc: found.crc, after }));
            }
        }
    }
}
