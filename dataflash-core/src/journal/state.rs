//! What the driver remembers about the journal between calls.

use super::head::Head;
use super::layout::{Job, NO_JOB};

/// The state of the journal in RAM.
pub struct State {
    pub head: Head,
    /// The rewrite limit that new records hold.
    pub limit: u16,
    /// The rewrite limit that the newest record holds.
    pub recorded_limit: u16,
    /// The number of pages after the head in which the mount found failed or interrupted writes.
    pub pages_after_head: u16,
    /// A record has been written since the mount, so the newest one is not torn.
    pub has_written_record: bool,
    /// No journal page takes a record any more. The driver stops trying, because each try would age data and
    /// no record could count it.
    pub is_worn_out: bool,
    /// The operations on the journal since the last good record. A new mount keeps this number, because the
    /// chip does not hold it.
    pub unrecorded_ops: u32,
    /// How often a spare has been tested since the last good record. The test tells a poor supply from a
    /// worn-out journal.
    pub spare_tests: u8,
    /// The number of all operations on the journal. It wraps round.
    pub operations: u32,
    /// The mount found no record, but it found a failed try to write the first record.
    pub has_tried_first_record: bool,
    /// The job that each new record holds.
    pub job: Job,
    /// The number of records that must still be written until a mount reads no record with a job.
    pub records_to_outlive_job: u16,
}

impl State {
    pub const EMPTY: Self = Self {
        head: Head::ZERO,
        limit: 0,
        recorded_limit: 0,
        pages_after_head: 0,
        has_written_record: false,
        is_worn_out: false,
        unrecorded_ops: 0,
        spare_tests: 0,
        operations: 0,
        has_tried_first_record: false,
        job: NO_JOB,
        records_to_outlive_job: 0,
    };

    pub const fn has_job(&self) -> bool {
        self.job[0] != 0
    }
}
