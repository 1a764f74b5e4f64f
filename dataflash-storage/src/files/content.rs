//! Where the content of an open file is, and what is known about its checksum.
//!
//! Content is never changed in place. The old content is the *base*. A write starts a *build*, which is a new
//! chain of blocks. The build shares the blocks before the written position with the base, and uses new
//! blocks from there on. The rest of the base is copied to the build when a read or a write needs it, or else
//! at the commit.
//!
//! ```text
//!  base    [0] ← [1] ← [2] ← [3]
//!                 ↑
//!  build          └─── [2'] ← RAM buffer      after a write in block 2
//! ```

use super::failure::{Failure, Outcome};
use crate::encoding::checksum;
use crate::littlefs::pair::Structure;
use crate::littlefs::skip_list::Chain;

/// Where the old content is stored.
#[derive(Clone, Copy)]
pub enum Base {
    Inline { block: u32, offset: u32 },
    List(Chain),
}

/// The part of the new chain that has been built so far.
#[derive(Clone, Copy)]
pub struct Build {
    /// The blocks of the chain that are full.
    pub done: Option<Chain>,
    /// The block being filled, once it has been allocated.
    pub block: Option<u32>,
    /// The offset in `block` up to which the bytes are on the chip.
    pub flushed: u32,
    /// The offset in `block` of the next byte. The bytes from `flushed` to here are in the RAM buffer.
    pub offset: u32,
    /// The position in the file of the byte at `offset`.
    pub end: u32,
}

impl Build {
    pub const EMPTY: Self = Self { done: None, block: None, flushed: 0, offset: 0, end: 0 };

    /// The index in the file of the block being filled.
    pub fn index(&self) -> u32 {
        self.done.map_or(0, |done| done.index + 1)
    }

    /// Whether the whole build is still in the RAM buffer.
    pub fn is_in_memory(&self) -> bool {
        self.done.is_none() && self.block.is_none()
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Read,
    Write,
    /// A change has failed or is under way, so the content must not be committed.
    Failed,
}

#[derive(Clone, Copy)]
pub struct Content {
    pub size: u32,
    pub position: u32,
    pub access: Access,
    /// The content has changed since the last commit.
    pub is_dirty: bool,
    /// A build is in progress. If this is false, `build` has no meaning.
    pub is_building: bool,
    pub build: Build,
    pub base: Base,
    /// The number of bytes at the start of the base that are still part of the file. Later bytes read as
    /// zeros.
    pub base_len: u32,
    /// The block of the base that was read last. A search for an earlier block can start there.
    pub recent: Option<Chain>,
    /// The CRC that the whole file should have, if that is known.
    pub crc: Option<u32>,
    /// The number of bytes that have been read from the start of the file with no gap, and their CRC.
    pub checked_len: u32,
    pub checked_crc: u32,
}

impl Content {
    pub const EMPTY: Self = Self {
        size: 0,
        position: 0,
        access: Access::Write,
        is_dirty: false,
        is_building: false,
        build: Build::EMPTY,
        base: Base::Inline { block: 0, offset: 0 },
        base_len: 0,
        recent: None,
        crc: Some(0),
        checked_len: 0,
        checked_crc: 0,
    };

    /// Makes the content that `structure` points to the base, and ends any build.
    pub fn set_base(&mut self, structure: Structure, block_size: u32) {
        self.base = match structure {
            Structure::Inline { block, offset, .. } => Base::Inline { block, offset },
            Structure::List { head, len } => {
                Chain::of(head, len, block_size).map_or(Self::EMPTY.base, Base::List)
            }
            Structure::Folder(_) => Self::EMPTY.base,
        };
        (self.size, self.base_len) = (structure.file_len(), structure.file_len());
        (self.recent, self.is_building) = (None, false);
    }

    /// The chains of all blocks that the file needs, whether they are committed or not.
    pub fn chains(&self) -> [Option<Chain>; 3] {
        let base = if let Base::List(chain) = self.base { Some(chain) } else { None };
        let build = if self.is_building { self.build } else { Build::EMPTY };
        [base, build.done, build.block.map(|head| Chain { head, index: 0 })]
    }

    /// Starts a change. The content cannot be read or committed until the change is finished.
    pub fn begin_change(&mut self) -> Outcome<ContentChange> {
        if self.access != Access::Write {
            return Err(Failure::Invalid);
        }
        self.access = Access::Failed;
        Ok(ContentChange(()))
    }

    pub fn seek(&mut self, position: u32) -> Outcome {
        if position > i32::MAX as u32 {
            return Err(Failure::Invalid);
        }
        self.position = position;
        Ok(())
    }

    /// Adds `bytes`, which were read at `position`, to the running CRC. When the whole file has been read in
    /// order, this compares the running CRC with the file's checksum.
    pub fn check(&mut self, position: u32, bytes: &[u8]) -> Outcome {
        // A read from the start begins a new check, unless it would discard the progress of an unfinished
        // one.
        if position == 0 && (self.checked_len == self.size || self.checked_len as usize <= bytes.len()) {
            (self.checked_len, self.checked_crc) = (0, 0);
        }
        if let Some(new) = self.checked_len.checked_sub(position).and_then(|old| bytes.get(old as usize..)) {
            self.checked_len += new.len() as u32;
            self.checked_crc = checksum::extend(self.checked_crc, new);
        }
        let is_at_end = position + bytes.len() as u32 >= self.size && self.checked_len == self.size;
        if is_at_end && self.crc.is_some_and(|crc| crc != self.checked_crc) {
            Err(Failure::Damaged)
        } else {
            Ok(())
        }
    }
}

/// A change to a file's content that is in progress. An error or a dropped future drops this value
/// unfinished, which leaves the content [failed](Access::Failed).
#[must_use]
pub struct ContentChange(());

impl ContentChange {
    /// Declares that the change is complete, so that it can be committed.
    pub fn finish(self, content: &mut Content) {
        (content.access, content.is_dirty) = (Access::Write, true);
    }
}
