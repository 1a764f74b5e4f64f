//! Reading the entries of a pair.

use core::ops::Range;

use super::{Disk, Medium, bisync};
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::live_tags::{self, RANKS, StoredTag, TagTable};
use crate::littlefs::pair::{Pair, Structure};
use crate::littlefs::tag;

/// The entry of a file, of a folder or of the superblock.
#[derive(Clone, Copy)]
pub struct PairEntry {
    pub name: StoredTag,
    pub structure_tag: StoredTag,
    pub structure: Structure,
    /// The attribute that holds this library's metadata.
    pub metadata: Option<StoredTag>,
}

impl PairEntry {
    /// Whether another tool has rewritten the file since the metadata was stored.
    ///
    /// This library always writes the metadata after the struct, so a newer struct comes from another tool.
    /// Compactions and renames keep the order of the two tags.
    pub fn has_stale_metadata(&self) -> bool {
        self.metadata.is_some_and(|metadata| metadata.data < self.structure_tag.data)
    }
}

#[bisync]
impl<M: Medium> Disk<'_, M> {
    /// Reads one entry of a pair.
    #[inline(never)] // A reader is large, so it must not stay in the stack frame of the caller.
    pub async fn entry(&mut self, pair: &Pair, id: u32) -> Outcome<PairEntry> {
        EntryReader::one(pair).get(self, id).await
    }
}

/// A reader of the entries in one pair. It can only go forwards, so ask for ids in ascending order, and for
/// the tags of one entry in ascending *rank*. The ranks order the name, the struct, the metadata and then the
/// other attributes.
pub struct EntryReader<'a> {
    pub pair: &'a Pair,
    /// The reader reads ahead only for entries below this id.
    end_id: u32,
    table: TagTable,
}

#[bisync]
impl<'a> EntryReader<'a> {
    /// A reader that reads ahead, which is faster for many entries.
    pub const fn all(pair: &'a Pair) -> Self {
        Self { pair, end_id: pair.log.entries, table: TagTable::EMPTY }
    }

    /// A reader that does not read ahead, which is faster for one entry.
    pub const fn one(pair: &'a Pair) -> Self {
        Self { pair, end_id: 0, table: TagTable::EMPTY }
    }

    pub async fn get<M: Medium>(&mut self, disk: &mut Disk<'_, M>, id: u32) -> Outcome<PairEntry> {
        let mut items = [None; 3];
        for (rank, item) in (live_tags::NAME..).zip(&mut items) {
            *item = self.tag(disk, id, rank..rank + 1).await?;
        }
        let [Some(name), Some(structure_tag), metadata] = items else { return Err(Failure::Damaged) };
        let (block, StoredTag { tag, data }, mut words) = (self.pair.blocks[0], structure_tag, [0; 2]);
        let structure = match (tag.kind(), tag.data_len()) {
            (tag::INLINE_STRUCT, len) => Structure::Inline { block, offset: data, len },
            (kind @ (tag::FOLDER_STRUCT | tag::LIST_STRUCT), 8) => {
                disk.read_words(block, data, &mut words).await?;
                let [head, len] = words;
                if kind == tag::LIST_STRUCT {
                    Structure::List { head, len }
                } else {
                    Structure::Folder(words)
                }
            }
            _ => return Err(Failure::Damaged),
        };
        Ok(PairEntry { name, structure_tag, structure, metadata })
    }

    /// Finds the live tag of the entry `id` that has the lowest rank in `ranks`.
    pub async fn tag<M: Medium>(
        &mut self,
        disk: &mut Disk<'_, M>,
        id: u32,
        ranks: Range<u32>,
    ) -> Outcome<Option<StoredTag>> {
        let mut keys = id * RANKS + ranks.start..id * RANKS + ranks.end;
        loop {
            match self.table.first_in(&keys) {
                Some(item) if item.tag.removes() => keys.start = item.key() + 1,
                Some(item) => return Ok(Some(item)),
                None if keys.end <= self.table.end_key() || keys.is_empty() => return Ok(None),
                None => {
                    self.table.start(
                        &self.pair.log,
                        keys.start.max(self.table.end_key()),
                        self.end_id.max(id + 1),
                    );
                    while let Some(offset) = self.table.wanted() {
                        self.table.feed(disk.word(self.pair.blocks[0], offset).await?.to_le_bytes());
                    }
                }
            }
        }
    }
}
