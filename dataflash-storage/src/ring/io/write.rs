//! Writing transactions: only their bytes on an E part, whole pages on a D part.

use dataflash_core::geometry::Geometry;

use super::{Attempt, Bus, Ring, bisync, read_flash};
use crate::Region;
use crate::encoding::checksum;
use crate::encoding::record::{Header, Kind, Place, Then};
use crate::fault::Fault;
use crate::ring::{Piece, Update, Writer};
use crate::volume::header::{BlockHeader, VERSION};

#[bisync]
impl<B: Bus, G: Geometry> Ring<'_, B, G> {
    /// Starts a transaction in the head block, which must have [`room`](Self::room) for it.
    pub async fn extend(&mut self) -> Attempt<Writer, B> {
        self.state.has_changed |= self.region == Region::Kv;
        let update = self.begin().await?;
        debug_assert!(self.state.end.offset <= self.state.free, "a transaction would overwrite the last one");
        let place = Place { block: self.head(), offset: self.state.free };
        Ok(Writer::new(place, update))
    }

    /// Erases a block and starts a transaction in it.
    pub async fn open(&mut self, block: u32) -> Attempt<Writer, B> {
        debug_assert!(block == 0 || block == self.head() + 1, "only the dead block may be erased");
        self.state.has_changed = true;
        let update = self.begin().await?;
        let place = Place { block, offset: 0 };
        let address = self.address(place);
        // Otherwise the first page replaces the block in one step, as its header keeps the gap.
        if !self.state.skips_numbers {
            self.volume.flash.erase(address, address + self.block_size()).await?;
        }
        self.state.base = self.state.next;
        let mut writer = Writer::new(place, update);
        self.put(&mut writer, Piece::Bytes(&self.block_header(block).encode())).await?;
        Ok(writer)
    }

    /// Adds a record.
    pub async fn record(
        &mut self,
        writer: &mut Writer,
        kind: Kind,
        tag: u16,
        body: &[Piece<'_>],
        then: Then,
    ) -> Attempt<Header, B> {
        let len = body.iter().map(Piece::len).sum();
        let last = then == Then::Commit;
        let header = Header { place: writer.place, kind, first: writer.first, last, len, tag };
        writer.first = false;
        self.put(writer, Piece::Bytes(&header.encode())).await?;
        writer.crc = 0;
        for &piece in body {
            self.put(writer, piece).await?;
        }
        Ok(header)
    }

    /// Ends a record with its CRC. After the last one, the transaction is durable.
    pub async fn seal(&mut self, writer: &mut Writer, header: Header) -> Attempt<(), B> {
        self.put(writer, Piece::Bytes(&header.trailer(writer.crc))).await?;
        debug_assert_eq!(writer.place.offset, header.end());
        if header.last {
            (self.state.end, self.state.ends_in_filler) = (writer.place, header.is_filler());
            self.flush(writer).await?;
            (self.state.free, self.state.skips_numbers) = (writer.flushed, false);
            if header.kind == Kind::Reset {
                // Damage to a format's page looks like a cut in it, so no data may lie there.
                self.state.free = writer.flushed.next_multiple_of(self.page_size());
            }
        }
        Ok(())
    }

    /// Stores the log's mark in the head block's header, for when the block has no room.
    pub async fn rewrite_header(&mut self) -> Attempt<(), B> {
        self.state.headless = true;
        self.repair_head().await
    }

    /// Makes the repairs that the next transaction would otherwise have to make.
    pub(super) async fn repair_head(&mut self) -> Attempt<(), B> {
        self.begin().await?.finish(self.state);
        Ok(())
    }

    /// Mends what a cut left, so that anything unreadable inside a ring is damage.
    async fn begin(&mut self) -> Attempt<Update, B> {
        let update = self.state.begin_update();
        if self.state.torn {
            let record = self.gap_record();
            let bytes = record.map(|record| [record.encode(), record.trailer(0)]);
            let bytes = bytes.as_ref().map_or(&[][..], |bytes| bytes.as_flattened());
            self.volume.flash.replace_tail(self.address(self.state.end), bytes).await?;
            self.state.end.offset += bytes.len() as u32;
            self.state.torn = false;
        }
        if self.state.headless {
            let address = self.address(Place { block: self.head(), offset: 0 });
            self.volume.flash.replace(address, &self.block_header(self.head()).encode()).await?;
            self.state.headless = false;
        }
        Ok(update)
    }

    /// What takes the place of a log's torn remains. Only they show which numbers have been skipped.
    pub(super) fn gap_record(&self) -> Option<Header> {
        let (place, next) = (self.state.end, self.state.next);
        let record = Header { place, kind: Kind::Reset, first: true, last: true, len: 0, tag: next as u16 };
        let fits = record.end() <= self.block_size() && self.is_within_reach(next, self.state.base);
        (self.region == Region::Log && self.state.torn && fits).then_some(record)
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

    async fn put(&mut self, writer: &mut Writer, piece: Piece<'_>) -> Attempt<(), B> {
        let page_size = self.page_size();
        // Only a value whose encoding changes between two passes could get here.
        if writer.place.offset + piece.len() > self.block_size() {
            return Err(Fault::Encode);
        }
        let mut done = 0;
        while done < piece.len() {
            let at = writer.place.offset % page_size;
            let len = (piece.len() - done).min(page_size - at);
            let source = if let Piece::Stored(place, ..) = piece { self.address(place) } else { 0 };
            let out = &mut self.volume.page.as_mut()[at as usize..][..len as usize];
            match piece {
                Piece::Bytes(bytes) => out.copy_from_slice(&bytes[done as usize..][..len as usize]),
                Piece::Value(value, total) => {
                    value
                        .window(done as usize, out)
                        .filter(|&len| len == total as usize)
                        .ok_or(Fault::Encode)?;
                }
                Piece::Stored(.., reading) => {
                    read_flash(&mut self.volume.flash, source + done, out, reading).await?
                }
                Piece::Zeros(_) => out.fill(0),
            }
            writer.crc = checksum::extend(writer.crc, out);
            writer.place.offset += len;
            done += len;
            if at + len == page_size {
                self.flush(writer).await?;
            }
        }
        Ok(())
    }

    async fn flush(&mut self, writer: &mut Writer) -> Attempt<(), B> {
        let (page_size, len) = (self.page_size(), writer.place.offset - writer.flushed);
        if len == 0 {
            return Ok(());
        }
        let address = self.address(Place { block: writer.place.block, offset: writer.flushed });
        let (flash, page) = (&mut self.volume.flash, &mut self.volume.page.as_mut()[..page_size as usize]);
        let is_partial = len < page_size && flash.chip().identify().await?.has_byte_writes();
        let bytes = if is_partial {
            &page[(writer.flushed % page_size) as usize..][..len as usize]
        } else {
            page[len as usize..].fill(0xFF);
            page
        };
        if writer.flushed == 0 && self.state.skips_numbers {
            flash.replace_tail(address, bytes).await?;
        } else if is_partial {
            flash.write_bytes(address, bytes).await?;
        } else {
            flash.write_and_read_back(address, bytes).await?;
        }
        writer.flushed += bytes.len() as u32;
        Ok(())
    }
}
