//! The walk over a filesystem: first the list of all metadata pairs, then the tree.

use std::collections::{BTreeMap, HashSet};

use dataflash_storage::littlefs::pair::{Blocks, FIRST_PAIR, GlobalState, Rollback, Tail, is_same};
use dataflash_storage::littlefs::superblock::{MAX_LIMITS, VERSIONS};
use dataflash_storage::littlefs::tag;

use sha2::{Digest, Sha256};

use super::disk::{Disk, Fetched};
use super::filesystem::Filesystem;
use super::pair::{Log, Slot, words};
use super::skip_list;
use crate::image::entry::{self, Attributes, Entry, MAX_ENTRIES, SafeName};

const MAX_PATH: usize = 1024;
const MAX_FLAWS: usize = 1000;
/// Bounds on the blocks that are read, as multiples of the image's size: first for the files of the tree,
/// then for stray files that the tree does not reach.
const TREE_PASSES: u64 = 4;
const STRAY_PASSES: u64 = 8;
const LIMIT_NAMES: [&str; 3] = ["name_max", "file_max", "attr_max"];

/// Whether the tree has reached a pair on the list.
#[derive(PartialEq)]
enum Listed {
    Unreached,
    Reached,
}

#[derive(PartialEq)]
enum Claim {
    Granted,
    /// A block is out of range, or already belongs to something else.
    Refused,
}

/// How much of a filesystem is read.
#[derive(Clone, Copy, PartialEq)]
pub enum Scope<'a> {
    All,
    /// All folders, but no file's blocks.
    Folders,
    /// What lies on the way to one normalised path, and within it.
    Path(&'a str),
}

pub struct Reader<'a> {
    disk: Disk<'a>,
    scope: Scope<'a>,
    found: Filesystem,
    /// The pairs on the list, by their sorted blocks.
    listed: BTreeMap<Blocks, Listed>,
    global_state: GlobalState,
    /// The old entry of an unfinished move, and whether the tree has reached it.
    moving: Option<(Blocks, u32)>,
    moved: bool,
    claimed: HashSet<u32>,
    /// How many more file blocks may be read. Damaged files can share blocks, so the work needs a bound.
    budget: u64,
    /// Whether damage has made some folder unreachable.
    cut_off: bool,
}

fn sorted([a, b]: Blocks) -> Blocks {
    [a.min(b), a.max(b)]
}

impl<'a> Reader<'a> {
    pub fn read(disk: Disk<'a>, scope: Scope<'a>) -> Filesystem {
        let mut reader = Self {
            disk,
            scope,
            found: Filesystem {
                block_size: disk.block_size,
                block_count: disk.blocks(),
                ..Default::default()
            },
            listed: BTreeMap::new(),
            global_state: GlobalState::ZERO,
            moving: None,
            moved: false,
            claimed: HashSet::new(),
            budget: TREE_PASSES * disk.blocks() as u64,
            cut_off: false,
        };
        if let Some(root) = reader.walk_list() {
            reader.moving = disk.moved_entry(reader.global_state);
            reader.walk_tree(root);
            if !matches!(scope, Scope::Path(_)) {
                reader.check_leftovers();
            }
        }
        reader.found.used_blocks = reader.claimed.clone();
        if reader.cut_off && scope == Scope::All {
            reader.gather_strays();
        }
        reader.found.entries.sort_by(|a, b| a.path.split('/').cmp(b.path.split('/')));
        reader.found
    }

    fn flaw(&mut self, flaw: String) {
        if self.found.flaws.len() < MAX_FLAWS {
            self.found.flaws.push(flaw);
        }
    }

    fn lose(&mut self, flaw: String) {
        self.cut_off = true;
        self.flaw(flaw);
    }

    fn claim(&mut self, blocks: &[u32]) -> Claim {
        let fresh = |&&block: &&u32| (block as usize) < self.found.block_count && self.claimed.insert(block);
        if blocks.iter().filter(fresh).count() == blocks.len() { Claim::Granted } else { Claim::Refused }
    }

    /// Returns the root, which is the last pair that has a superblock.
    fn walk_list(&mut self) -> Option<Blocks> {
        let (mut next, mut seen, mut root) = (Some(FIRST_PAIR), HashSet::new(), None);
        while let Some(blocks) = next {
            let fresh = blocks.iter().all(|&block| seen.insert(block));
            let Some(Fetched { log, .. }) = fresh.then(|| self.disk.fetch(blocks)).flatten() else {
                let what = if fresh { "are unreadable" } else { "come twice" };
                self.flaw(format!("blocks {blocks:?} {what} in the list of folders"));
                break;
            };
            self.listed.insert(sorted(blocks), Listed::Unreached);
            self.global_state = self.global_state.xor(log.share);
            if let Some(fields) = log.superblock() {
                root = Some((blocks, fields));
                self.found.root_attributes = attributes(&log.slots[0]);
            }
            next = log.tail.blocks();
        }
        let Some((root, fields)) = root else {
            self.lose("the superblock is unreadable".into());
            return None;
        };
        let (version, block_size, block_count) =
            (fields.version(), fields.block_size(), fields.block_count());
        self.found.version = version;
        if !VERSIONS.contains(&version) {
            self.flaw(format!("disk_version is {}, not 2.0 or 2.1", self.found.version_name()));
            return None;
        }
        if self.disk.repairs.is_none() {
            self.found.block_count = block_count as usize;
        } else {
            for ((name, most), value) in LIMIT_NAMES.into_iter().zip(MAX_LIMITS).zip(fields.limits()) {
                if value > most {
                    self.flaw(format!("{name} is {value}, and firmware takes at most {most}"));
                }
            }
        }
        if (block_size as usize, block_count as usize) != (self.found.block_size, self.found.block_count) {
            self.flaw(format!("the superblock claims {block_count} blocks of {block_size} bytes"));
        }
        Some(root)
    }

    fn walk_tree(&mut self, root: Blocks) {
        let mut pending = vec![(String::new(), root)];
        while let Some((folder, first)) = pending.pop() {
            let (mut next, mut names) = (Some(first), HashSet::new());
            while let Some(blocks) = next {
                let Some(log) = self.enter(&folder, blocks) else { break };
                let skip = usize::from(blocks == root && log.superblock().is_some());
                for (id, slot) in log.slots.iter().enumerate().skip(skip) {
                    if self.is_moved(blocks, id) {
                        self.moved = true;
                    } else if self.found.entries.len() >= MAX_ENTRIES {
                        return self.flaw(format!("there are more than {MAX_ENTRIES} files and folders"));
                    } else if self.is_wanted(&folder, slot) {
                        pending.extend(self.add(&folder, slot, &mut names));
                    }
                }
                let is_found = !names.is_empty() && self.next_name(&folder).is_some();
                next = log.tail.blocks().filter(|_| matches!(log.tail, Tail::Hard(_)) && !is_found);
            }
        }
    }

    fn is_wanted(&self, folder: &str, slot: &Slot<'_>) -> bool {
        self.next_name(folder).is_none_or(|name| name == entry::safe_name(slot.name.1).name)
    }

    /// If the folder lies on the way to the scope's path, returns the only name in it that must be read.
    fn next_name(&self, folder: &str) -> Option<&'a str> {
        let Scope::Path(path) = self.scope else { return None };
        path.get(folder.len() + 1..)?.split('/').next()
    }

    /// Fetches one pair of a folder, and reports all that is wrong with it.
    fn enter(&mut self, folder: &str, blocks: Blocks) -> Option<Log<'a>> {
        let place = format!("{folder}/ (blocks {blocks:?})");
        let fetched = match self.claim(&blocks) {
            Claim::Granted => self.disk.fetch(blocks),
            Claim::Refused => None,
        };
        let Some(Fetched { log, rollback, is_mended }) = fetched else {
            let cut = blocks
                .iter()
                .any(|&block| (self.disk.blocks()..self.found.block_count).contains(&(block as usize)));
            self.lose(format!(
                "{place}: {}",
                if cut { "the image ends before it" } else { "the folder is unreadable" }
            ));
            return None;
        };
        if log.malformed {
            self.flaw(format!("{place}: the metadata is malformed"));
        }
        match self.listed.get_mut(&sorted(blocks)) {
            Some(listed) => *listed = Listed::Reached,
            // A cut while littlefs relocates a pair leaves the old one on the list.
            None if self.global_state.has_orphans() => {}
            // A broken list has been reported once, which is enough.
            None if !self.found.flaws.is_empty() => {}
            None => self.flaw(format!("{place}: it is missing from the list of folders")),
        }
        match rollback {
            Rollback::None => {}
            Rollback::LastCommit => self.found.notes.push(format!(
                "{place}: the last change was rolled back: a power cut tore it, or it is damaged"
            )),
            Rollback::Damage => self.lose(format!("{place}: a damaged commit hides the latest changes")),
        }
        if is_mended {
            self.found
                .notes
                .push(format!("{place}: a bit has decayed; it is read rightly, and firmware mends it"));
        }
        Some(log)
    }

    fn is_moved(&self, blocks: Blocks, id: usize) -> bool {
        self.moving.is_some_and(|(pair, moved)| moved as usize == id && is_same(pair, blocks))
    }

    /// Adds an entry. For a folder, returns its path and its first pair.
    fn add(
        &mut self,
        folder: &str,
        slot: &Slot<'a>,
        names: &mut HashSet<String>,
    ) -> Option<(String, Blocks)> {
        let SafeName { mut name, mut renamed } = entry::safe_name(slot.name.1);
        if !names.insert(name.clone()) {
            self.flaw(format!("{folder}/{name}: the name comes twice"));
            renamed = true;
            name = format!("{name}~{}", names.len());
            while !names.insert(name.clone()) {
                name.push('~');
            }
        }
        let path = format!("{folder}/{name}");
        if path.len() > MAX_PATH {
            self.flaw(format!("{path}: the path is over the limit of {MAX_PATH} bytes"));
            return None;
        }
        if let (tag::FOLDER, (tag::FOLDER_STRUCT, bytes)) = (slot.name.0, slot.structure) {
            self.found.entries.push(Entry {
                path: path.clone(),
                renamed,
                attributes: attributes(slot),
                ..Entry::default()
            });
            return Some((path, words(bytes)?));
        }
        let Some((mut entry, blocks)) = self.file(slot) else {
            self.lose(format!("{path}: its entry is malformed, or it is larger than the image"));
            return None;
        };
        if self.claim(&blocks) == Claim::Refused && entry.flaw.is_none() {
            entry.flaw = Some("it shares blocks with another file or folder");
        }
        if let Some(flaw) = entry.flaw {
            self.flaw(format!("{path}: {flaw}"));
        }
        if path == entry::TEMPORARY {
            self.found
                .notes
                .push("a new file is unfinished, as after a power cut; the next write removes it".into());
        } else {
            self.found.entries.push(Entry { path, renamed, ..entry });
        }
        None
    }

    fn file(&mut self, slot: &Slot<'a>) -> Option<(Entry, Vec<u32>)> {
        let content = match (slot.name.0, slot.structure) {
            (tag::FILE, (tag::INLINE_STRUCT, bytes)) => {
                skip_list::Content { bytes: bytes.to_vec(), blocks: Vec::new(), flaw: None }
            }
            (tag::FILE, (tag::LIST_STRUCT, _)) if self.scope == Scope::Folders => {
                skip_list::Content { bytes: Vec::new(), blocks: Vec::new(), flaw: None }
            }
            (tag::FILE, (tag::LIST_STRUCT, bytes)) => {
                let [head, len] = words(bytes).filter(|&[_, len]| len <= MAX_LIMITS[1])?;
                self.budget =
                    self.budget.checked_sub(skip_list::blocks_for(len.into(), self.disk.block_size))?;
                skip_list::read(self.disk, self.found.block_count, head, len as usize)
            }
            _ => return None,
        };
        let (bytes, flaw) = (Some(content.bytes), content.flaw);
        let rewritten = slot.outdates_metadata;
        Some((
            Entry { content: bytes, flaw, attributes: attributes(slot), rewritten, ..Entry::default() },
            content.blocks,
        ))
    }

    /// Checks the pairs that the tree did not reach, because littlefs would act on them at its next write.
    fn check_leftovers(&mut self) {
        if self.moved {
            self.found
                .notes
                .push("a move is unfinished, as after a power cut; the next write ends it".into());
        } else if self.global_state.moved_entry().is_some() {
            self.flaw("an unfinished move names no entry that has a copy".into());
        }
        let unreached =
            std::mem::take(&mut self.listed).into_iter().filter(|(_, listed)| *listed == Listed::Unreached);
        for (blocks, _) in unreached {
            let in_range = blocks.iter().all(|&block| (block as usize) < self.found.block_count);
            let relocated = in_range
                && self.global_state.has_orphans()
                && blocks.iter().any(|block| self.claimed.contains(block));
            let empty = self.disk.fetch(blocks).is_some_and(|Fetched { log, .. }| {
                !log.malformed && log.slots.len() == usize::from(log.superblock().is_some())
            });
            if !(relocated || empty && self.claim(&blocks) == Claim::Granted) {
                self.lose(format!("blocks {blocks:?} hold a folder that no other folder leads to"));
            }
        }
    }

    /// Looks in every block for files that are whole, and that the tree does not have.
    fn gather_strays(&mut self) {
        let key = |name: &str, entry: &Entry| (name.to_owned(), entry.content.as_deref().map(Sha256::digest));
        let mut known: HashSet<_> = self.found.entries.iter().map(|entry| key(entry.name(), entry)).collect();
        self.budget = STRAY_PASSES * self.disk.blocks() as u64;
        for block in 0..self.disk.blocks() as u32 {
            let Some(log) = Log::parse(self.disk.block(block), self.disk.block_size) else { continue };
            for slot in &log.slots {
                let SafeName { name, renamed } = entry::safe_name(slot.name.1);
                if self.found.strays.len() < MAX_ENTRIES
                    && name != entry::TEMPORARY[1..]
                    && let Some((entry, _)) = self.file(slot)
                    && entry.damage().is_none()
                    && known.insert(key(&name, &entry))
                {
                    self.found.strays.push(Entry {
                        path: format!("/block-{block}/{name}"),
                        renamed,
                        ..entry
                    });
                }
            }
        }
    }
}

fn attributes(slot: &Slot<'_>) -> Attributes {
    slot.attributes.iter().map(|(&id, bytes)| (id, bytes.to_vec())).collect()
}
