//! Writing a whole littlefs 2.0 filesystem in one pass.
//!
//! Blocks and the ends of pairs are chosen by the hashes of paths. So a small change to the content is a
//! small change to the image, and `flash` has little to write.

use std::cmp::{Ordering, Reverse};
use std::collections::BTreeMap;

use super::pair::{self, Blocks};
use super::skip_list::{blocks_for, pointers};
use crate::image::entry::{self, Attributes, METADATA};
use crate::image::marks::ERASED;
use crate::link::spec::BLOCK_PAGES;

const MAX_DATA: usize = pair::NONE - 1;
/// The CRC's tag, and the CRC.
const ENDING: usize = 8;
/// What firmware leaves free in a block: a revision count, a tail, the global state and a CRC.
const RESERVE: usize = 4 + 12 + 16 + ENDING;
/// Firmware splits a pair that has more.
const MAX_TAGS: usize = 128;

/// A file or a folder.
#[derive(Default)]
pub struct Item<'a> {
    /// With a `/` before each name. The root, whose attributes are all that it can have, is empty.
    pub path: &'a str,
    /// `None` for a folder.
    pub content: Option<&'a [u8]>,
    pub time: Option<u64>,
    pub app: &'a [u8],
    pub attributes: Option<&'a Attributes>,
}

/// From roomy to tight.
#[derive(Clone, Copy, PartialEq)]
enum Packing {
    ByHash,
    HalfBlocks,
    WholeBlocks,
}

/// An entry of a pair. The kinds of tags come with their data, and the second is the struct.
struct Entry<'a> {
    path: &'a str,
    tags: Vec<(u16, Vec<u8>)>,
}

impl Entry<'_> {
    fn bytes(&self) -> usize {
        self.tags.iter().map(|(_, data)| 4 + data.len()).sum()
    }
}

/// The bytes of so many `blocks` that hold `items`, unless they do not fit. Each item's folder must be
/// among them.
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
        // The largest first, so that a small file displaces none that is larger.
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
            for (id, entry) in entries.iter().enumerate() {
                for (kind, data) in &entry.tags {
                    let data =
                        if *kind == pair::FOLDER_STRUCT { words(&firsts[entry.path]) } else { data.clone() };
                    tags.push((*kind, id, data));
                }
            }
            if let Some((owner, tail, _)) = pairs.get(number + 1) {
                tags.push((
                    if *owner == folder { pair::HARD_TAIL } else { pair::SOFT_TAIL },
                    pair::NONE,
                    words(tail),
                ));
            }
            self.commit(blocks, &tags);
        }
        Some(self.bytes)
    }

    fn superblock(&self, attributes: Option<&Attributes>) -> Entry<'static> {
        let fields = [
            0x0002_0000,
            self.block_size as u32,
            self.used.len() as u32,
            255,
            i32::MAX as u32,
            MAX_DATA as u32,
        ];
        let tags = [(pair::SUPERBLOCK, b"littlefs".into()), (pair::INLINE_STRUCT, words(&fields))];
        Entry { path: "", tags: tags.into_iter().chain(attribute_tags(attributes)).collect() }
    }

    fn entry<'a>(&mut self, item: &Item<'a>) -> Option<Entry<'a>> {
        let name = item.path.rsplit_once('/')?.1.into();
        let mut tags = match item.content {
            None => vec![(pair::FOLDER, name), (pair::FOLDER_STRUCT, words(&[0; 2]))],
            Some(content) => {
                let structure = if content.len() <= self.page_size.min(MAX_DATA) {
                    (pair::INLINE_STRUCT, content.into())
                } else {
                    (
                        pair::SKIP_LIST_STRUCT,
                        words(&[self.skip_list(item.path, content)?, content.len() as u32]),
                    )
                };
                let metadata = entry::encode_metadata(content, item.time, item.app);
                vec![(pair::FILE, name), structure, (pair::FIRST_ATTRIBUTE + u16::from(METADATA), metadata)]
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

    /// Takes the entries for one pair off those of a folder.
    fn next_part<'e, 'a>(&self, entries: &mut &'e [Entry<'a>]) -> Option<&'e [Entry<'a>]> {
        let room = if self.packing == Packing::WholeBlocks { self.block_size } else { self.block_size / 2 };
        let (mut bytes, mut tags) = (RESERVE, 0);
        let fitting = entries.iter().take_while(|entry| {
            (bytes, tags) = (bytes + entry.bytes(), tags + entry.tags.len());
            bytes <= room && tags <= MAX_TAGS
        });
        let mut end = fitting.count().max(1).min(entries.len());
        if self.packing == Packing::ByHash && end < entries.len() {
            end = (end.div_ceil(2)..=end).min_by_key(|&at| hash(entries[at].path))?;
        }
        let part = entries.split_off(..end)?;
        (RESERVE + part.iter().map(Entry::bytes).sum::<usize>() <= self.block_size).then_some(part)
    }

    /// Writes one commit to both blocks, so that either can be lost.
    fn commit(&mut self, blocks: Blocks, tags: &[(u16, usize, Vec<u8>)]) {
        for (revision, block) in (1..).zip(blocks) {
            let (mut bytes, mut previous) = (words(&[revision]), u32::MAX);
            let mut put_tag = |bytes: &mut Vec<u8>, kind: u16, id: usize, len: usize| {
                let tag = u32::from(kind) << 20 | (id << 10 | len) as u32;
                bytes.extend((tag ^ std::mem::replace(&mut previous, tag)).to_be_bytes());
            };
            for (kind, id, data) in tags {
                put_tag(&mut bytes, *kind, *id, data.len());
                bytes.extend(data);
            }
            // Padding is the data of the CRC's tag. Where one tag cannot hold it all, an empty commit follows.
            let (mut start, end) = (0, (bytes.len() + ENDING).next_multiple_of(self.page_size));
            while bytes.len() < end {
                let left = end - bytes.len() - 4;
                let len = if left > MAX_DATA { MAX_DATA - 2 * ENDING } else { left };
                put_tag(&mut bytes, pair::FIRST_COMMIT_CRC, pair::NONE, len);
                let crc = !crc32fast::hash(&bytes[start..]);
                start = bytes.len() + len;
                bytes.extend(crc.to_le_bytes());
                bytes.resize(start, ERASED);
            }
            self.put(block, &bytes);
        }
    }

    fn put(&mut self, block: u32, bytes: &[u8]) {
        self.bytes[block as usize * self.block_size..][..bytes.len()].copy_from_slice(bytes);
    }
}

fn attribute_tags(attributes: Option<&Attributes>) -> impl Iterator<Item = (u16, Vec<u8>)> {
    let others = attributes.into_iter().flatten().filter(|(id, _)| **id != METADATA);
    others.map(|(&id, data)| (pair::FIRST_ATTRIBUTE + u16::from(id), data.clone()))
}

/// littlefs sorts a name behind those that start with it.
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
