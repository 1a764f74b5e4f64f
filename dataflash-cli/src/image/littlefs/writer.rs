//! Writing a whole littlefs 2.0 filesystem in one pass.
//!
//! The hash of a path decides which blocks the file gets, and where a folder is split into pairs. A small
//! change to the content is therefore a small change to the image, and `flash` has little to write.

use std::cmp::{Ordering, Reverse};
use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use dataflash_storage::littlefs::encoder::{ENDING, Encoder, RESERVE, SPLIT_ENTRIES};
use dataflash_storage::littlefs::metadata;
use dataflash_storage::littlefs::pair::Blocks;
use dataflash_storage::littlefs::superblock::{MAGIC, Superblock};
use dataflash_storage::littlefs::tag::{self, Tag};

use super::skip_list::{blocks_for, pointers};
use crate::image::entry::{self, Attributes};
use crate::image::marks::ERASED;
use crate::link::spec::BLOCK_PAGES;

/// A file or a folder.
#[derive(Default)]
pub struct Item<'a> {
    /// The path, with a `/` before each name. The root has the empty path, and only its attributes are used.
    pub path: &'a str,
    /// The file's bytes, or `None` for a folder.
    pub content: Option<&'a [u8]>,
    pub time: Option<u64>,
    pub app: &'a [u8],
    pub attributes: Option<&'a Attributes>,
}

impl<'a> Item<'a> {
    /// Turns entries that have been read into items to write.
    pub fn all(
        entries: impl IntoIterator<Item = &'a entry::Entry>,
        root: &'a Attributes,
    ) -> Result<Vec<Self>> {
        let root = (!root.is_empty()).then(|| Ok(Self { attributes: Some(root), ..Self::default() }));
        entries.into_iter().map(Self::of).chain(root).collect()
    }

    fn of(entry: &'a entry::Entry) -> Result<Self> {
        ensure!(!entry.renamed, "{}: firmware cannot open this name; extract and rename it", entry.path);
        entry::check_path(&entry.path)?;
        Ok(Self {
            path: &entry.path,
            content: entry.content.as_deref(),
            time: entry.time(),
            app: entry.metadata().map_or(&[], |metadata| metadata.app),
            attributes: Some(&entry.attributes),
        })
    }
}

/// How folders are split into pairs, from the roomiest way to the tightest.
#[derive(Clone, Copy, PartialEq)]
enum Packing {
    ByHash,
    HalfBlocks,
    WholeBlocks,
}

/// An entry of a pair. Each tag is a kind with its data, and the second tag is the entry's struct.
struct Entry<'a> {
    path: &'a str,
    tags: Vec<(u32, Vec<u8>)>,
}

impl Entry<'_> {
    fn bytes(&self) -> usize {
        self.tags.iter().map(|(_, data)| 4 + data.len()).sum()
    }
}

/// Returns a filesystem of `blocks` blocks that holds `items`, or `None` if they do not fit. The folder of
/// each item must be an item too.
pub fn write(items: &[Item<'_>], blocks: usize, page_size: usize) -> Option<Vec<u8>> {
    [Packing::ByHash, Packing::HalfBlocks, Packing::WholeBlocks].into_iter().find_map(|packing| {
        let block_size = page_size * BLOCK_PAGES;
        let used = (0..blocks).map(|block| block < 2).collect();
        Writer { bytes: vec![ERASED; blocks * block_size], used, page_size, block_size, packing }.write(items)
    })
}

struct Writer {
    bytes: Vec<u8>,
    used: Vec<bool>,
    page_size: usize,
    block_size: usize,
    packing: Packing,
}

impl Writer {
    fn write(mut self, items: &[Item<'_>]) -> Option<Vec<u8>> {
        // The largest files are placed first, so that a new small file does not move a larger one.
        let mut items: Vec<_> = items.iter().collect();
        items.sort_by_key(|item| (Reverse(item.content.map(<[u8]>::len)), item.path));
        let root = items.iter().find(|item| item.path.is_empty()).and_then(|root| root.attributes);
        let mut folders = BTreeMap::from([("", Vec::new())]);
        for item in items.into_iter().filter(|item| !item.path.is_empty()) {
            let entry = self.entry(item)?;
            folders.entry(item.path.rsplit_once('/')?.0).or_default().push(entry);
            if item.content.is_none() {
                folders.entry(item.path).or_default();
            }
        }
        folders.values_mut().for_each(|entries| entries.sort_by(|a, b| order(a.path, b.path)));
        folders.get_mut("")?.insert(0, self.superblock(root));

        let (mut pairs, mut firsts) = (Vec::new(), BTreeMap::new());
        for (&folder, entries) in &folders {
            let mut rest = &entries[..];
            while !rest.is_empty() || !firsts.contains_key(folder) {
                let part = self.next_part(&mut rest)?;
                let mut next = hash(if firsts.contains_key(folder) { part[0].path } else { folder });
                let blocks =
                    if pairs.is_empty() { [0, 1] } else { [self.take(&mut next)?, self.take(&mut next)?] };
                firsts.entry(folder).or_insert(blocks);
                pairs.push((folder, blocks, part));
            }
        }
        for (number, &(folder, blocks, entries)) in pairs.iter().enumerate() {
            let mut tags = Vec::new();
            for (id, entry) in (0..).zip(entries) {
                for (kind, data) in &entry.tags {
                    let data =
                        if *kind == tag::FOLDER_STRUCT { words(&firsts[entry.path]) } else { data.clone() };
                    tags.push((*kind, id, data));
                }
            }
            if let Some((owner, tail, _)) = pairs.get(number + 1) {
                tags.push((
                    if *owner == folder { tag::HARD_TAIL } else { tag::SOFT_TAIL },
                    tag::NONE,
                    words(tail),
                ));
            }
            self.commit(blocks, &tags);
        }
        Some(self.bytes)
    }

    fn superblock(&self, attributes: Option<&Attributes>) -> Entry<'static> {
        let fields = Superblock::new(self.block_size as u32, self.used.len() as u32);
        let tags = [(tag::SUPERBLOCK, MAGIC.into()), (tag::INLINE_STRUCT, fields.0.into())];
        Entry { path: "", tags: tags.into_iter().chain(attribute_tags(attributes)).collect() }
    }

    fn entry<'a>(&mut self, item: &Item<'a>) -> Option<Entry<'a>> {
        let name = item.path.rsplit_once('/')?.1.into();
        let mut tags = match item.content {
            None => vec![(tag::FOLDER, name), (tag::FOLDER_STRUCT, words(&[0; 2]))],
            Some(content) => {
                let structure = if content.len() <= self.page_size.min(tag::MAX_LEN as usize) {
                    (tag::INLINE_STRUCT, content.into())
                } else {
                    (tag::LIST_STRUCT, words(&[self.skip_list(item.path, content)?, content.len() as u32]))
                };
                let attribute = entry::encode_metadata(content, item.time, item.app);
                vec![(tag::FILE, name), structure, (metadata::KIND, attribute)]
            }
        };
        tags.extend(attribute_tags(item.attributes));
        Some(Entry { path: item.path, tags })
    }

    /// Writes a file's blocks, and returns the last.
    fn skip_list(&mut self, path: &str, mut content: &[u8]) -> Option<u32> {
        let (mut next, mut chain) = (hash(path), Vec::new());
        for index in 0..blocks_for(content.len() as u64, self.block_size) as usize {
            let back: Vec<_> = (0..pointers(index)).map(|level| chain[index - (1 << level)]).collect();
            let (data, rest) = content.split_at(content.len().min(self.block_size - 4 * back.len()));
            chain.push(self.take(&mut next)?);
            self.put(chain[index], &[&words(&back), data].concat());
            content = rest;
        }
        chain.pop()
    }

    /// Takes the first free block from `next` on.
    fn take(&mut self, next: &mut usize) -> Option<u32> {
        let count = self.used.len();
        *next = (0..count).map(|step| (*next % count + step) % count).find(|&block| !self.used[block])?;
        self.used[*next] = true;
        Some(*next as u32)
    }

    /// Removes from a folder's `entries` as many as go into one pair, and returns them.
    fn next_part<'e, 'a>(&self, entries: &mut &'e [Entry<'a>]) -> Option<&'e [Entry<'a>]> {
        let room = if self.packing == Packing::WholeBlocks { self.block_size } else { self.block_size / 2 };
        let mut bytes = RESERVE as usize;
        let fitting = entries.iter().take(SPLIT_ENTRIES as usize).take_while(|entry| {
            bytes += entry.bytes();
            bytes <= room
        });
        let mut end = fitting.count().max(1).min(entries.len());
        if self.packing == Packing::ByHash && end < entries.len() {
            end = (end.div_ceil(2)..=end).min_by_key(|&at| hash(entries[at].path))?;
        }
        let part = entries.split_off(..end)?;
        (RESERVE as usize + part.iter().map(Entry::bytes).sum::<usize>() <= self.block_size).then_some(part)
    }

    /// Writes the same commit to both blocks of a pair, so that the folder survives the loss of either block.
    fn commit(&mut self, blocks: Blocks, tags: &[(u32, u32, Vec<u8>)]) {
        for (revision, block) in (1..).zip(blocks) {
            let (mut bytes, mut encoder) = (words(&[revision]), Encoder::new(Tag::BEFORE_FIRST));
            encoder.data(&bytes);
            for (kind, id, data) in tags {
                bytes.extend(encoder.tag(Tag::new(*kind, *id, data.len() as u32)));
                encoder.data(data);
                bytes.extend(data);
            }
            let end = (bytes.len() + ENDING as usize).next_multiple_of(self.page_size);
            while bytes.len() < end {
                let (ending, padding) = encoder.end((end - bytes.len()) as u32);
                bytes.extend(ending);
                bytes.resize(bytes.len() + padding as usize, ERASED);
            }
            self.put(block, &bytes);
        }
    }

    fn put(&mut self, block: u32, bytes: &[u8]) {
        self.bytes[block as usize * self.block_size..][..bytes.len()].copy_from_slice(bytes);
    }
}

fn attribute_tags(attributes: Option<&Attributes>) -> impl Iterator<Item = (u32, Vec<u8>)> {
    let others = attributes.into_iter().flatten().filter(|(id, _)| **id != metadata::ATTRIBUTE);
    others.map(|(&id, data)| (tag::ATTRIBUTE + u32::from(id), data.clone()))
}

/// Orders names as littlefs does: a name comes after the longer names that start with it.
fn order(one: &str, other: &str) -> Ordering {
    let len = one.len().min(other.len());
    one.as_bytes()[..len].cmp(&other.as_bytes()[..len]).then(other.len().cmp(&one.len()))
}

fn hash(path: &str) -> usize {
    crc32fast::hash(path.as_bytes()).wrapping_mul(0x9E37_79B1).rotate_left(16) as usize
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}
