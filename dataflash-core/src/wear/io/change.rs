//! Starting a change to the volume.
//!
//! Each function here returns an [`OpenChange`] token. The state in RAM counts as lost until the caller
//! passes the token to `Validity::end`, either directly or through one of the `end_` functions in
//! `upkeep.rs`. After an error or a dropped future the token is gone, so the next call mounts again.

use super::{Bus, DataFlash, Result, bisync};
use crate::Error;
use crate::error::check_span;
use crate::geometry::Geometry;
use crate::map::table::Slot;
use crate::validity::OpenChange;
use crate::wear::plan::MAX_REQUESTED_OPS;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// Starts a change, unless the volume is read-only. It first moves any block that has a torn page.
    pub(super) async fn begin_change(&mut self) -> Result<OpenChange, B> {
        self.mount().await?;
        if self.journal.is_worn_out {
            return Err(Error::WornOut);
        }
        self.chip.wait().await?;
        let change = self.validity.begin();
        if self.table.spares().next().is_none() {
            self.look_for_spare().await?;
        }
        // No block can be refreshed without a spare, so a write could destroy the data in other blocks.
        if self.table.spares().next().is_none() {
            self.validity.end(change);
            return Err(Error::WornOut);
        }
        self.move_torn_pages().await.map(|()| change)
    }

    /// Starts a change to `len` bytes at `offset`. Both numbers must be aligned to `alignment_pages` pages.
    /// If that is zero, they need no alignment.
    pub(super) async fn begin_span(
        &mut self,
        offset: u32,
        len: usize,
        alignment_pages: u32,
    ) -> Result<OpenChange, B> {
        self.mount().await?;
        check_span(offset, len, self.table.extent.capacity(), (alignment_pages * self.page_size()).max(1))?;
        let change = self.begin_change().await?;
        self.boot.requested_ops =
            (self.boot.requested_ops + (len as u32).div_ceil(self.page_size())).min(MAX_REQUESTED_OPS);
        Ok(change)
    }

    /// Starts a change that only writes journal records, and so needs no lease.
    ///
    /// This writes one record at once, because the first record of a boot must not hold a `MapChange`, such
    /// as a move. A change that erases or programs needs no such extra record, because it records its lease
    /// first.
    pub(super) async fn begin_with_record(&mut self) -> Result<OpenChange, B> {
        let change = self.begin_change().await?;
        self.refresh_overdue().await?;
        self.write_record(None, Slot(0)).await.map(|()| change)
    }
}
