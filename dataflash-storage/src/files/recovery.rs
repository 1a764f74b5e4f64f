//! Finding what a power cut or damage has left, at the mount, and mending it before the first change.

use super::disk::{Disk, Failure, Outcome, Request};
use super::filesystem::{FIRST_PAIR, Filesystem, Limits};
use super::folder::tag::{self, Tag};
use super::folder::{Blocks, Pair, Structure, is_same};
use super::path::{MAX_PATH_LEN, Path};

/// littlefs2 writes the first, so that is what is formatted. Other tools default to the second.
pub const DISK_VERSIONS: [u32; 2] = [0x0002_0000, 0x0002_0001];
/// The bit of the global state's tag that says that a pair may be on the list with no folder.
const ORPHANS: u32 = tag::INVALID;

impl Limits {
    /// littlefs's own.
    pub const MOST: Self = Self {
        disk_version: DISK_VERSIONS[0],
        name: MAX_PATH_LEN as u32,
        file: i32::MAX as u32,
        attribute: tag::MAX_LEN,
    };
}

/// What a walk over the list of pairs found.
#[derive(Default)]
struct Survey {
    root: Option<Pair>,
    global: [u32; 3],
    /// The pairs with a commit that does not count, and the last of them with its own tail.
    rolled_back: u32,
    last_rolled_back: [Option<Blocks>; 2],
    damaged: u32,
    may_have_lost_a_block: bool,
}

type Visit<'a> = dyn FnMut(&mut Disk<'_>, &Pair) -> Outcome + 'a;

#[derive(Clone, Copy, PartialEq, Eq)]
enum List {
    Whole,
    Broken,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Pages {
    MayBeTorn,
    Settled,
}

impl Filesystem<'_> {
    /// Reads the state. Returns the name of a field of the superblock that does not suit.
    pub fn mount(&mut self) -> Outcome<Option<&'static str>> {
        let mut survey = Survey::default();
        let whole =
            self.walk_list(Pages::MayBeTorn, &mut |disk, pair| survey.add(disk, pair))? == List::Whole;
        let root = survey.root.ok_or(Failure::Damaged)?;
        let Structure::Inline { block, offset, len: 24.. } = root.entry(&mut self.disk, 0, 0)?.structure
        else {
            return Err(Failure::Damaged);
        };
        let [disk_version, block_size, blocks, name, file, attribute] = self.disk.words(block, offset)?;
        let most = Limits::MOST;
        let unsuitable = [
            (!DISK_VERSIONS.contains(&disk_version), "disk_version"),
            (block_size != self.disk.block_size, "block_size"),
            (blocks != self.disk.blocks, "block_count"),
            (name > most.name, "name_max"),
            (file > most.file || attribute > most.attribute, "file_max or attr_max"),
        ];
        if let Some(&(_, field)) = unsuitable.iter().find(|(wrong, _)| *wrong) {
            return Ok(Some(field));
        }

        let moved = self.proven_move(&survey)?;
        let or = |stored: u32, default| if stored == 0 { default } else { stored };
        let state = &mut *self.state;
        let (name, file, attribute) =
            (or(name, most.name), or(file, most.file), or(attribute, most.attribute));
        state.limits = Limits { disk_version, name, file, attribute };
        (state.root, state.global, state.moved) = (root.blocks, survey.global, moved);
        state.has_remains = survey.rolled_back > 0 || !whole;
        state.rolled_back |= state.has_remains || survey.may_have_lost_a_block;
        state.damaged_folders = state.damaged_folders.max(survey.damaged + u32::from(!whole));
        // Any start will do that differs from boot to boot.
        state.next_block = root.revision.wrapping_mul(0x9E37_79B1) >> 8 ^ root.log.end;
        (state.tidy, state.mounted) = (false, true);
        Ok(None)
    }

    /// Visits the pairs, as far as they can be read.
    fn walk_list(&mut self, pages: Pages, visit: &mut Visit<'_>) -> Outcome<List> {
        self.state.scanned = false;
        self.map.0.fill(0);
        let mut next = Some(FIRST_PAIR);
        while let Some(blocks) = next {
            if !self.map.claim(&self.disk, blocks) {
                return Ok(List::Broken);
            }
            if pages == Pages::MayBeTorn {
                Pair::settle(&mut self.disk, blocks)?;
            }
            let pair = match Pair::fetch(&mut self.disk, blocks, &[]) {
                Err(Failure::Damaged) => return Ok(List::Broken),
                pair => pair?,
            };
            visit(&mut self.disk, &pair)?;
            next = pair.log.tail;
        }
        Ok(List::Whole)
    }

    /// The entry that the global state names, if another pair holds its copy.
    ///
    /// The global state is the XOR of a share from each pair. When a pair rolls back, the shares no
    /// longer cancel, and name whichever entry now has the id of one that was renamed long ago.
    fn proven_move(&mut self, survey: &Survey) -> Outcome<Option<(Blocks, u32)>> {
        let [tag, blocks @ ..] = survey.global;
        if Tag(tag).kind() != tag::DELETE {
            return Ok(None);
        }
        let id = Tag(tag).id();
        let source = match Pair::fetch(&mut self.disk, blocks, &[])
            .and_then(|pair| pair.entry(&mut self.disk, id, 0))
        {
            Err(Failure::Damaged) => return Ok(None),
            entry => entry?.structure,
        };
        // Small files can be equal by chance. A cut only tears the commit that would have ended the move.
        let torn_by_it = survey.last_rolled_back.into_iter().flatten().any(|torn| is_same(torn, blocks));
        if matches!(source, Structure::Inline { .. }) && survey.rolled_back > u32::from(torn_by_it) {
            return Ok(None);
        }
        let (mut listed, mut copied) = (false, false);
        self.walk_list(Pages::Settled, &mut |disk, pair| {
            if is_same(pair.blocks, blocks) {
                listed = true;
                return Ok(());
            }
            pair.structures(disk, &mut |disk, other| {
                copied = copied || is_copy(disk, source, other)?;
                Ok(())
            })
        })?;
        Ok((listed && copied).then_some((blocks, id)))
    }

    /// Clears up what the mount found. With no room for that, `state.tidy` stays false.
    pub fn tidy(&mut self) -> Outcome {
        (self.disk.is_writing, self.disk.inverted) = (true, None);
        if self.state.tidy {
            return Ok(());
        }
        match self.try_tidy() {
            Err(Failure::Full | Failure::Damaged) => self.remount(),
            outcome => outcome,
        }
    }

    pub fn remount(&mut self) -> Outcome {
        self.mount()?.map_or(Ok(()), |_| Err(Failure::Damaged))
    }

    fn try_tidy(&mut self) -> Outcome {
        if self.state.has_remains && self.state.moved.is_none() {
            self.drop_stale_folders()?;
        }
        let [tag, blocks @ ..] = self.state.global;
        // Amid damage, a pair with no folder may be all that is left of one.
        let orphans = if self.state.damaged_folders == 0 { tag & ORPHANS } else { 0 };
        let believed = match self.state.moved {
            Some((_, id)) => [Tag::new(tag::DELETE, id, 0).0 | orphans, blocks[0], blocks[1]],
            None => [orphans, 0, 0],
        };
        // First, while the remains still show that it is wrong.
        self.cancel_global_state(believed)?;

        if self.state.has_remains {
            self.walk_list(Pages::Settled, &mut |disk, pair| match pair.remains {
                // They are kept for `dataflash extract`, until the pair itself is changed.
                Some(_) if pair.is_damaged(disk)? => Ok(()),
                Some((block, 0)) => disk.request(block, 0, Request::Erase(1)),
                Some((block, offset)) => disk.request(block, offset, Request::TruncateBlock),
                None => Ok(()),
            })?;
            self.state.has_remains = self.state.damaged_folders > 0;
        }

        if believed != [0; 3] {
            self.scan()?;
            match (self.finish_change(believed, [0; 3]), self.state.moved) {
                (Err(Failure::Full), Some((blocks, _))) => {
                    let source = Pair::fetch(&mut self.disk, blocks, &[])?;
                    self.drop_without_state(&source, &mut |filesystem, share| {
                        filesystem.finish_change(believed, xor(share, believed))
                    })?;
                }
                (outcome, _) => outcome?,
            }
            (self.state.global, self.state.moved) = ([0; 3], None);
        }
        if self.find(Path::TEMPORARY, 0)?.entry.is_some() {
            self.remove(Path::TEMPORARY)?;
        }
        self.state.tidy = true;
        Ok(())
    }

    /// A pair that has rolled back can name a folder whose blocks are now another's.
    fn drop_stale_folders(&mut self) -> Outcome {
        // Its remains go with the first entry that is dropped.
        let mut last: Option<Blocks> = None;
        loop {
            let shared = match self.shared_pair() {
                Ok(Some(shared)) => shared,
                Ok(None) | Err(Failure::Damaged) => return Ok(()),
                Err(failure) => return Err(failure),
            };
            let mut stale = None;
            self.walk_list(Pages::Settled, &mut |disk, pair| {
                let suspect = pair.remains.is_some() || last.is_some_and(|last| is_same(last, pair.blocks));
                for id in (0..pair.log.entries).filter(|_| suspect) {
                    if matches!(pair.entry(disk, id, 0)?.structure, Structure::Folder(blocks) if is_same(blocks, shared)) {
                        stale = Some((pair.blocks, id));
                    }
                }
                Ok(())
            })?;
            let Some((blocks, id)) = stale else { return Ok(()) };
            self.drop_entry(blocks, id)?;
            last = Some(blocks);
        }
    }

    /// Removes the last entry of a pair when the pair before it has no room for the global state. Version
    /// 0.1 kept no reserve for that. `remove` is given this pair's share, to cancel it; the state is then
    /// put right with the blocks that have come free.
    pub fn drop_without_state(
        &mut self,
        pair: &Pair,
        remove: &mut dyn FnMut(&mut Self, [u32; 3]) -> Outcome,
    ) -> Outcome {
        if pair.log.entries != 1 {
            return Err(Failure::Full);
        }
        let share = pair.global_state(&mut self.disk)?;
        // The failed try may have left a compaction unfinished.
        self.state.has_remains = true;
        remove(self, share)?;
        self.state.global = xor(self.state.global, share);
        self.cancel_global_state([0; 3])
    }

    /// Makes the global state on the chip `wanted`, without acting on it.
    fn cancel_global_state(&mut self, wanted: [u32; 3]) -> Outcome {
        let mut difference = xor(self.state.global, wanted);
        // littlefs never stores these bits.
        difference[0] &= !tag::NONE;
        if difference != [0; 3] {
            self.scan()?;
            let root = self.fetch(self.state.root, &[])?;
            self.compact(&root, self.disk.block_size, difference)?;
        }
        self.state.global = wanted;
        Ok(())
    }
}

impl Survey {
    fn add(&mut self, disk: &mut Disk<'_>, pair: &Pair) -> Outcome {
        if pair.log.has_superblock {
            self.root = Some(*pair);
        }
        let share = pair.global_state(disk)?;
        self.global = xor(self.global, share);
        self.may_have_lost_a_block |= pair.may_have_lost_a_block(disk)?;
        if pair.remains.is_some() {
            self.rolled_back += 1;
            self.last_rolled_back = [Some(pair.blocks), pair.log.tail.filter(|_| pair.log.split)];
            self.damaged += u32::from(pair.is_damaged(disk)?);
        }
        Ok(())
    }
}

fn xor(one: [u32; 3], other: [u32; 3]) -> [u32; 3] {
    core::array::from_fn(|word| one[word] ^ other[word])
}

fn is_copy(disk: &mut Disk<'_>, one: Structure, other: Structure) -> Outcome<bool> {
    let (Structure::Inline { block, offset, len }, Structure::Inline { block: there, offset: at, .. }) =
        (one, other)
    else {
        return Ok(one == other);
    };
    if len != other.len() {
        return Ok(false);
    }
    for done in (0..len).step_by(16) {
        let [mut first, mut second] = [[0; 16]; 2];
        let count = (len - done).min(16) as usize;
        disk.read(block, offset + done, &mut first[..count])?;
        disk.read(there, at + done, &mut second[..count])?;
        if first != second {
            return Ok(false);
        }
    }
    Ok(true)
}
