//! Appending to the log, and reading it.

mod append;
mod read;
mod rewrite;

use core::ops::Range;

use dataflash_core::geometry::Geometry;

use super::ring::Ring;
use super::{Bus, Result, SmallResult, bisync};
use crate::encoding::record::{self, AfterRecord, Place, RecordKind};
use crate::ring::{Check, Contents, Segment};

/// The record log, from `Storage::log`: postcard or raw records with sequence numbers.
///
/// Numbers start at 0, rise by one and never repeat; an append or a `maintain` that is interrupted
/// can leave a gap.
/// A record may fill a block, up to 4 kB, and takes eight bytes more than its content. A commit
/// on a D part, and the first after a mount on any part, starts a new page.
pub struct Log<'a, B, G: Geometry> {
    pub(super) ring: Ring<'a, B, G>,
}

#[bisync]
impl<B: Bus, G: Geometry> Log<'_, B, G> {
    /// Opens the log, and formats it if it is blank. Unlike `Storage::mount`, it links no code of the other regions.
    pub async fn mount(&mut self) -> Result<(), B> {
        Ok(self.ensure_loaded().await?)
    }

    /// Like `Storage::maintain`, for the driver and the log only.
    pub async fn maintain(&mut self) -> Result<bool, B> {
        Ok(self.ring.volume.maintain().await? || self.maintain_ring().await?)
    }

    /// The number that the next record will get, if it is appended in this boot.
    ///
    /// After a power cut, the gap in the numbers is not fixed until the log is written again, so a later boot can give
    /// a lower number. To remember the end of the log across boots, use [`newest(0)`](Self::newest).
    pub async fn next_sequence(&mut self) -> Result<u64, B> {
        self.ensure_loaded().await?;
        Ok(self.ring.state.next_sequence)
    }

    /// The bytes that can be appended before an undiscarded record is overwritten, or the log is
    /// full. `Storage::maintain` can overwrite the oldest block once less than a page of this is left.
    pub async fn free_space(&mut self) -> Result<u32, B> {
        self.ensure_loaded().await?;
        let (first, _) = self.locate(self.ring.state.mark).await?;
        let in_use = self.ring.head() - first.block + 1;
        Ok((self.ring.blocks() - 1 - in_use) * record::block_room(self.ring.block_size()) + self.ring.room())
    }

    /// Whether opening the log dropped its last commit. A power cut during an append does that,
    /// and so does damage to the very last one: the two look alike. The commit may have been one of
    /// `Storage::maintain`, which held no record.
    pub async fn rolled_back(&mut self) -> Result<bool, B> {
        self.ensure_loaded().await?;
        Ok(self.ring.state.rolled_back)
    }

    pub(super) async fn ensure_loaded(&mut self) -> SmallResult<(), B> {
        if !self.ring.state.is_loaded() {
            match self.ring.load().await? {
                Contents::Ring(update) => update.finish(self.ring.state),
                Contents::Blank => {
                    let mut transaction = self.ring.begin_in_new_block(0).await?;
                    self.write_record(
                        &mut transaction,
                        RecordKind::Reset,
                        Segment::Zeros(0),
                        AfterRecord::Commit,
                    )
                    .await?;
                    transaction.finish(self.ring.state);
                }
            }
        }
        Ok(())
    }

    /// The least and the most that a block's first number can be. They differ only if its
    /// header is damaged.
    async fn base_range(&mut self, block: u32) -> SmallResult<Range<u64>, B> {
        let slack = u64::from(self.ring.block_size());
        for later in block..=self.ring.head() {
            if let Some(header) = self.ring.header(later).await? {
                return Ok(header.base.saturating_sub(u64::from(later - block) * slack)..header.base);
            }
        }
        let behind = u64::from(self.ring.head() - block) * slack;
        Ok(self.ring.state.base.saturating_sub(behind)..self.ring.state.next_sequence)
    }

    /// The start of the last block that begins at or before `sequence`, and its least number.
    async fn locate(&mut self, sequence: u64) -> SmallResult<(Place, u64), B> {
        let (mut low, mut high) = (self.ring.oldest(), self.ring.head());
        while low < high {
            let middle = (low + high).div_ceil(2);
            if self.base_range(middle).await?.end <= sequence { low = middle } else { high = middle - 1 }
        }
        Ok((Place::start_of(low), self.base_range(low).await?.start))
    }
}
