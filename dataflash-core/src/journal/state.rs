//! What the driver remembers about the journal between calls.

use super::head::Head;
use super::layout::{Job, NO_JOB};

/// What is remembered of the journal between calls.
pub struct State {
    pub head: Head,
    /// The rewrite limit that records are to name, and the one that the newest does.
    pub limit: u16,
    pub recorded_limit: u16,
    /// The pages behind the head that were written to in vain, as the mount found them.
    pub pages_after_head: u16,
    /// A record has been written since the mount, so the newest one is not torn.
    pub has_written_record: bool,
    /// No record could be written. Each further try would age data, and could not be counted.
    pub is_worn_out: bool,
    /// The operations since the last good record, which a new mount must not forget.
    pub unrecorded_ops: u32,
    /// How often a spare has been tried, to tell a poor supply from a worn-out journal.
    pub spare_tests: u8,
    /// All operations on the journal, wrapping round.
    pub operations: u32,
    /// The mount found no record, but signs that we have tried to write one.
    pub has_tried_first_record: bool,
    /// What each new record holds.
    pub job: Job,
    /// The records that must still follow before no reader meets one with a job.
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
