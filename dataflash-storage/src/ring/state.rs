//! What a ring keeps in RAM, and whether that still matches the chip.

use crate::encoding::record::Place;
use crate::volume::layout::Sizes;

/// `maintain` keeps room for a transaction of at least this many bytes.
pub const SHORTEST_EXPECTED: u32 = 64;

/// What a ring keeps in RAM between calls.
pub struct RingState {
    pub sizes: Sizes,
    /// Whether the other fields match the chip. Only [`Update::finish`] sets this flag.
    is_loaded: bool,
    /// The head block, and the end of its last transaction.
    pub end: Place,
    /// The offset in the head block at which the next transaction will start.
    pub write_offset: u32,
    /// The head block holds a torn transaction or stray bits after `end`. The next write removes them.
    pub has_torn_commit: bool,
    /// The head block's header must be written again.
    pub must_rewrite_header: bool,
    /// In a log: sequence numbers were skipped, and only the torn bytes in the dead block show this. Those bytes
    /// must not be erased before the gap is saved in a block header.
    pub has_unsaved_gap: bool,
    /// The size of the longest recent transaction, but at most one page. It is zero if the firmware has committed
    /// nothing since the mount.
    pub longest_commit: u32,
    /// In a store: the last record is a filler, which `maintain` wrote only to finish a transaction.
    pub ends_in_filler: bool,
    /// Some data may have become stale since `purge` last cleared this flag.
    pub has_changed: bool,
    /// The last load dropped a transaction.
    pub rolled_back: bool,
    /// In a log: no record of the head block has a lower sequence number.
    pub base: u64,
    /// In a log: the next sequence number.
    pub next_sequence: u64,
    /// In a log: the records below this number are discarded.
    pub mark: u64,
}

impl RingState {
    pub const NEW: Self = Self {
        sizes: Sizes([0; 3]),
        is_loaded: false,
        end: Place { block: 0, offset: 0 },
        write_offset: 0,
        has_torn_commit: false,
        must_rewrite_header: false,
        has_unsaved_gap: false,
        longest_commit: 0,
        ends_in_filler: false,
        has_changed: false,
        rolled_back: false,
        base: 0,
        next_sequence: 0,
        mark: 0,
    };

    /// Whether the state matches the chip. If it does not, the ring must be loaded before it is used.
    pub const fn is_loaded(&self) -> bool {
        self.is_loaded
    }

    /// Makes the next call load the ring from the chip again.
    pub const fn unload(&mut self) {
        self.is_loaded = false;
    }

    /// Starts work during which the state and the chip can differ.
    pub const fn begin_update(&mut self) -> Update {
        self.unload();
        Update(())
    }
}

/// Work in progress on a ring. The ring counts as not loaded until [`finish`](Self::finish) is called.
///
/// An error or a dropped future drops this value instead. The next call then loads the ring, as after a power cut.
#[must_use = "the ring stays unloaded until the update is finished"]
pub struct Update(());

impl Update {
    /// Declares that the state matches the chip again.
    pub const fn finish(self, state: &mut RingState) {
        state.is_loaded = true;
    }
}

/// What a load found in a region.
pub enum Contents {
    /// The region holds a ring. The caller finishes the update when it has built its own state, such as an index.
    Ring(Update),
    /// The region is blank, so the caller must format it.
    Blank,
}

impl Contents {
    pub const fn is_ring(&self) -> bool {
        matches!(self, Self::Ring(_))
    }
}
