//! A pair of blocks, which littlefs calls a metadata pair, and the values that its tags hold.
//!
//! ```text
//!  active block  ┌────────────────┬────────┬────────┬─ ─ ─┬────────┬────────┐
//!                │ revision count │ commit │ commit │     │ commit │ erased │
//!                └────────────────┴────────┴────────┴─ ─ ─┴────────┴────────┘
//! ```
//!
//! The other block has the same layout. Of the blocks that have a valid commit, the block with the later
//! revision count is active. The values in tags consist of 32-bit words in little-endian order:
//!
//! ```text
//!  tail, or struct of a folder   │ block     │ block  │
//!  struct of a skip list         │ head      │ length │
//!  share of the global state     │ tag       │ block  │ block │
//! ```

use super::tag::{self, Tag};

/// The two blocks of a pair, in any order.
pub type Blocks = [u32; 2];

/// The list of all pairs starts here.
pub const FIRST_PAIR: Blocks = [0, 1];

/// Whether two pointers mean the same pair. One common block is enough, because littlefs's C code may have
/// replaced the pair's other block.
pub fn is_same([a, b]: Blocks, [c, d]: Blocks) -> bool {
    a == c || a == d || b == c || b == d
}

/// Whether one block's revision count is later than another's. The counts wrap round.
pub fn is_later(revision: u32, other: u32) -> bool {
    revision.wrapping_sub(other) as i32 > 0
}

/// The state of a pair at the time when it was read.
#[derive(Clone, Copy)]
pub struct Pair {
    /// The active block comes first.
    pub blocks: Blocks,
    pub revision: u32,
    pub log: Log,
    pub rollback: Rollback,
}

impl Pair {
    /// A pair with no commits. A new pair is written as a change to this value.
    pub const EMPTY: Self = Self { blocks: [0; 2], revision: 0, log: Log::EMPTY, rollback: Rollback::None };
}

/// A summary of the valid commits in a block.
#[derive(Clone, Copy)]
pub struct Log {
    /// The offset at which the last commit ends, or zero if the block has no valid commit.
    pub end: u32,
    /// The CRC tag of the last commit.
    pub last_tag: Tag,
    pub entries: u32,
    /// The total length of all tags that belong to entries, including superseded tags.
    pub entry_bytes: u32,
    pub tail: Tail,
    /// The log has more than one commit, so some tags may be superseded.
    pub has_appends: bool,
    pub has_superblock: bool,
    /// The log has a folder's struct, which may be superseded.
    pub has_folders: bool,
    /// The log has a skip list's struct, which may be superseded.
    pub has_lists: bool,
    /// The offset of the pair's share of the global state, or zero if the pair has no share.
    pub share: u32,
    /// The offset of the previous share in this block, or zero if there is none.
    pub previous_share: u32,
    /// The share is not in the block's first commit.
    pub is_share_appended: bool,
    /// The id of the entry with the name that the replay searched for. If there is no such entry, this is the
    /// id that a new entry with the name would get.
    pub id: u32,
    /// The replay found the name.
    pub has_name: bool,
}

impl Log {
    pub const EMPTY: Self = Self {
        end: 0,
        last_tag: Tag::BEFORE_FIRST,
        entries: 0,
        entry_bytes: 0,
        tail: Tail::End,
        has_appends: false,
        has_superblock: false,
        has_folders: false,
        has_lists: false,
        share: 0,
        previous_share: 0,
        is_share_appended: false,
        id: tag::NONE,
        has_name: false,
    };

    /// The offset at which the last commit's CRC ends and its padding starts.
    pub fn crc_end(&self) -> u32 {
        self.end - self.last_tag.data_len() + 4
    }
}

/// Whether a pair has *rolled back*: it has commits that cannot be used, so it shows an earlier state.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rollback {
    None,
    /// The pair's last commit fails its CRC. The cause can be a power cut or damage.
    LastCommit,
    /// Valid commits follow a commit that fails its CRC. Only damage can cause this.
    Damage,
}

/// A pair's pointer to the next pair of the list.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tail {
    End,
    /// The next pair starts another folder.
    Soft(Blocks),
    /// The next pair continues the same folder.
    Hard(Blocks),
}

impl Tail {
    pub fn decode(kind: u32, blocks: Blocks) -> Self {
        match kind {
            _ if blocks[0] == u32::MAX || blocks[1] == u32::MAX => Self::End,
            tag::HARD_TAIL => Self::Hard(blocks),
            _ => Self::Soft(blocks),
        }
    }

    /// Returns the kind of the tail's tag, and the tag's data.
    pub fn encode(self) -> (u32, [u8; 8]) {
        let kind = if let Self::Hard(_) = self { tag::HARD_TAIL } else { tag::SOFT_TAIL };
        (kind, two_words(self.blocks().unwrap_or([u32::MAX; 2])))
    }

    pub fn blocks(self) -> Option<Blocks> {
        match self {
            Self::End => None,
            Self::Soft(blocks) | Self::Hard(blocks) => Some(blocks),
        }
    }
}

/// Encodes the data of a tail, of a folder's struct or of a skip list's struct.
pub fn two_words([first, second]: [u32; 2]) -> [u8; 8] {
    (u64::from(first) | u64::from(second) << 32).to_le_bytes()
}

/// The decoded struct tag of an entry, which says where the entry's content is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Structure {
    /// A folder that starts in this pair.
    Folder(Blocks),
    /// A file whose content is the data of the struct tag.
    Inline { block: u32, offset: u32, len: u32 },
    /// A file whose last block is `head`.
    List { head: u32, len: u32 },
}

impl Structure {
    pub fn is_folder(self) -> bool {
        matches!(self, Self::Folder(_))
    }

    /// The length of a file, or zero for a folder.
    pub fn file_len(self) -> u32 {
        match self {
            Self::Folder(_) => 0,
            Self::Inline { len, .. } | Self::List { len, .. } => len,
        }
    }
}

/// A value for the whole filesystem that describes a half-done change of two commits. It is zero at other
/// times.
///
/// Each pair holds a *share*, which littlefs calls a delta. The global state is the XOR of all shares, so a
/// commit to any pair can change it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct GlobalState(pub [u32; 3]);

impl GlobalState {
    pub const ZERO: Self = Self([0; 3]);
    /// This state says that the list may hold an *orphan*: a pair that no folder points to.
    pub const ORPHANS: Self = Self([tag::INVALID, 0, 0]);

    /// The state during a rename. The entry `id` of this pair has been copied to another pair, and must still
    /// be deleted here.
    pub fn moving([a, b]: Blocks, id: u32) -> Self {
        Self([Tag::new(tag::DELETE, id, 0).0, a, b])
    }

    /// The pair and the id of the entry that a rename must still delete.
    pub fn moved_entry(self) -> Option<(Blocks, u32)> {
        let [tag, a, b] = self.0;
        (Tag(tag).kind() == tag::DELETE).then_some(([a, b], Tag(tag).id()))
    }

    pub fn has_orphans(self) -> bool {
        self.0[0] & tag::INVALID != 0
    }

    /// Returns the state without its note of a rename.
    pub fn without_move(self) -> Self {
        Self([self.0[0] & tag::INVALID, 0, 0])
    }

    pub fn xor(self, other: Self) -> Self {
        Self([self.0[0] ^ other.0[0], self.0[1] ^ other.0[1], self.0[2] ^ other.0[2]])
    }
}
