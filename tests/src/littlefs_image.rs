//! A littlefs reader for tests, which shares nothing with the product and is quick.

use std::collections::BTreeMap;

/// A file or a folder.
#[derive(Clone, Debug, Default)]
pub struct Node {
    /// `None` for a folder. It is cut short where a pointer is out of range.
    pub content: Option<Vec<u8>>,
    /// Its attributes.
    pub attributes: BTreeMap<u8, Vec<u8>>,
    /// A file's blocks, or a folder's pairs.
    pub blocks: Vec<u32>,
}

#[derive(Clone, Default)]
struct Entry {
    name: (u32, Vec<u8>),
    structure: (u32, Vec<u8>),
    attributes: BTreeMap<u8, Vec<u8>>,
}

#[derive(Default)]
struct Log {
    entries: Vec<Entry>,
    tail: Option<[u32; 2]>,
    split: bool,
    global: [u32; 3],
    /// The offset behind its last commit.
    end: usize,
}

fn word(bytes: &[u8], index: usize) -> u32 {
    u32::from_le_bytes(bytes[4 * index..][..4].try_into().unwrap())
}

impl Log {
    fn parse(block: &[u8]) -> Option<Self> {
        let (mut log, mut pending, mut start) = (None, vec![], 0);
        let (mut at, mut previous) = (4, u32::MAX);
        while at + 8 <= block.len() {
            let tag = word(&block[at..], 0).swap_bytes() ^ previous;
            let (kind, len) = (tag >> 20, if tag & 0x3FF == 0x3FF { 0 } else { tag as usize & 0x3FF });
            let Some(data) = block.get(at + 4..at + 4 + len).filter(|_| tag >> 31 == 0) else { break };
            previous = tag;
            if kind & 0x780 != 0x500 {
                pending.push((tag, data));
            } else if len >= 4 && word(data, 0) == !crc32fast::hash(&block[start..at + 4]) {
                let log: &mut Self = log.get_or_insert_default();
                pending.drain(..).for_each(|(tag, data)| log.apply(tag, data));
                (previous, start) = (tag ^ kind << 31, at + 4 + len);
                log.end = start;
            } else {
                break;
            }
            at += 4 + len;
        }
        log
    }

    fn apply(&mut self, tag: u32, data: &[u8]) {
        let (kind, id) = (tag >> 20, (tag >> 10) as usize & 0x3FF);
        if kind < 0x400 && id >= self.entries.len() {
            self.entries.resize(id + 1, Entry::default());
        }
        match kind {
            0..=0xFF => self.entries[id].name = (kind, data.into()),
            0x200..=0x2FF => self.entries[id].structure = (kind, data.into()),
            0x300..=0x3FF => drop(self.entries[id].attributes.insert(kind as u8, data.into())),
            0x401 => self.entries.insert(id, Entry::default()),
            0x4FF => drop(self.entries.remove(id)),
            0x600 | 0x601 => {
                self.tail = Some([word(data, 0), word(data, 1)]).filter(|tail| tail[0] != u32::MAX);
                self.split = kind == 0x601;
            }
            0x7FF => self.global = [0, 1, 2].map(|index| word(data, index)),
            _ => {}
        }
    }
}

/// Completes the last commit of a block if it lacks one bit or only its revision count, as the product does.
fn mend(block: &mut [u8], other_revision: u32) {
    let end = |block: &[u8]| Log::parse(block).map_or(0, |log| log.end);
    let (start, used) = (end(block), block.iter().rposition(|&byte| byte != 0xFF).map_or(0, |last| last + 1));
    let next = other_revision.wrapping_add(1);
    if start == 0 && (word(block, 0) ^ next).count_ones() > 1 {
        let mended = [&next.to_le_bytes(), &block[4..]].concat();
        if end(&mended) > 0 {
            block.copy_from_slice(&mended);
        }
        // Beside a blank block, this one must be the active one.
        if end(block) > 0 || other_revision != u32::MAX {
            return;
        }
    }
    for (at, bit) in (start..used).flat_map(|at| (0..8).map(move |bit| (at, 1 << bit))) {
        block[at] ^= bit;
        if end(block) > start {
            return;
        }
        block[at] ^= bit;
    }
}

/// Reads every path, with a `/` before each name. `block` gives a block that is in range.
///
/// # Panics
/// If a folder is unreadable or missing from the list of pairs, or has a name twice.
pub fn read(block: &dyn Fn(u32) -> Option<Vec<u8>>) -> BTreeMap<String, Node> {
    let (mut logs, mut global, mut next) = (BTreeMap::new(), [0; 3], Some([0, 1]));
    while let Some(pair) = next {
        let mut both = pair.map(|number| block(number).expect("a pair in range"));
        for side in 0..2 {
            let other_revision = word(&both[side ^ 1], 0);
            mend(&mut both[side], other_revision);
        }
        if word(&both[1], 0).wrapping_sub(word(&both[0], 0)) as i32 > 0 {
            both.reverse();
        }
        let log = both.iter().find_map(|bytes| Log::parse(bytes)).expect("a readable pair");
        (global, next) = ([0, 1, 2].map(|index| global[index] ^ log.global[index]), log.tail);
        assert!(logs.insert(pair[0].min(pair[1]), log).is_none(), "the list of pairs is a circle");
    }

    let (mut nodes, mut folders) =
        (BTreeMap::from([(String::new(), Node::default())]), vec![(String::new(), [0, 1])]);
    while let Some((folder, pair)) = folders.pop() {
        let log = &logs[&pair[0].min(pair[1])];
        nodes.get_mut(&folder).unwrap().blocks.extend(pair);
        folders.extend(log.tail.filter(|_| log.split).map(|tail| (folder.clone(), tail)));
        for (id, entry) in (0..).zip(&log.entries) {
            let moved = global[0] >> 10 & 0x1F_FFFF == 0x4FF << 10 | id && pair.contains(&global[1]);
            if moved || entry.name.0 == 0xFF {
                continue;
            }
            let path = format!("{folder}/{}", String::from_utf8_lossy(&entry.name.1));
            let mut node = Node { attributes: entry.attributes.clone(), ..Node::default() };
            match &entry.structure {
                (0x200, data) => folders.push((path.clone(), [word(data, 0), word(data, 1)])),
                (0x202, data) => read_list(block, word(data, 0), word(data, 1) as usize, &mut node),
                (_, data) => node.content = Some(data.clone()),
            }
            assert!(nodes.insert(path, node).is_none(), "a name comes twice");
        }
    }
    nodes
}

fn read_list(block: &dyn Fn(u32) -> Option<Vec<u8>>, mut head: u32, len: usize, node: &mut Node) {
    let size = block(0).unwrap().len();
    let skip = |index: usize| if index == 0 { 0 } else { 4 * (index.trailing_zeros() as usize + 1) };
    let (mut count, mut room, mut parts) = (0, 0, vec![]);
    while room < len {
        (room, count) = (room + size - skip(count), count + 1);
    }
    for index in (0..count).rev() {
        let Some(bytes) = block(head) else { break };
        node.blocks.push(head);
        head = word(&bytes, 0);
        parts.push((index, bytes));
    }
    let mut content = Vec::with_capacity(room);
    parts.iter().rev().for_each(|(index, bytes)| content.extend_from_slice(&bytes[skip(*index)..]));
    content.truncate(len);
    node.content = Some(content);
}
