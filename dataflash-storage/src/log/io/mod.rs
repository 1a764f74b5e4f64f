//! The `Log` type: opening it, and finding the block that holds a sequence number.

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
/// Sequence numbers start at 0, rise by one and never repeat. An interrupted append or `maintain` can leave a gap
/// in the numbers.
///
/// A record may fill a block, up to 4 kB, and takes eight bytes more than its content. On a D part, each commit
/// starts a new page. On other parts, only the first commit after a mount does that.
pub struct Log<'a, B, G: Geometry> {
    pub(super) ring: Ring<'a, B, G>,
}

#[bisync]
impl<B: Bus, G: Geometry> Log<'_, B, G> {
    /// Opens the log, and formats it if it is blank. Unlike `Storage::mount`, it links no code of the other regions.
    pub async fn mount(&mut self) -> Result<(), B> {
        Ok(self.ensure_loaded().await?)
    }

    /// Does one step of idle work like `Storage::maintain`, but only for the driver and the log.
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

    /// Returns the bytes that can be appended before the log is full, or overwrites a record that is not discarded.
    /// When less than a page is left, `Storage::maintain` may already overwrite the oldest block.
    pub async fn free_space(&mut self) -> Result<u32, B> {
        self.ensure_loaded().await?;
        let (first, _) = self.locate(self.ring.state.mark).await?;
        let in_use = self.ring.head() - first.block + 1;
        Ok((self.ring.blocks() - 1 - in_use) * record::block_room(self.ring.block_size()) + self.ring.room())
    }

    /// Whether the log's last commit was dropped when the log was opened.
    ///
    /// The cause is either a power cut during that commit or later damage to it, and the log cannot tell which. The
    /// commit may have come from `Storage::maintain`, in which case it held no record.
    pub async fn rolled_back(&mut self) -> Result<bool, B> {
        self.ensure_loaded().await?;
        Ok(self.ring.state.rolled_back)
    }

    /// Loads the log unless it is loaded already. A blank region is formatted.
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

    /// The lowest and the highest value that a block's base can have. The two are equal unless the block's header
    /// is damaged.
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

    /// Finds the last block whose base is at most `sequence`. Returns the place of its first record, and its lowest
    /// possible base.
    async fn locate(&mut self, sequence: u64) -> SmallResult<(Place, u64), B> {
        let (mut low, mut high) = (self.ring.oldest(), self.ring.head());
        while low < high {
            let middle = (low + high).div_ceil(2);
            if self.base_range(middle).await?.end <= sequence { low = middle } else { high = middle - 1 }
        }
        Ok((Place::start_of(low), self.base_range(low).await?.start))
    }
}
