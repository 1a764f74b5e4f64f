//! The state of the filesystem that stays in RAM between calls.

use dataflash_core::geometry::Geometry;

use super::pins::Pins;
use crate::littlefs::pair::{Blocks, GlobalState, Pair, is_same};

/// All RAM that the filesystem keeps.
pub struct FileState<G: Geometry, const CACHE: usize> {
    pub memory: Memory<G>,
    /// The write buffer for a file that is open during one call. Each handle has its own buffer.
    pub buffer: [G::Page; CACHE],
}

impl<G: Geometry, const CACHE: usize> FileState<G, CACHE> {
    pub const NEW: Self = {
        assert!(matches!(CACHE, 1 | 2 | 4 | 8), "CACHE must be 1, 2, 4 or 8 pages");
        Self { memory: Memory::NEW, buffer: [G::ZERO_PAGE; CACHE] }
    };

    /// Closes every handle, and makes the next call mount.
    pub fn forget(&mut self) {
        self.memory.state.pins.clear();
        self.memory.state = State::NEW;
        // The caller may go on to change the files by other means, so a purge must look at them again.
        self.memory.state.has_changed = true;
    }
}

/// The state, and the bitmaps that a `Filesystem` borrows for each call.
pub struct Memory<G: Geometry> {
    pub state: State,
    /// The blocks that are not free.
    pub used: G::BlockBits,
    /// The blocks of the pairs that the present walk over all pairs has visited.
    pub visited: G::BlockBits,
}

impl<G: Geometry> Memory<G> {
    pub const NEW: Self = Self { state: State::NEW, used: G::ZERO_BLOCK_BITS, visited: G::ZERO_BLOCK_BITS };
}

/// What a mount has learned about the filesystem, and what has happened since.
pub struct State {
    /// The other fields match the chip. Only [`StateUpdate::finish`] makes this true.
    is_mounted: bool,
    /// Recovery has repaired what a power cut or damage left behind, so a change can start at once.
    pub is_recovered: bool,
    /// A scan has filled in the bitmap of used blocks.
    pub is_scanned: bool,
    /// A search since the mount has shown that every pair is on the list of pairs.
    pub is_list_complete: bool,
    /// The filesystem is known to hold a pair that has rolled back to an earlier state.
    pub has_rollback: bool,
    /// The number of blocks in the file region.
    pub blocks: u32,
    pub root: Blocks,
    /// The disk version and the three limits below come from the superblock.
    pub version: u32,
    pub max_name: u32,
    pub max_file: u32,
    pub max_inline: u32,
    pub global: GlobalState,
    /// The rename that `global` names, if any, is known to be real. Damage can cause a false note of a
    /// rename.
    pub is_rename_real: bool,
    /// The search for a free block starts here.
    pub next_block: u32,
    /// A block has been allocated since `maintain` last checked.
    pub has_allocated: bool,
    /// `maintain` has already seen an allocation in this boot.
    pub has_seen_allocation: bool,
    /// The filesystem has changed since `purge` last checked, so there may be more old data to erase.
    pub has_changed: bool,
    /// A mount has found a pair that had rolled back. Recovery does not clear this field.
    pub has_ever_rolled_back: bool,
    /// The largest number of damaged pairs that a mount has found. A break in the list of pairs counts as
    /// one. Recovery does not clear this field either.
    pub damaged_folders: u32,
    pub pins: Pins,
}

impl State {
    pub const NEW: Self = Self {
        is_mounted: false,
        is_recovered: false,
        is_scanned: false,
        is_list_complete: false,
        has_rollback: false,
        blocks: 0,
        root: [0; 2],
        version: 0,
        max_name: 0,
        max_file: 0,
        max_inline: 0,
        global: GlobalState::ZERO,
        is_rename_real: false,
        next_block: 0,
        has_allocated: false,
        has_seen_allocation: false,
        has_changed: false,
        has_ever_rolled_back: false,
        damaged_folders: 0,
        pins: Pins::NEW,
    };

    pub fn is_mounted(&self) -> bool {
        self.is_mounted
    }

    /// Makes the next call mount again.
    pub fn unmount(&mut self) {
        self.is_mounted = false;
    }

    /// Starts a mount or a commit. The filesystem is unmounted until the update is finished.
    pub fn begin_update(&mut self) -> StateUpdate {
        self.unmount();
        StateUpdate(())
    }

    /// The pair and the id of the old entry that an unfinished rename must still delete.
    pub fn moved_entry(&self) -> Option<(Blocks, u32)> {
        self.global.moved_entry().filter(|_| self.is_rename_real)
    }

    /// Whether this is the old entry of an unfinished rename. Lookups and listings must hide that entry.
    pub fn is_renamed_away(&self, pair: &Pair, id: u32) -> bool {
        self.moved_entry().is_some_and(|(blocks, moved)| moved == id && is_same(blocks, pair.blocks))
    }
}

/// A mount or a commit in progress, during which the [`State`] may not match the chip.
///
/// An error or a dropped future drops this value unfinished. The next call then mounts again, as it would
/// after a power cut.
#[must_use]
pub struct StateUpdate(());

impl StateUpdate {
    /// Declares that `state` matches the chip again.
    pub fn finish(self, state: &mut State) {
        state.is_mounted = true;
    }
}

/// A set of blocks, with one bit for each block.
pub struct BlockSet<'a>(pub &'a mut [u8]);

impl BlockSet<'_> {
    /// A block beyond the chip counts as a member.
    pub fn contains(&self, block: u32) -> bool {
        self.0.get(block as usize / 8).is_none_or(|byte| byte >> (block % 8) & 1 == 1)
    }

    pub fn insert(&mut self, block: u32) {
        if let Some(byte) = self.0.get_mut(block as usize / 8) {
            *byte |= 1 << (block % 8);
        }
    }

    pub fn contains_pair(&self, [a, b]: Blocks) -> bool {
        self.contains(a) && self.contains(b)
    }

    pub fn insert_pair(&mut self, [a, b]: Blocks) {
        self.insert(a);
        self.insert(b);
    }

    pub fn clear(&mut self) {
        self.0.fill(0);
    }
}
