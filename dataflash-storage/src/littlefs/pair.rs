//! A pair of blocks, and the values that its tags hold.

use super::tag::{self, Tag};

/// The two blocks of a pair, in any order.
pub type Blocks = [u32; 2];

/// The list of all pairs starts here.
pub const FIRST_PAIR: Blocks = [0, 1];

/// Whether two names of a pair mean the same one. littlefs's C code may have replaced one of its blocks.
pub fn is_same([a, b]: Blocks, [c, d]: Blocks) -> bool {
    a == c || a == d || b == c || b == d
}

/// Whether one block's revision count is later than another's. The counts wrap round.
pub fn is_later(revision: u32, other: u32) -> bool {
    revision.wrapping_sub(other) as i32 > 0
}

/// A pair as it was read.
#[derive(Clone, Copy)]
pub struct Pair {
    /// The block that holds the log comes first.
    pub blocks: Blocks,
    pub revision: u32,
    pub log: Log,
    pub rollback: Rollback,
}

impl Pair {
    /// What a new pair is written from.
    pub const EMPTY: Self = Self { blocks: [0; 2], revision: 0, log: Log::EMPTY, rollback: Rollback::None };
}

/// What the valid commits of a block add up to.
#[derive(Clone, Copy)]
pub struct Log {
    /// The offset behind the last commit, or zero if there is none.
    pub end: u32,
    /// The tag of that commit's CRC.
    pub last_tag: Tag,
    pub entries: u32,
    /// The bytes of all tags that belong to entries, superseded ones included.
    pub entry_bytes: u32,
    pub tail: Tail,
    /// A commit has followed the first one, so some tags may be superseded.
    pub has_appends: bool,
    pub has_superblock: bool,
    /// Some struct names a folder, or a skip list. It may be superseded.
    pub has_folders: bool,
    pub has_lists: bool,
    /// The offset of the pair's share of the global state, or zero.
    pub share: u32,
    /// The offset of the share before it in this block, or zero.
    pub previous_share: u32,
    /// The share is not in the block's first commit.
    pub is_share_appended: bool,
    /// The id of the name that was looked for, or else of the first name that sorts behind it.
    pub id: u32,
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

    /// The offset behind the last commit's CRC. Padding follows it.
    pub fn crc_end(&self) -> u32 {
        self.end - self.last_tag.data_len() + 4
    }
}

/// Whether a pair has newer commits than those that count.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rollback {
    None,
    /// Its last commit fails its CRC. A power cut does that, and so does damage.
    LastCommit,
    /// Whole commits follow a bad one, which only damage can cause.
    Damage,
}

/// Where the list goes on behind a pair.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tail {
    End,
    /// In another folder.
    Soft(Blocks),
    /// In the same folder.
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

    /// The kind of its tag, and the data.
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

/// The data of a folder's struct, or of a skip list's.
pub fn two_words([first, second]: [u32; 2]) -> [u8; 8] {
    (u64::from(first) | u64::from(second) << 32).to_le_bytes()
}

/// What an entry's struct says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Structure {
    /// A folder, and its first pair.
    Folder(Blocks),
    /// A file whose bytes lie in the pair's block.
    Inline { block: u32, offset: u32, len: u32 },
    /// A file whose last block is `head`.
    List { head: u32, len: u32 },
}

impl Structure {
    pub fn is_folder(self) -> bool {
        matches!(self, Self::Folder(_))
    }

    /// The bytes in a file.
    pub fn file_len(self) -> u32 {
        match self {
            Self::Folder(_) => 0,
            Self::Inline { len, .. } | Self::List { len, .. } => len,
        }
    }
}

/// The state of a change that takes two commits. It is zero when there is none.
///
/// Each pair holds a share, and the state is the XOR of all shares. So a commit to any pair can change it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct GlobalState(pub [u32; 3]);

impl GlobalState {
    pub const ZERO: Self = Self([0; 3]);
    /// The list may hold an orphan: a pair that no folder leads to.
    pub const ORPHANS: Self = Self([tag::INVALID, 0, 0]);

    /// An entry has been copied to another pair, and is still to be deleted from this one.
    pub fn moving([a, b]: Blocks, id: u32) -> Self {
        Self([Tag::new(tag::DELETE, id, 0).0, a, b])
    }

    /// The pair and the id of that entry.
    pub fn moved_entry(self) -> Option<(Blocks, u32)> {
        let [tag, a, b] = self.0;
        (Tag(tag).kind() == tag::DELETE).then_some(([a, b], Tag(tag).id()))
    }

    pub fn has_orphans(self) -> bool {
        self.0[0] & tag::INVALID != 0
    }

    /// The state with no entry moving.
    pub fn without_move(self) -> Self {
        Self([self.0[0] & tag::INVALID, 0, 0])
    }

    pub fn xor(self, other: Self) -> Self {
        Self([self.0[0] ^ other.0[0], self.0[1] ^ other.0[1], self.0[2] ^ other.0[2]])
    }
}
