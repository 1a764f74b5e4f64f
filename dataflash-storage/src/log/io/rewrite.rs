//! The log: rewriting its blocks for a purge or a resize.

use dataflash_core::geometry::Geometry;

use super::{Attempt, Bus, Check, Log, bisync};
use crate::Cursor;
use crate::encoding::record::{Kind, OVERHEAD, Place};
use crate::fault::Fault;
use crate::log::cover::{self, Cover};
use crate::ring::PurgePosition;
use crate::volume::header::BlockHeader;

#[bisync]
impl<B: Bus, G: Geometry> Log<'_, B, G> {
    /// One step of `Storage::purge`. It says whether the pass goes on.
    pub(crate) async fn purge(&mut self, pass: &mut PurgePosition) -> Attempt<bool, B> {
        let was_loaded = self.ring.state.is_loaded();
        self.ready().await?;
        if self.ring.prepare_purge(pass, was_loaded).await? {
            return Ok(true);
        }
        let block = pass.block;
        if block > pass.last_block {
            return self.ring.purge_dead_block().await.map(|()| false);
        }
        let base = self.bounds(block).await?.start;
        if self.ring.purge_padding(block, base).await? {
            return Ok(true);
        }
        if base < self.ring.state.mark
            && let Some(cover) = self.discarded_stretch(block, base).await?
        {
            // The record of the mark can lie under the cover, so the head's header takes the mark.
            let header = (block == self.ring.head()).then(|| self.ring.block_header(block).encode());
            let (logical, volume) = (self.ring.logical_block(block), &mut *self.ring.volume);
            let patch = |offset, page: &mut [u8]| {
                cover.patch(offset, page);
                header.iter().for_each(|header| cover::put(page, offset, 0, header));
            };
            volume.flash.copy_block(logical, logical, &mut volume.page, patch).await?;
        }
        pass.block = block + 1;
        Ok(true)
    }

    /// A cover for the discarded records of a block, and for damage that can have held no others.
    async fn discarded_stretch(&mut self, block: u32, base: u64) -> Attempt<Option<Cover>, B> {
        let (mark, mut place, mut expected) = (self.ring.state.mark, Place::start_of(block), base);
        let mut cover = None::<Cover>;
        let mut extend = |from, to, next| {
            let start = cover.as_ref().map_or(from, |cover| cover.offsets.start);
            cover = (to - start >= OVERHEAD).then_some(Cover { block, offsets: start..to, next });
        };
        loop {
            let found = self.ring.next_record(place, self.ring.limit(block), Check::Whole(base)).await?;
            let sequence = match found.record {
                Some(record) => record.sequence(base),
                None if block == self.ring.head() => self.ring.state.next,
                None => self.bounds(block + 1).await?.end,
            };
            if let Some(end) = found.damage_end.filter(|_| sequence <= mark) {
                extend(place.offset, end, if found.record.is_some() { sequence } else { expected });
            }
            let Some(record) = found.record.filter(|_| sequence < mark) else { return Ok(cover) };
            expected = sequence + u64::from(record.kind == Kind::Data);
            if record.kind == Kind::Data {
                extend(record.place.offset, record.end(), expected);
            }
            place.offset = record.end();
        }
    }

    /// Fails unless a ring of so many `blocks` would hold all records that have not been discarded.
    pub(crate) async fn check_fit(&mut self, blocks: u32) -> Attempt<(), B> {
        let first = match self.seek(&mut Cursor::oldest()).await {
            Ok(None) => return Ok(()),
            Ok(Some(entry)) => entry.header.place.block,
            Err(Fault::Damaged) => self.locate(self.ring.state.mark).await?.0.block,
            Err(error) => return Err(error),
        };
        if self.ring.head() - first + 2 <= blocks { Ok(()) } else { Err(Fault::Full) }
    }

    /// Gives a sound header to each block that a ring of so many `blocks` keeps, and returns the head block.
    pub(crate) async fn prepare_resize(&mut self, blocks: u32) -> Attempt<u32, B> {
        while self.ring.clear_remains().await? {}
        let head = self.ring.head();
        for block in (self.ring.oldest().max((head + 2).saturating_sub(blocks))..head).rev() {
            if self.ring.header(block).await?.is_none() {
                let (bounds, start) = (self.bounds(block).await?, Place::start_of(block));
                let first =
                    self.ring.next_record(start, self.ring.block_size(), Check::Whole(bounds.start)).await?;
                let base = first.record.map_or(bounds.end, |record| record.sequence(bounds.start));
                let header = BlockHeader { base, ..self.ring.block_header(block) };
                let address = self.ring.address(Place { block, offset: 0 });
                self.ring.volume.flash.replace(address, &header.encode()).await?;
            }
        }
        Ok(head)
    }
}
