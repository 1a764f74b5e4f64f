//! Writing to the log: appending records, discarding them, and opening the next block.

use core::ops::Range;

use dataflash_core::geometry::Geometry;
use serde::Serialize;

use super::{Attempt, Bus, Log, Result, bisync};
use crate::Raw;
use crate::encoding::record::{self, Kind, OVERHEAD, Then};
use crate::encoding::value::{self, Encode};
use crate::fault::Fault;
use crate::ring::{Piece, Writer};

#[bisync]
impl<B: Bus, G: Geometry> Log<'_, B, G> {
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

    /// Discards the records with numbers below `sequence`. This works in a full log. Room comes
    /// back a block at a time. The records stay on the chip until then, or until `Storage::purge`.
    pub async fn discard_before(&mut self, sequence: u64) -> Result<(), B> {
        self.ready().await?;
        let mark = sequence.min(self.ring.state.next);
        if mark <= self.ring.state.mark {
            return Ok(());
        }
        // The mark in RAM is ahead of the chip until one of the writes below has finished.
        self.ring.state.unload();
        (self.ring.state.mark, self.ring.state.has_changed) = (mark, true);
        if self.ring.room() >= OVERHEAD + size_of_val(&mark) as u32 {
            let writer = self.ring.extend().await?;
            self.write_mark(writer).await?;
        } else if self.opens_without_loss().await? {
            let writer = self.open_next().await?;
            self.write_mark(writer).await?;
        } else {
            self.ring.rewrite_header().await?;
        }
        Ok(())
    }

    pub(crate) async fn maintain_ring(&mut self) -> Attempt<bool, B> {
        if !self.ring.state.is_loaded() {
            return self.ready().await.map(|()| true);
        }
        if self.ring.room() < self.ring.expected_size()
            && self.may_open().await?
            && self.ring.opens_cheaply().await?
        {
            // A block counts once it has a transaction, and this one changes nothing.
            let writer = self.open_next().await?;
            self.write_mark(writer).await?;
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
        self.write(
            &mut writer,
            Kind::Remove,
            Piece::Bytes(&self.ring.state.mark.to_le_bytes()),
            Then::Commit,
        )
        .await?;
        writer.finish(self.ring.state);
        Ok(())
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
        if last {
            writer.finish(self.ring.state);
        } else {
            *open = Some(writer);
        }
        Ok(())
    }

    pub(super) async fn write(
        &mut self,
        writer: &mut Writer,
        kind: Kind,
        body: Piece<'_>,
        then: Then,
    ) -> Attempt<(), B> {
        let header = self.ring.record(writer, kind, self.ring.state.next as u16, &[body], then).await?;
        self.ring.seal(writer, header).await
    }
}
