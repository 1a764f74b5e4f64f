//! The ring of pages that keeps the map through power cuts. `docs/format.md` gives its bytes.

pub mod bytes;
pub mod head;
pub mod label;

use self::head::Head;

/// What is remembered of the journal between calls.
pub struct State {
    pub head: Head,
    /// The rewrite limit that records are to name, and the one that the newest does.
    pub limit: u16,
    pub recorded_limit: u16,
    /// The pages behind the head that were written to in vain, as the mount found them.
    pub pages_behind_head: u16,
    /// A record has been written since the mount, so the newest one is not torn.
    pub recorded: bool,
    /// No record could be written. Each further try would age data, and could not be counted.
    pub failed: bool,
    /// The operations since the last good record, which a new mount must not forget.
    pub debt: u32,
    /// How often a spare has been tried, to tell a poor supply from a worn-out journal.
    pub probes: u8,
    /// All operations on the journal, wrapping round.
    pub operations: u32,
}

impl State {
    pub const EMPTY: Self = Self {
        head: Head::ZERO,
        limit: 0,
        recorded_limit: 0,
        pages_behind_head: 0,
        recorded: false,
        failed: false,
        debt: 0,
        probes: 0,
        operations: 0,
    };
}
