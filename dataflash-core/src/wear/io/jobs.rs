//! Keeping a job of the storage layer in the journal, so that the next boot can finish it.

use super::{Bus, DataFlash, Result, bisync};
use crate::geometry::Geometry;
use crate::journal::Job;
use crate::map::table::Slot;

#[bisync]
impl<B: Bus, G: Geometry> DataFlash<B, G> {
    /// For `dataflash-storage`: the bytes of its unfinished job. If the first of them is zero, there is none.
    #[doc(hidden)]
    pub async fn job(&mut self) -> Result<&Job, B> {
        self.mount().await?;
        Ok(&self.journal.job)
    }

    /// For `dataflash-storage`: starts, replaces or ends the job. A power cut leaves the old one or the new one.
    #[doc(hidden)]
    pub async fn set_job(&mut self, job: &Job) -> Result<(), B> {
        self.begin_map_change().await?;
        self.journal.job = *job;
        // It is recorded as a swap that changes nothing, and so gets all the guards of a swap.
        self.commit(Some([Slot(0); 2]), Slot(0)).await?;
        self.confirm(Slot(0)).await?;
        self.end();
        Ok(())
    }

    /// For `dataflash-storage`: updates the job in RAM, for the next record to save. After a power cut or an error,
    /// [`job`](Self::job) can give any earlier state since the last [`set_job`](Self::set_job).
    #[doc(hidden)]
    pub fn note_progress(&mut self, job: &Job) {
        self.journal.job = *job;
    }

    /// For `dataflash-storage`: writes one record if an older release would still refuse the journal, because of a
    /// job that has ended. Says whether it did.
    #[doc(hidden)]
    pub async fn outlive_job(&mut self) -> Result<bool, B> {
        self.mount().await?;
        if self.journal.has_job() || self.journal.records_to_outlive_job == 0 {
            return Ok(false);
        }
        self.begin_map_change().await?;
        self.end();
        Ok(true)
    }

    /// Starts a change that needs no lease. The record comes first because a change must not be in the first record
    /// of a boot.
    pub(super) async fn begin_map_change(&mut self) -> Result<(), B> {
        self.begin().await?;
        self.catch_up().await?;
        self.commit(None, Slot(0)).await
    }
}
