//! The entries of a pair, read backwards from the end of its log.

use super::commits::Blocks;
use super::pair::Pair;
use super::tag::{self, Item, Tag};
use crate::files::disk::{Disk, Failure, Outcome};

/// What an entry's struct says.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Structure {
    Folder(Blocks),
    /// A file whose bytes lie in the pair's block.
    Inline {
        block: u32,
        offset: u32,
        len: u32,
    },
    /// A file whose last block is `head`.
    List {
        head: u32,
        len: u32,
    },
}

impl Structure {
    fn read(disk: &mut Disk<'_>, block: u32, item: Item) -> Outcome<Self> {
        match (item.tag.kind(), item.tag.len()) {
            (tag::INLINE_STRUCT, len) => Ok(Self::Inline { block, offset: item.data, len }),
            (tag::FOLDER_STRUCT, 8) => disk.words(block, item.data).map(Self::Folder),
            (tag::LIST_STRUCT, 8) => disk.words(block, item.data).map(|[head, len]| Self::List { head, len }),
            _ => Err(Failure::Damaged),
        }
    }

    pub fn is_folder(self) -> bool {
        matches!(self, Self::Folder(_))
    }

    /// The bytes in a file.
    pub fn len(self) -> u32 {
        match self {
            Self::Folder(_) => 0,
            Self::Inline { len, .. } | Self::List { len, .. } => len,
        }
    }

    /// The bytes that it takes in the pair, with its tag.
    pub fn size(self) -> u32 {
        tag::SIZE + if let Self::Inline { len, .. } = self { len } else { 8 }
    }
}

/// A file, a folder or the superblock.
#[derive(Clone, Copy)]
pub struct Entry {
    pub name: Item,
    pub structure: Structure,
    /// The attribute that was asked for.
    pub attribute: Option<Item>,
    /// The struct was committed after that attribute. Compaction and renames keep their order.
    pub changed_since: bool,
    /// Its live tags, and their bytes.
    pub tags: u32,
    pub bytes: u32,
}

/// A set of up to `32 * WORDS` numbers.
struct Bits<const WORDS: usize>([u32; WORDS]);

impl<const WORDS: usize> Bits<WORDS> {
    fn has(&self, number: u32) -> bool {
        self.0.get(number as usize / 32).is_some_and(|word| word >> (number % 32) & 1 == 1)
    }

    /// Returns whether it was in the set.
    fn set(&mut self, number: u32, member: bool) -> bool {
        let was = self.has(number);
        if let Some(word) = self.0.get_mut(number as usize / 32) {
            *word ^= u32::from(was != member) << (number % 32);
        }
        was
    }
}

/// The tags of a log, newest first.
struct Backwards {
    block: u32,
    end: u32,
    tag: Tag,
}

impl Backwards {
    fn new(pair: &Pair) -> Self {
        Self { block: pair.blocks[0], end: pair.log.end, tag: Tag(pair.log.last_tag & !tag::INVALID) }
    }

    fn next(&mut self, disk: &mut Disk<'_>) -> Outcome<Option<Item>> {
        let tag = self.tag;
        let Some(start @ 4..) = self.end.checked_sub(tag.size()) else { return Ok(None) };
        self.tag = Tag((disk.word(self.block, start)?.swap_bytes() ^ tag.0) & !tag::INVALID);
        self.end = start;
        Ok(Some(Item { tag, data: start + tag::SIZE }))
    }
}

impl Pair {
    /// The entry with this id, and one of its attributes.
    pub fn entry(&self, disk: &mut Disk<'_>, mut id: u32, wanted: u8) -> Outcome<Entry> {
        let (mut name, mut structure, mut attribute) = (None, None, None::<Item>);
        let (mut tags, mut bytes, mut seen) = (0, 0, Bits([0; 8]));
        let mut items = Backwards::new(self);
        while let Some(item @ Item { tag, .. }) = items.next(disk)? {
            let live = match tag.kind() {
                tag::CREATE if tag.id() == id => break,
                tag::CREATE | tag::DELETE if tag.id() <= id => {
                    id = if tag.kind() == tag::CREATE { id - 1 } else { id + 1 };
                    false
                }
                _ if tag.id() != id => false,
                _ if tag.is_name() => name.get_or_insert(item).data == item.data,
                _ if tag.family() == tag::FOLDER_STRUCT => structure.get_or_insert(item).data == item.data,
                kind if tag.family() == tag::ATTRIBUTE => !seen.set(kind & 0xFF, true) && !tag.removes(),
                _ => false,
            };
            if live {
                (tags, bytes) = (tags + 1, bytes + tag.size());
                if tag.kind() == tag::ATTRIBUTE + u32::from(wanted) {
                    attribute = Some(item);
                }
            }
            // An entry starts with its name, and compaction keeps the order.
            if name.is_some() && structure.is_some() {
                break;
            }
        }
        let (name, structure) = name.zip(structure).ok_or(Failure::Damaged)?;
        let changed_since = attribute.is_some_and(|attribute| attribute.data < structure.data);
        let structure = Structure::read(disk, self.blocks[0], structure)?;
        Ok(Entry { name, structure, attribute, changed_since, tags, bytes })
    }

    /// Visits the struct of each entry, in one pass and in no order.
    pub fn structures(
        &self,
        disk: &mut Disk<'_>,
        visit: &mut dyn FnMut(&mut Disk<'_>, Structure) -> Outcome,
    ) -> Outcome {
        // The ids, as they were at this point of the log, that are deleted later or have been visited.
        let (mut done, mut ids) = (Bits([0; 32]), self.log.entries);
        let mut items = Backwards::new(self);
        while let Some(item @ Item { tag, .. }) = items.next(disk)? {
            let id = tag.id();
            if tag.kind() == tag::CREATE {
                (id..ids).for_each(|id| _ = done.set(id, done.has(id + 1)));
                ids = ids.saturating_sub(1);
            } else if tag.kind() == tag::DELETE {
                (id..ids).rev().for_each(|id| _ = done.set(id + 1, done.has(id)));
                done.set(id, true);
                ids += 1;
            } else if tag.family() == tag::FOLDER_STRUCT && id < ids && !done.set(id, true) {
                match Structure::read(disk, self.blocks[0], item) {
                    Err(Failure::Damaged) => {}
                    structure => visit(disk, structure?)?,
                }
            }
        }
        Ok(())
    }
}
