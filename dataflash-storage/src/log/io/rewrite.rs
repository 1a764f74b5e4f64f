//! Rewriting the log's blocks for a purge or a resize.

use dataflash_core::geometry::Geometry;

use super::{Bus, Check, Log, SmallResult, bisync};
use crate::Cursor;
use crate::encoding::record::{OVERHEAD, Place, RecordKind};
use crate::log::zero_fill::{self, ZeroFill};
use crate::ring::PurgePosition;
use crate::small_error::SmallError;
use crate::volume::header::BlockHeader;

#[bisync]
impl<B: Bus, G: Geometry> Log<'_, B, G> {
    /// Does one step of `Storage::purge`, and returns whether the pass continues.
    pub(crate) async fn purge(&mut self, pass: &mut PurgePosition) -> SmallResult<bool, B> {
        let was_loaded = self.ring.state.is_loaded();
        self.ensure_loaded().await?;
        if self.ring.prepare_purge(pass, was_loaded).await? {
            return Ok(true);
        }
        let block = pass.block;
        if block > pass.last_block {
            return self.ring.purge_dead_block().await.map(|()| false);
        }
        let base = self.base_range(block).await?.start;
        // The padding gets a step of its own, because each search reads every record of the block.
        if pass.next_padding <= block {
            let has_erased = self.ring.purge_padding(block, Check::WholeRecord(base)).await?;
            pass.next_padding = block + u32::from(!has_erased);
            return Ok(true);
        }
        if base < self.ring.state.mark
            && let Some(fill) = self.fill_for_discarded(block, base).await?
        {
            // The zeros may replace the record that holds the mark, so the mark is also written to the head block's
            // header.
            let header = (block == self.ring.head()).then(|| self.ring.block_header(block).encode());
            let (logical, volume) = (self.ring.logical_block(block), &mut *self.ring.volume);
            let patch = |offset, page: &mut [u8]| {
                fill.patch(offset, page);
                header.iter().for_each(|header| zero_fill::put(page, offset, 0, header));
            };
            volume.flash.copy_block(logical, logical, &mut volume.page, patch).await?;
        }
        pass.block = block + 1;
        Ok(true)
    }

    /// Finds the range of a block that holds discarded records. The range includes damaged bytes that can have held
    /// only discarded records.
    async fn fill_for_discarded(&mut self, block: u32, base: u64) -> SmallResult<Option<ZeroFill>, B> {
        let (mark, mut place, mut expected) = (self.ring.state.mark, Place::start_of(block), base);
        let mut fill = None::<ZeroFill>;
        let mut extend = |from, to, next| {
            let start = fill.as_ref().map_or(from, |fill| fill.offsets.start);
            fill = (to - start >= OVERHEAD).then_some(ZeroFill { block, offsets: start..to, next });
        };
        loop {
            let found =
                self.ring.next_record(place, self.ring.limit(block), Check::WholeRecord(base)).await?;
            let sequence = match found.record {
                Some(record) => record.sequence(base),
                None if block == self.ring.head() => self.ring.state.next_sequence,
                None => self.base_range(block + 1).await?.end,
            };
            if let Some(end) = found.damage_end.filter(|_| sequence <= mark) {
                extend(place.offset, end, if found.record.is_some() { sequence } else { expected });
            }
            let Some(record) = found.record.filter(|_| sequence < mark) else { return Ok(fill) };
            expected = sequence + u64::from(record.kind == RecordKind::Data);
            if record.kind == RecordKind::Data {
                extend(record.place.offset, record.end(), expected);
            }
            place.offset = record.end();
        }
    }

    /// Fails unless a ring of `blocks` blocks would hold all records that have not been discarded.
    pub(crate) async fn check_fit(&mut self, blocks: u32) -> SmallResult<(), B> {
        let first = match self.seek(&mut Cursor::oldest()).await {
            Ok(None) => return Ok(()),
            Ok(Some(fetched)) => fetched.header.place.block,
            Err(SmallError::Damaged) => self.locate(self.ring.state.mark).await?.0.block,
            Err(error) => return Err(error),
        };
        if self.ring.head() - first + 2 <= blocks { Ok(()) } else { Err(SmallError::Full) }
    }

    /// Repairs the header of each block that a ring of `blocks` blocks will keep, and returns the head block.
    pub(crate) async fn prepare_resize(&mut self, blocks: u32) -> SmallResult<u32, B> {
        while self.ring.repair_step().await? {}
        let head = self.ring.head();
        for block in (self.ring.oldest().max((head + 2).saturating_sub(blocks))..head).rev() {
            if self.ring.header(block).await?.is_none() {
                let (bounds, start) = (self.base_range(block).await?, Place::start_of(block));
                let first = self
                    .ring
                    .next_record(start, self.ring.block_size(), Check::WholeRecord(bounds.start))
                    .await?;
                let base = first.record.map_or(bounds.end, |record| record.sequence(bounds.start));
                let header = BlockHeader { base, ..self.ring.block_header(block) };
                let address = self.ring.address(Place { block, offset: 0 });
                self.ring.volume.flash.replace(address, &header.encode()).await?;
            }
        }
        Ok(head)
    }
}
