//! Reading the entries of a pair.

use core::ops::Range;

use super::{Disk, Medium, bisync};
use crate::files::failure::{Failure, Outcome};
use crate::littlefs::live_tags::{self, Item, RANKS, Table};
use crate::littlefs::pair::{Pair, Structure};
use crate::littlefs::tag;

/// A file, a folder or the superblock.
#[derive(Clone, Copy)]
pub struct Entry {
    pub name: Item,
    pub structure_tag: Item,
    pub structure: Structure,
    /// Our own attribute.
    pub metadata: Option<Item>,
}

impl Entry {
    /// We commit the metadata behind the content, so another tool has written any content that is newer.
    /// Compaction and renames keep the order of the two.
    pub fn has_stale_metadata(&self) -> bool {
        self.metadata.is_some_and(|metadata| metadata.data < self.structure_tag.data)
    }
}

/// A reader of one pair. It only goes forwards: through the ids, and through the attributes of each entry.
pub struct Entries<'a> {
    pub pair: &'a Pair,
    /// No entry from this id on is read ahead.
    end_id: u32,
    table: Table,
}

#[bisync]
impl<'a> Entries<'a> {
    /// For many entries.
    pub const fn all(pair: &'a Pair) -> Self {
        Self { pair, end_id: pair.log.entries, table: Table::EMPTY }
    }

    /// For one entry.
    pub const fn one(pair: &'a Pair) -> Self {
        Self { pair, end_id: 0, table: Table::EMPTY }
    }

    pub async fn get<M: Medium>(&mut self, disk: &mut Disk<'_, M>, id: u32) -> Outcome<Entry> {
        let mut items = [None; 3];
        for (rank, item) in (live_tags::NAME..).zip(&mut items) {
            *item = self.tag(disk, id, rank..rank + 1).await?;
        }
        let [Some(name), Some(structure_tag), metadata] = items else { return Err(Failure::Damaged) };
        let (block, Item { tag, data }, mut words) = (self.pair.blocks[0], structure_tag, [0; 2]);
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
        Ok(Entry { name, structure_tag, structure, metadata })
    }

    /// The live tag of an entry that has the lowest of these `ranks`.
    pub async fn tag<M: Medium>(
        &mut self,
        disk: &mut Disk<'_, M>,
        id: u32,
        ranks: Range<u32>,
    ) -> Outcome<Option<Item>> {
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
