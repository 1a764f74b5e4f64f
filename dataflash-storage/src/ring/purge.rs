//! How far a purge has come in a ring.

/// The place that one pass of a purge has reached.
#[derive(Clone, Copy)]
pub struct PurgePosition {
    /// The number of steps that the pass has done.
    pub steps: u32,
    /// The block that the next step looks at.
    pub block: u32,
    /// The pass ends after this block, so that later writes cannot keep it going for ever.
    pub last_block: u32,
    /// In a log, the padding of all blocks before this one is blank.
    pub next_padding: u32,
}

impl PurgePosition {
    pub const START: Self = Self { steps: 0, block: 0, last_block: 0, next_padding: 0 };
}
