//! The operations that change a folder: storing a file, setting an attribute, creating folders, removing and
//! renaming.

use super::commit::compaction;
use super::entries::EntryReader;
use super::pair_list::ListCursor;
use super::{Filesystem, Lookup, Medium, bisync};
use crate::files::change::{CommitPlan, NewTag, PairChange, Parts};
use crate::files::failure::{Failure, Outcome};
use crate::files::path::Path;
use crate::files::pins::{self, PathHash};
use crate::littlefs::metadata;
use crate::littlefs::pair::{GlobalState, Pair, Rollback, Structure, Tail, is_same, two_words};
use crate::littlefs::tag;

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Looks up a path that is to be created or changed.
    pub async fn find_to_change(&mut self, path: Path<'_>, lookup: &mut Lookup) -> Outcome {
        self.prepare_change().await?;
        self.may_change(path)?;
        self.find(path, lookup).await
    }

    fn may_change(&self, path: Path<'_>) -> Outcome {
        // If a rename is still unfinished, recovery had no room to finish it. The global state names the old
        // entry by its id, and another change could shift that id.
        if self.state.moved_entry().is_some() {
            return Err(Failure::Full);
        }
        if path.names().any(|name| name.len() as u32 > self.state.max_name) {
            Err(Failure::BadPath)
        } else {
            Ok(())
        }
    }

    /// Creates the file `name` at `lookup`, or replaces its struct and metadata. `pin` is the index of the
    /// open file's pin.
    pub async fn store(
        &mut self,
        lookup: &Lookup,
        name: &[u8],
        structure: NewTag<'_>,
        metadata: &[u8],
        pin: usize,
    ) -> Outcome {
        let tags = [(tag::FILE, name), structure, (metadata::KIND, metadata)];
        let change = lookup.store(&tags);
        let plan = self.plan(&lookup.pair, &change, 0).await?;
        self.state.pins.note_change(PathHash::new(lookup.folder, name), pin);
        self.apply(&lookup.pair, &change, plan).await
    }

    /// Whether the entry of a large file could be committed at `path` without any free block. This assumes
    /// that the commit sets no new application value. If the lookup of the path fails, the result is true,
    /// because that commit would fail even with free blocks.
    pub async fn has_room_for_entry(&mut self, path: Path<'_>) -> Outcome<bool> {
        let (lookup, filler) = (&mut { Lookup::EMPTY }, &[0; metadata::MAX_SIZE]);
        match self.find(path, lookup).await {
            Err(Failure::Flash) => return Err(Failure::Flash),
            Err(_) => return Ok(true),
            Ok(()) => {}
        }
        let old =
            lookup.entry.and_then(|entry| entry.metadata).map_or(0, |item| item.tag.data_len() as usize);
        let metadata = &filler[..(old + metadata::MAX_SIZE - metadata::MAX_APP).min(filler.len())];
        let tags = [(tag::FILE, path.name()), (tag::LIST_STRUCT, &filler[..8]), (metadata::KIND, metadata)];
        // Reserving all blocks leaves the plan none for a split.
        match self.plan(&lookup.pair, &lookup.store(&tags), self.disk.blocks).await {
            Err(Failure::Full) => Ok(false),
            plan => plan.map(|_| true),
        }
    }

    pub async fn set_attribute(&mut self, path: Path<'_>, number: u8, value: &[u8]) -> Outcome {
        let lookup = &mut { Lookup::EMPTY };
        self.find_to_change(path, lookup).await?;
        lookup.existing()?;
        self.commit(
            &lookup.pair,
            &PairChange::update(lookup.id(), &[(tag::ATTRIBUTE + u32::from(number), value)]),
        )
        .await
    }

    /// Creates all missing folders of a path in one commit.
    pub async fn create_folders(&mut self, path: Path<'_>) -> Outcome {
        let (lookup, mut missing) = (&mut { Lookup::EMPTY }, 0);
        // If the folders exist, the call must write nothing, so the first lookup comes before recovery.
        // Recovery may change the pairs, so the lookup is repeated after it.
        for &is_prepared in &[self.state.is_recovered, true] {
            missing = self.descend(path, lookup).await? + 1;
            match lookup.structure() {
                Some(Structure::Folder(_)) => return Ok(()),
                Some(_) => return Err(Failure::AlreadyExists),
                None if path.is_too_long() => return Err(Failure::BadPath),
                None if is_prepared => break,
                None => self.prepare_change().await?,
            }
        }
        self.may_change(path)?;
        self.disk.start_writing();
        let depth = path.names().count();
        let name = |level: usize| path.names().nth(depth - missing + level).unwrap_or_default();

        // The new pairs join the list after the last pair of their parent folder. If the new entry belongs in
        // another pair of that folder, it needs a second commit. Until then the new pairs are *orphans*: they
        // are on the list, but no folder points to them.
        let last = self.folder_end(lookup.pair.blocks).await?.last.ok_or(Failure::Damaged)?;
        let takes_two_commits = !is_same(last.blocks, lookup.pair.blocks);
        let changes = |tags, first| {
            let (tail, entry) = (Some(Tail::Soft(first)), PairChange::create(lookup.id(), tags));
            let link = PairChange { tail, global: Some(GlobalState::ORPHANS), ..PairChange::NONE };
            let entry = if takes_two_commits {
                PairChange { global: Some(GlobalState::ZERO), ..entry }
            } else {
                PairChange { tail, ..entry }
            };
            [(&last, link), (&lookup.pair, entry)].into_iter().skip(usize::from(!takes_two_commits))
        };

        let (mut plans, mut blocks) = ([CommitPlan::Append; 2], 2 * missing as u32);
        let tags = folder_tags(name(0), &[0; 8]);
        for ((pair, change), plan) in changes(&tags, [0; 2]).zip(&mut plans) {
            *plan = self.plan(pair, &change, blocks).await?;
            blocks += plan.new_blocks();
        }
        if !self.has_free(blocks).await? {
            return Err(Failure::Full);
        }

        // The deepest folder is written first, so that each folder can point to its subfolder.
        let (mut tail, mut first) = (last.log.tail, [0; 2]);
        for level in (0..missing).rev() {
            let (words, has_child) = (two_words(first), level + 1 < missing);
            let tags = folder_tags(name(level + 1), &words);
            let child = if has_child { PairChange::create(0, &tags) } else { PairChange::NONE };
            first = self
                .write_new_pair(&compaction(&Pair::EMPTY, &child, Parts::whole(has_child.into()), 0, tail))
                .await?;
            tail = Tail::Soft(first);
        }
        let words = two_words(first);
        let tags = folder_tags(name(0), &words);
        for ((pair, change), &plan) in changes(&tags, first).zip(&plans) {
            self.apply(pair, &change, plan).await?;
        }
        Ok(())
    }

    pub async fn remove(&mut self, path: Path<'_>) -> Outcome {
        if path.is_root() {
            return Err(Failure::Invalid);
        }
        let lookup = &mut { Lookup::EMPTY };
        self.find_to_change(path, lookup).await?;
        if lookup.entry.is_some() {
            self.state.pins.note_change(PathHash::new(lookup.folder, path.name()), pins::CALL_PIN);
        }
        self.remove_entry(lookup).await
    }

    /// Removes a folder with everything in it. Each round removes one folder that has no subfolders, together
    /// with its files.
    pub async fn remove_tree(&mut self, path: Path<'_>) -> Outcome {
        if path.is_root() {
            return Err(Failure::Invalid);
        }
        let lookup = &mut { Lookup::EMPTY };
        // Each round deletes an entry, so the loop ends.
        loop {
            match self.find_to_change(path, lookup).await.and_then(|()| lookup.as_folder()) {
                Err(Failure::NotFound) => return Ok(()),
                outcome => outcome?,
            };
            // The depth is limited, because damage can make a folder contain itself.
            let mut depth = 0;
            while self.enter_subfolder(lookup).await? {
                depth += 1;
                if depth > self.disk.blocks {
                    return Err(Failure::Damaged);
                }
            }
            let first = lookup.as_folder()?;
            let orphan = self.folder_end(first).await?.last.map(|_| first);
            self.delete_entry(lookup.folder, &lookup.pair, lookup.id(), orphan.map(|_| GlobalState::ORPHANS))
                .await?;
            self.finish_change(lookup.folder, orphan).await?;
        }
    }

    /// Moves `lookup` from a folder to its first subfolder. Returns false if the folder has no subfolder.
    async fn enter_subfolder(&mut self, lookup: &mut Lookup) -> Outcome<bool> {
        let folder = lookup.as_folder()?;
        let mut cursor = ListCursor::at(folder);
        while let Some(mut pair) = self.next_listed(&mut cursor).await? {
            let mut id = 0;
            if self.next_subfolder(&mut EntryReader::all(&pair), &mut id).await?.is_some() {
                pair.log.id = id - 1;
                let entry = Some(self.disk.entry(&pair, id - 1).await?);
                *lookup = Lookup { folder, pair, entry };
                return Ok(true);
            }
            if !matches!(pair.log.tail, Tail::Hard(_)) {
                break;
            }
        }
        Ok(false)
    }

    pub async fn rename(&mut self, from: Path<'_>, to: Path<'_>) -> Outcome {
        if to.is_inside(from) || to.is_root() {
            return Err(Failure::Invalid);
        }
        let [source, target] = &mut [Lookup::EMPTY; 2];
        let (entry, is_within_pair) = loop {
            self.find_to_change(from, source).await?;
            let entry = *source.existing()?;
            self.find_to_change(to, target).await?;
            let is_within_pair = is_same(source.pair.blocks, target.pair.blocks);
            // After a power cut, the mount must find the shares of both pairs, so both pairs must be on the
            // list.
            if is_within_pair || !self.relink_unlisted(Rollback::LastCommit).await? {
                break (entry, is_within_pair);
            }
        };
        let (mut replaced, mut orphan) = (tag::NONE, None);
        if let Some(old) = target.structure() {
            match (entry.structure.is_folder(), old.is_folder()) {
                _ if is_within_pair && source.id() == target.id() => return Ok(()),
                (false, true) => return Err(Failure::IsADirectory),
                (true, false) => return Err(Failure::NotADirectory),
                _ => (replaced, orphan) = (target.id(), self.orphan_of(old).await?),
            }
        }

        let tags = [(entry.name.tag.kind(), to.name())];
        let mut change = PairChange {
            source: Some((&source.pair, source.id())),
            ..PairChange::create(target.id(), &tags)
        };
        change.global = orphan.map(|_| GlobalState::ORPHANS);
        if is_within_pair {
            change.deleted = [replaced.max(source.id()), replaced.min(source.id())];
        } else {
            let moving = GlobalState::moving(source.pair.blocks, source.id());
            change.deleted[0] = replaced;
            change.global = Some(moving.xor(change.global.unwrap_or(GlobalState::ZERO)));
        }
        let plan = self.plan(&target.pair, &change, 0).await?;
        for &(lookup, path) in &[(&*source, from), (&*target, to)] {
            self.state.pins.note_change(PathHash::new(lookup.folder, path.name()), pins::CALL_PIN);
        }
        self.apply(&target.pair, &change, plan).await?;
        self.finish_change(source.folder, orphan).await
    }
}

impl Lookup {
    /// The change that stores a file at this position. The first of the `tags` is the file's name.
    fn store<'a>(&self, tags: &'a [NewTag<'a>; 3]) -> PairChange<'a> {
        if self.entry.is_some() {
            PairChange::update(self.id(), &tags[1..])
        } else {
            PairChange::create(self.id(), tags)
        }
    }
}

fn folder_tags<'a>(name: &'a [u8], first_pair: &'a [u8; 8]) -> [NewTag<'a>; 2] {
    [(tag::FOLDER, name), (tag::FOLDER_STRUCT, first_pair)]
}
