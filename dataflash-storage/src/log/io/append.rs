//! Writing to the log: appending records, discarding them, and opening the next block.

use core::ops::Range;

use dataflash_core::geometry::Geometry;
use serde::Serialize;

use super::{Bus, Log, Result, SmallResult, bisync};
use crate::Raw;
use crate::encoding::record::{self, AfterRecord, OVERHEAD, RecordKind};
use crate::encoding::value::{self, Encode};
use crate::ring::{Segment, Transaction};
use crate::small_error::SmallError;

#[bisync]
impl<B: Bus, G: Geometry> Log<'_, B, G> {
    /// Appends a record, and returns its sequence number.
    pub async fn append<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<u64, B> {
        self.ensure_loaded().await?;
        let len = self.checked_len(&value)?;
        self.append_record(&mut None, &value, len, None).await?;
        Ok(self.ring.state.next_sequence - 1)
    }

    /// Appends bytes that are stored as they are.
    pub async fn append_raw(&mut self, bytes: &[u8]) -> Result<u64, B> {
        self.append(&Raw(bytes)).await
    }

    /// Appends many records, packed into whole pages, and returns their sequence numbers.
    ///
    /// After an error or a power cut, the log may have only the first few of the records.
    pub async fn append_all<T: Serialize>(
        &mut self,
        values: impl IntoIterator<Item = T>,
    ) -> Result<Range<u64>, B> {
        self.ensure_loaded().await?;
        let first = self.ring.state.next_sequence;
        let (mut values, mut transaction) = (values.into_iter().peekable(), None);
        while let Some(value) = values.next() {
            let len = self.checked_len(&value)?;
            let next_len = values.peek().and_then(|next| self.checked_len(next).ok());
            self.append_record(&mut transaction, &value, len, next_len).await?;
        }
        Ok(first..self.ring.state.next_sequence)
    }

    /// Discards the records whose numbers are below `sequence`. This also works in a full log.
    ///
    /// Space becomes free only in whole blocks. The discarded bytes stay on the chip until their block is used
    /// again, or until `Storage::purge` erases them.
    pub async fn discard_before(&mut self, sequence: u64) -> Result<(), B> {
        self.ensure_loaded().await?;
        let mark = sequence.min(self.ring.state.next_sequence);
        if mark <= self.ring.state.mark {
            return Ok(());
        }
        // The mark in RAM is ahead of the chip until one of the writes below has finished.
        self.ring.state.unload();
        (self.ring.state.mark, self.ring.state.has_changed) = (mark, true);
        if self.ring.room() >= OVERHEAD + size_of_val(&mark) as u32 {
            let transaction = self.ring.begin_in_head().await?;
            self.write_mark(transaction).await?;
        } else if self.opens_without_loss().await? {
            let transaction = self.open_next().await?;
            self.write_mark(transaction).await?;
        } else {
            self.ring.rewrite_header().await?;
        }
        Ok(())
    }

    pub(crate) async fn maintain_ring(&mut self) -> SmallResult<bool, B> {
        if !self.ring.state.is_loaded() {
            return self.ensure_loaded().await.map(|()| true);
        }
        if self.ring.room() < self.ring.expected_commit_size()
            && self.may_open().await?
            && self.ring.opens_cheaply().await?
        {
            // A block is part of the ring only when it holds a transaction. Repeating the mark is a transaction
            // that changes nothing.
            let transaction = self.open_next().await?;
            self.write_mark(transaction).await?;
            return Ok(true);
        }
        self.ring.prepare_next_write().await
    }

    /// Whether the log may open the next block, which drops the records of the oldest block.
    async fn may_open(&mut self) -> SmallResult<bool, B> {
        Ok(self.ring.volume.layout.overwrites || self.opens_without_loss().await?)
    }

    async fn opens_without_loss(&mut self) -> SmallResult<bool, B> {
        Ok(match self.ring.next_dead_block() {
            Some(victim) => self.base_range(victim + 1).await?.end <= self.ring.state.mark,
            None => true,
        })
    }

    async fn open_next(&mut self) -> SmallResult<Transaction, B> {
        // One long record must not make `maintain` leave every later block early.
        self.ring.forget_commit_sizes();
        self.ring.begin_in_new_block(self.ring.head() + 1).await
    }

    async fn write_mark(&mut self, mut transaction: Transaction) -> SmallResult<(), B> {
        self.write_record(
            &mut transaction,
            RecordKind::Remove,
            Segment::Bytes(&self.ring.state.mark.to_le_bytes()),
            AfterRecord::Commit,
        )
        .await?;
        transaction.finish(self.ring.state);
        Ok(())
    }

    fn checked_len(&self, value: &dyn Encode) -> SmallResult<u32, B> {
        let (len, max) = (value::len(value)?, record::max_body(self.ring.block_size()));
        if len > max as usize { Err(SmallError::TooLarge { max: max as u16 }) } else { Ok(len as u32) }
    }

    /// Appends one record, in the `open` transaction if there is one. The transaction stays open if a next record
    /// of `next_len` bytes fits in the same block.
    async fn append_record(
        &mut self,
        open: &mut Option<Transaction>,
        value: &dyn Encode,
        len: u32,
        next_len: Option<u32>,
    ) -> SmallResult<(), B> {
        let mut transaction = match open.take() {
            Some(transaction) => transaction,
            None if OVERHEAD + len <= self.ring.room() => self.ring.begin_in_head().await?,
            None if self.may_open().await? => self.open_next().await?,
            None => return Err(SmallError::Full),
        };
        self.ring.note_commit_size(OVERHEAD + len);
        let end = transaction.place.offset + OVERHEAD + len;
        let last = next_len.is_none_or(|next| end + OVERHEAD + next > self.ring.block_size());
        self.write_record(
            &mut transaction,
            RecordKind::Data,
            Segment::Value(value, len),
            AfterRecord::commit_if(last),
        )
        .await?;
        self.ring.state.next_sequence += 1;
        if last {
            transaction.finish(self.ring.state);
        } else {
            *open = Some(transaction);
        }
        Ok(())
    }

    pub(super) async fn write_record(
        &mut self,
        transaction: &mut Transaction,
        kind: RecordKind,
        body: Segment<'_>,
        after_record: AfterRecord,
    ) -> SmallResult<(), B> {
        let header = self
            .ring
            .begin_record(transaction, kind, self.ring.state.next_sequence as u16, &[body], after_record)
            .await?;
        self.ring.end_record(transaction, &header).await
    }
}
