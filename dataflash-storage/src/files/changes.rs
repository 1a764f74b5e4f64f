//! Changes to folders. Each makes sure of its room first, so that `Full` means that nothing changed.

use super::content::Finished;
use super::disk::{Failure, Outcome};
use super::filesystem::{Filesystem, Lookup};
use super::folder::{Pair, Structure, append, is_same, tag};
use super::metadata::ATTRIBUTE;
use super::path::Path;

/// What no entry may take of a block: its revision count, tail, global state and CRC. A removal or
/// the second half of a rename can add the middle two to any pair, and must not fail.
const RESERVE: u32 = 4 + 12 + 16 + 8;
/// littlefs's compaction reads each tag once for each tag before it, several times over. So a pair
/// is split at this many tags, however short they are,
const SPLIT_TAGS: u32 = 128;
/// and takes no more than this many when there are no blocks to split it into.
const MAX_TAGS: u32 = 160;
/// The blocks of a pair.
const PAIR: u32 = 2;

/// What a change adds to a pair.
#[derive(Clone, Copy, Default)]
struct Need {
    bytes: u32,
    tags: u32,
    /// It cannot be merged into a compaction, and takes this many bytes at the end of the log.
    appended: u32,
    /// The blocks that it takes besides.
    blocks: u32,
}

impl Filesystem<'_> {
    /// Creates a file, or replaces the content and the metadata of the one at `place`.
    pub fn store(
        &mut self,
        path: Path<'_>,
        place: &Lookup,
        content: Finished<'_>,
        metadata: &[u8],
    ) -> Outcome {
        let list;
        let (kind, structure) = match content {
            Finished::Inline(bytes) => (tag::INLINE_STRUCT, bytes),
            Finished::List { head, len } => {
                list = [head, len].map(u32::to_le_bytes);
                (tag::LIST_STRUCT, list.as_flattened())
            }
        };
        let bytes = 2 * tag::SIZE + (structure.len() + metadata.len()) as u32;
        let mut pair = place.pair;
        if let Some(old) = &place.entry {
            let replaced = old.structure.size() + old.attribute.map_or(0, |item| item.tag.size());
            let tags = u32::from(old.attribute.is_none());
            self.make_room(
                path,
                &mut pair,
                Need { bytes: bytes.saturating_sub(replaced), tags, ..Need::default() },
            )?;
            return self.update(&pair, content, metadata);
        }

        let bytes = bytes + tag::SIZE + path.name().len() as u32;
        self.make_room(
            path,
            &mut pair,
            Need { bytes, tags: 3, appended: bytes + append::OVERHEAD, blocks: 0 },
        )?;
        let items =
            [(tag::FILE, path.name()), (kind, structure), (tag::ATTRIBUTE + u32::from(ATTRIBUTE), metadata)];
        self.state.mounted = false;
        append::create(&mut self.disk, self.program_cache, &pair, items)?;
        self.state.mounted = true;
        Ok(())
    }

    /// Looks up a path that is to be created or changed.
    pub fn find_to_change(&mut self, path: Path<'_>, attribute: u8) -> Outcome<Lookup> {
        // A rename that could not be finished names its source by an id, and counts on its copy.
        if self.state.moved.is_some() {
            return Err(Failure::Full);
        }
        if path.name().len() as u32 > self.state.limits.name {
            return Err(Failure::BadPath);
        }
        self.find(path, attribute)
    }

    /// Creates a folder, if there are blocks for it and for `more` within it.
    pub fn create_folder(&mut self, path: Path<'_>, more: u32) -> Outcome {
        let mut place = self.find_to_change(path, 0)?;
        // It also reads every pair that littlefs may write to.
        self.scan()?;
        let blocks = PAIR * (1 + more);
        if self.free_blocks() < blocks {
            return Err(Failure::Full);
        }
        let bytes = 2 * tag::SIZE + 8 + path.name().len() as u32;
        self.make_room(path, &mut place.pair, Need { bytes, tags: 2, appended: 0, blocks })?;
        self.lfs_mkdir(path)
    }

    pub fn set_attribute(&mut self, path: Path<'_>, id: u8, value: &[u8]) -> Outcome {
        let mut place = self.find_to_change(path, id)?;
        let old = place.existing()?.attribute;
        let bytes = (tag::SIZE + value.len() as u32).saturating_sub(old.map_or(0, |item| item.tag.size()));
        self.make_room(path, &mut place.pair, Need { bytes, tags: old.is_none().into(), ..Need::default() })?;
        self.lfs_setattr(path, id, value)
    }

    pub fn rename(&mut self, from: Path<'_>, to: Path<'_>) -> Outcome {
        // littlefs would do it, and lose the folder.
        if to.is_inside(from) || to.is_root() {
            return Err(Failure::Invalid);
        }
        let source = self.find_to_change(from, 0)?;
        let (entry, mut target) = (source.existing()?, self.find_to_change(to, 0)?);
        let mut bytes = entry.bytes - entry.name.tag.len() + to.name().len() as u32;
        let mut tags = entry.tags;
        let within_pair = is_same(source.pair.blocks, target.pair.blocks);
        for gone in target.entry.into_iter().chain(within_pair.then_some(entry)) {
            (bytes, tags) = (bytes.saturating_sub(gone.bytes), tags.saturating_sub(gone.tags));
        }
        if source.pair.log.entries == 1 || target.entry.is_some_and(|old| old.structure.is_folder()) {
            self.scan()?;
        }
        let entries = target.pair.log.entries;
        self.make_room(to, &mut target.pair, Need { bytes, tags, ..Need::default() })?;
        // A split may have parted the two, and the whole entry must then fit.
        if within_pair && target.pair.log.entries != entries {
            return self.rename(from, to);
        }
        self.offer_blocks(&source.pair)?;
        let renamed = self.lfs_rename(from, to);
        self.look_again(renamed, from)
    }

    pub fn remove(&mut self, path: Path<'_>) -> Outcome {
        if path.is_root() {
            return Err(Failure::Invalid);
        }
        let place = self.find_to_change(path, 0)?;
        let (entry, pair) = (place.existing()?, &place.pair);
        // A pair leaves the list, so littlefs will write to the one before it.
        if pair.log.entries == 1 || entry.structure.is_folder() {
            self.scan()?;
        }
        self.offer_blocks(pair)?;
        if let Structure::Folder(blocks) = entry.structure
            && let Err(Failure::Damaged) = Pair::fetch(&mut self.disk, blocks, &[])
        {
            return self.drop_entry(pair.blocks, pair.log.id);
        }
        let removed = self.lfs_remove(path, [0; 3]);
        match self.look_again(removed, path) {
            Err(Failure::Full) => {
                self.drop_without_state(pair, &mut |filesystem, share| filesystem.lfs_remove(path, share))
            }
            outcome => outcome,
        }
    }

    /// A change to two pairs counts from its first commit on. If its second found no room or met
    /// damage, `path` is gone all the same, and the rest is done before a later change.
    fn look_again(&mut self, outcome: Outcome, path: Path<'_>) -> Outcome {
        // Damage can also have cut a pair off from littlefs's list, where it is then not found.
        if matches!(outcome, Err(Failure::Full | Failure::Damaged | Failure::NotFound)) {
            self.remount()?;
            if self.find(path, 0)?.entry.is_none() {
                return Ok(());
            }
        }
        outcome
    }

    /// littlefs splits a pair that is over half full when it compacts it, if the map has blocks.
    fn offer_blocks(&mut self, pair: &Pair) -> Outcome {
        if pair.log.bytes > self.disk.block_size / 2
            && pair.log.end + 2 * self.disk.page_size > self.disk.block_size
        {
            self.has_free(PAIR)?;
        }
        Ok(())
    }

    /// Compacts and splits the pair of `path` until it has room, and keeps `pair` up to date.
    fn make_room(&mut self, path: Path<'_>, pair: &mut Pair, need: Need) -> Outcome {
        let (page_size, block_size) = (self.disk.page_size, self.disk.block_size);
        // Each round but the first halves the pair.
        for round in 0..8 {
            let log = &pair.log;
            let fits = log.bytes + need.bytes + RESERVE <= block_size;
            let has_end =
                need.appended == 0 || pair.is_open(&self.disk) && log.end + need.appended <= block_size;
            let tags = if need.tags == 0 { 0 } else { log.tags + need.tags };
            if need.bytes == 0 && need.tags == 0 || fits && has_end && tags <= SPLIT_TAGS {
                return self.offer_blocks(pair);
            }

            let can_split = log.entries > 1 && log.bytes > page_size && self.has_free(PAIR + need.blocks)?;
            if !can_split && fits && has_end && tags <= MAX_TAGS {
                return Ok(());
            }
            let is_compact = round > 0 || log.commits == 1 && pair.is_open(&self.disk);
            if !can_split && is_compact {
                break;
            }
            // littlefs splits until each part has at most half of this, in whole pages.
            let must_split = can_split && (is_compact || tags > SPLIT_TAGS);
            let limit = if must_split { (log.bytes - 1) / page_size * page_size * 2 } else { block_size };
            // The blocks that the change itself takes are not for a split.
            let scanned = self.state.scanned;
            self.state.scanned &= can_split;
            self.compact(pair, limit.min(block_size), [0; 3])?;
            self.state.scanned = scanned;
            self.find_again(path, pair)?;
        }
        Err(Failure::Full)
    }

    /// Inlined, its lookup would lie on the stack beneath each compaction.
    #[inline(never)]
    fn find_again(&mut self, path: Path<'_>, pair: &mut Pair) -> Outcome {
        self.find(path, 0).map(|place| *pair = place.pair)
    }
}
