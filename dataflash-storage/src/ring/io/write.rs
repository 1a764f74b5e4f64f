//! Writing transactions. On an E part, only the bytes of the records are programmed. On a D part, whole pages are
//! programmed.

use dataflash_core::geometry::Geometry;

use super::{Bus, Ring, SmallResult, bisync, read_flash};
use crate::Region;
use crate::encoding::checksum;
use crate::encoding::record::{AfterRecord, Place, RecordHeader, RecordKind};
use crate::ring::{Segment, Transaction, Update};
use crate::small_error::SmallError;
use crate::volume::header::{BlockHeader, VERSION};

#[bisync]
impl<B: Bus, G: Geometry> Ring<'_, B, G> {
    /// Starts a transaction in the head block, which must have [`room`](Self::room) for it.
    pub async fn begin_in_head(&mut self) -> SmallResult<Transaction, B> {
        self.state.has_changed |= self.region == Region::Kv;
        let update = self.begin_write().await?;
        debug_assert!(
            self.state.end.offset <= self.state.write_offset,
            "a transaction would overwrite the last one"
        );
        let place = Place { block: self.head(), offset: self.state.write_offset };
        Ok(Transaction::new(place, update))
    }

    /// Erases a block and starts a transaction in it.
    pub async fn begin_in_new_block(&mut self, block: u32) -> SmallResult<Transaction, B> {
        debug_assert!(block == 0 || block == self.head() + 1, "only the dead block may be erased");
        self.state.has_changed = true;
        let update = self.begin_write().await?;
        let place = Place { block, offset: 0 };
        let address = self.address(place);
        // The dead block may be the only evidence of a gap in the log's numbers. It is then not erased here.
        // `flush` replaces it in one step with the new first page, whose header saves the gap.
        if !self.state.has_unsaved_gap {
            self.volume.flash.erase(address, address + self.block_size()).await?;
        }
        self.state.base = self.state.next_sequence;
        let mut transaction = Transaction::new(place, update);
        self.write_segment(&mut transaction, Segment::Bytes(&self.block_header(block).encode())).await?;
        Ok(transaction)
    }

    /// Adds the header and the body of a record. [`end_record`](Self::end_record) must follow.
    pub async fn begin_record(
        &mut self,
        transaction: &mut Transaction,
        kind: RecordKind,
        tag: u16,
        body: &[Segment<'_>],
        after_record: AfterRecord,
    ) -> SmallResult<RecordHeader, B> {
        let len = body.iter().map(Segment::len).sum();
        let last = after_record == AfterRecord::Commit;
        let header =
            RecordHeader { place: transaction.place, kind, first: transaction.first, last, len, tag };
        transaction.first = false;
        self.write_segment(transaction, Segment::Bytes(&header.encode())).await?;
        transaction.crc = 0;
        for &segment in body {
            self.write_segment(transaction, segment).await?;
        }
        Ok(header)
    }

    /// Ends a record with its CRC. If this is the last record, the transaction is on the chip when the call
    /// returns.
    pub async fn end_record(
        &mut self,
        transaction: &mut Transaction,
        header: &RecordHeader,
    ) -> SmallResult<(), B> {
        self.write_segment(transaction, Segment::Bytes(&header.trailer(transaction.crc))).await?;
        debug_assert_eq!(transaction.place.offset, header.end());
        if header.last {
            (self.state.end, self.state.ends_in_filler) = (transaction.place, header.is_filler());
            self.flush(transaction).await?;
            (self.state.write_offset, self.state.has_unsaved_gap) = (u32::from(transaction.flushed), false);
            if header.kind == RecordKind::Reset {
                // Damage to the page that a format wrote looks like an interrupted format, and the next mount would
                // format again. So no data may share that page.
                self.state.write_offset = u32::from(transaction.flushed).next_multiple_of(self.page_size());
            }
        }
        Ok(())
    }

    /// Stores the log's mark in the head block's header. The log does this when it has no room for a record.
    pub async fn rewrite_header(&mut self) -> SmallResult<(), B> {
        self.state.must_rewrite_header = true;
        self.repair_head().await
    }

    /// Makes the repairs that the next transaction would otherwise have to make.
    pub(super) async fn repair_head(&mut self) -> SmallResult<(), B> {
        self.begin_write().await?.finish(self.state);
        Ok(())
    }

    /// Starts an update, and repairs what a power cut left in the head block. Every write starts here, so
    /// unreadable bytes before a later record always mean damage.
    async fn begin_write(&mut self) -> SmallResult<Update, B> {
        let update = self.state.begin_update();
        if self.state.has_torn_commit {
            let record = self.gap_record();
            let bytes = record.map(|record| [record.encode(), record.trailer(0)]);
            let bytes = bytes.as_ref().map_or(&[][..], |bytes| bytes.as_flattened());
            self.volume.flash.replace_tail(self.address(self.state.end), bytes).await?;
            self.state.end.offset += bytes.len() as u32;
            self.state.has_torn_commit = false;
        }
        if self.state.must_rewrite_header {
            let address = self.address(Place { block: self.head(), offset: 0 });
            self.volume.flash.replace(address, &self.block_header(self.head()).encode()).await?;
            self.state.must_rewrite_header = false;
        }
        Ok(update)
    }

    /// The record that replaces a torn transaction in a log. The torn bytes are the only evidence of skipped
    /// sequence numbers, so this record saves the next number.
    pub(super) fn gap_record(&self) -> Option<RecordHeader> {
        let (place, next) = (self.state.end, self.state.next_sequence);
        let record = RecordHeader {
            place,
            kind: RecordKind::Reset,
            first: true,
            last: true,
            len: 0,
            tag: next as u16,
        };
        let fits = record.end() <= self.block_size() && self.is_within_reach(next, self.state.base);
        (self.region == Region::Log && self.state.has_torn_commit && fits).then_some(record)
    }

    pub fn block_header(&self, block: u32) -> BlockHeader {
        let state = &self.state;
        BlockHeader {
            region: self.region,
            version: VERSION,
            sizes: state.sizes,
            block,
            base: state.base,
            mark: state.mark,
            mended: false,
        }
    }

    async fn write_segment(
        &mut self,
        transaction: &mut Transaction,
        segment: Segment<'_>,
    ) -> SmallResult<(), B> {
        let page_size = self.page_size();
        // The caller has checked the size, so this only happens if a value encodes differently each time.
        if transaction.place.offset + segment.len() > self.block_size() {
            return Err(SmallError::Encode);
        }
        let mut done = 0;
        while done < segment.len() {
            let at = transaction.place.offset % page_size;
            let len = (segment.len() - done).min(page_size - at);
            let source = if let Segment::Stored(place, ..) = segment { self.address(place) } else { 0 };
            let out = &mut self.volume.page.as_mut()[at as usize..][..len as usize];
            match segment {
                Segment::Bytes(bytes) => out.copy_from_slice(&bytes[done as usize..][..len as usize]),
                Segment::Value(value, total) => {
                    value
                        .window(done as usize, out)
                        .filter(|&len| len == total as usize)
                        .ok_or(SmallError::Encode)?;
                }
                Segment::Stored(.., reading) => {
                    read_flash(&mut self.volume.flash, source + done, out, reading).await?
                }
                Segment::Zeros(_) => out.fill(0),
            }
            transaction.crc = checksum::extend(transaction.crc, out);
            transaction.place.offset += len;
            done += len;
            if at + len == page_size {
                self.flush(transaction).await?;
            }
        }
        Ok(())
    }

    /// Programs the bytes that wait in the page buffer.
    async fn flush(&mut self, transaction: &mut Transaction) -> SmallResult<(), B> {
        let flushed = u32::from(transaction.flushed);
        let (page_size, len) = (self.page_size(), transaction.place.offset - flushed);
        if len == 0 {
            return Ok(());
        }
        let address = self.address(Place { block: transaction.place.block, offset: flushed });
        let (flash, page) = (&mut self.volume.flash, &mut self.volume.page.as_mut()[..page_size as usize]);
        let is_partial = len < page_size && flash.chip().identify().await?.has_byte_writes();
        let bytes = if is_partial {
            &page[(flushed % page_size) as usize..][..len as usize]
        } else {
            page[len as usize..].fill(0xFF);
            page
        };
        if flushed == 0 && self.state.has_unsaved_gap {
            flash.replace_tail(address, bytes).await?;
        } else if is_partial {
            flash.write_bytes(address, bytes).await?;
        } else {
            flash.write_and_read_back(address, bytes).await?;
        }
        transaction.flushed += bytes.len() as u16;
        Ok(())
    }
}
