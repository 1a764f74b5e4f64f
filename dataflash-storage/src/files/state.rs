//! What is remembered of the filesystem between calls.

use dataflash_core::geometry::Geometry;

use super::pins::Pins;
use crate::littlefs::pair::{Blocks, GlobalState, Pair, is_same};

/// All of the filesystem's memory.
pub struct FileState<G: Geometry, const CACHE: usize> {
    pub memory: Memory<G>,
    /// For the file that is being written.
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
        // Whoever has the files next may change them.
        self.memory.state.has_changed = true;
    }
}

pub struct Memory<G: Geometry> {
    pub state: State,
    pub used: G::BlockBits,
    pub visited: G::BlockBits,
}

impl<G: Geometry> Memory<G> {
    pub const NEW: Self = Self { state: State::NEW, used: G::ZERO_BLOCK_BITS, visited: G::ZERO_BLOCK_BITS };
}

/// What a mount has learned about the filesystem, and what has happened since.
pub struct State {
    /// The other fields match the chip. Only [`StateUpdate::finish`] sets this field.
    is_mounted: bool,
    /// Nothing that a power cut or damage has left is still to be cleared up before a change.
    pub is_recovered: bool,
    /// The map of used blocks has been filled in.
    pub is_scanned: bool,
    /// A search since the mount has found no folder to put back on the list.
    pub has_no_strays: bool,
    /// Some pair is known to have rolled back.
    pub has_rollback: bool,
    /// The size of the region.
    pub blocks: u32,
    pub root: Blocks,
    /// From the superblock.
    pub version: u32,
    pub max_name: u32,
    pub max_file: u32,
    pub max_inline: u32,
    pub global: GlobalState,
    /// The global state names a moved entry, and its copy has been found.
    pub is_moving: bool,
    pub next_block: u32,
    /// A block has been taken since `maintain` last looked, and it has found that before.
    pub has_allocated: bool,
    pub allocates_often: bool,
    /// Something can have become stale since `purge` last looked.
    pub has_changed: bool,
    /// These two last until the next boot.
    pub rolled_back: bool,
    pub damaged_folders: u32,
    pub pins: Pins,
}

impl State {
    pub const NEW: Self = Self {
        is_mounted: false,
        is_recovered: false,
        is_scanned: false,
        has_no_strays: false,
        has_rollback: false,
        blocks: 0,
        root: [0; 2],
        version: 0,
        max_name: 0,
        max_file: 0,
        max_inline: 0,
        global: GlobalState::ZERO,
        is_moving: false,
        next_block: 0,
        has_allocated: false,
        allocates_often: false,
        has_changed: false,
        rolled_back: false,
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

    /// The pair and the id of the entry that an unfinished rename has left behind.
    pub fn moved_entry(&self) -> Option<(Blocks, u32)> {
        self.global.moved_entry().filter(|_| self.is_moving)
    }

    pub fn is_moved(&self, pair: &Pair, id: u32) -> bool {
        self.moved_entry().is_some_and(|(blocks, moved)| moved == id && is_same(blocks, pair.blocks))
    }
}

/// A mount or a commit in progress, during which the [`State`] may not match the chip.
///
/// An error or a dropped future drops this value unfinished. The next call then mounts again, as it would after
/// a power cut.
#[must_use]
pub struct StateUpdate(());

impl StateUpdate {
    /// Declares that `state` matches the chip again.
    pub fn finish(self, state: &mut State) {
        state.is_mounted = true;
    }
}

/// A bit for each block.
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
