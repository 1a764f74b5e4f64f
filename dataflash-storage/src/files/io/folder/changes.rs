//! The changes that users make to folders.

use super::commit::compaction;
use super::entries::Entries;
use super::list::Cursor;
use super::{Filesystem, Lookup, Medium, bisync};
use crate::files::change::{Change, NewTag, Parts, Plan};
use crate::files::failure::{Failure, Outcome};
use crate::files::path::Path;
use crate::files::pins::{self, PathHash};
use crate::littlefs::metadata;
use crate::littlefs::pair::{GlobalState, Pair, Rollback, Structure, Tail, is_same, two_words};
use crate::littlefs::tag;

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Looks up a path that is to be created or changed.
    pub async fn find_to_change(&mut self, path: Path<'_>, place: &mut Lookup) -> Outcome {
        self.prepare_change().await?;
        self.may_change(path)?;
        self.find(path, place).await
    }

    fn may_change(&self, path: Path<'_>) -> Outcome {
        // A rename that could not be finished names its source by an id, which a change could shift.
        if self.state.moved_entry().is_some() {
            return Err(Failure::Full);
        }
        if path.names().any(|name| name.len() as u32 > self.state.max_name) {
            Err(Failure::BadPath)
        } else {
            Ok(())
        }
    }

    /// Creates the file `name` at `place`, or replaces its struct and metadata. `pin` is that of the open file.
    pub async fn store(
        &mut self,
        place: &Lookup,
        name: &[u8],
        structure: NewTag<'_>,
        metadata: &[u8],
        pin: usize,
    ) -> Outcome {
        let tags = [(tag::FILE, name), structure, (metadata::KIND, metadata)];
        let change = place.store(&tags);
        let plan = self.plan(&place.pair, &change, 0).await?;
        self.state.pins.note_change(PathHash::new(place.folder, name), pin);
        self.apply(&place.pair, &change, plan).await
    }

    /// Whether a large file could be stored at a path if no block were free. It is taken to have no new application
    /// value. If the path leads nowhere, no block would help.
    pub async fn has_room_for_entry(&mut self, path: Path<'_>) -> Outcome<bool> {
        let (place, filler) = (&mut { Lookup::EMPTY }, &[0; metadata::MAX_SIZE]);
        match self.find(path, place).await {
            Err(Failure::Flash) => return Err(Failure::Flash),
            Err(_) => return Ok(true),
            Ok(()) => {}
        }
        let old = place.entry.and_then(|entry| entry.metadata).map_or(0, |item| item.tag.data_len() as usize);
        let metadata = &filler[..(old + metadata::MAX_SIZE - metadata::MAX_APP).min(filler.len())];
        let tags = [(tag::FILE, path.name()), (tag::LIST_STRUCT, &filler[..8]), (metadata::KIND, metadata)];
        match self.plan(&place.pair, &place.store(&tags), self.disk.blocks).await {
            Err(Failure::Full) => Ok(false),
            plan => plan.map(|_| true),
        }
    }

    pub async fn set_attribute(&mut self, path: Path<'_>, number: u8, value: &[u8]) -> Outcome {
        let place = &mut { Lookup::EMPTY };
        self.find_to_change(path, place).await?;
        place.existing()?;
        self.commit(&place.pair, &Change::update(place.id(), &[(tag::ATTRIBUTE + u32::from(number), value)]))
            .await
    }

    /// Creates all missing folders of a path in one commit.
    pub async fn create_folders(&mut self, path: Path<'_>) -> Outcome {
        let (place, mut missing) = (&mut { Lookup::EMPTY }, 0);
        // If the folders exist, nothing may be written. Recovery may change the pairs, so they are read again.
        for is_prepared in [self.state.is_recovered, true] {
            missing = self.descend(path, place).await? + 1;
            match place.structure() {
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

        // The new pairs join the list behind the last pair of their parent. If the entry goes into another
        // pair, they are orphans between the two commits.
        let last = self.folder_end(place.pair.blocks).await?.last.ok_or(Failure::Damaged)?;
        let takes_two_commits = !is_same(last.blocks, place.pair.blocks);
        let changes = |tags, first| {
            let (tail, entry) = (Some(Tail::Soft(first)), Change::create(place.id(), tags));
            let link = Change { tail, global: Some(GlobalState::ORPHANS), ..Change::NONE };
            let entry = if takes_two_commits {
                Change { global: Some(GlobalState::ZERO), ..entry }
            } else {
                Change { tail, ..entry }
            };
            [(&last, link), (&place.pair, entry)].into_iter().skip(usize::from(!takes_two_commits))
        };

        let (mut plans, mut blocks) = ([Plan::Append; 2], 2 * missing as u32);
        let tags = folder_tags(name(0), &[0; 8]);
        for ((pair, change), plan) in changes(&tags, [0; 2]).zip(&mut plans) {
            *plan = self.plan(pair, &change, blocks).await?;
            blocks += plan.new_blocks();
        }
        if !self.has_free(blocks).await? {
            return Err(Failure::Full);
        }

        // The deepest folder is written first, so that each of the others can name the one within it.
        let (mut tail, mut first) = (last.log.tail, [0; 2]);
        for level in (0..missing).rev() {
            let (words, has_child) = (two_words(first), level + 1 < missing);
            let tags = folder_tags(name(level + 1), &words);
            let child = if has_child { Change::create(0, &tags) } else { Change::NONE };
            first = self
                .write_new_pair(&compaction(&Pair::EMPTY, &child, Parts::whole(has_child.into()), 0, tail))
                .await?;
            tail = Tail::Soft(first);
        }
        let words = two_words(first);
        let tags = folder_tags(name(0), &words);
        for ((pair, change), plan) in changes(&tags, first).zip(plans) {
            self.apply(pair, &change, plan).await?;
        }
        Ok(())
    }

    pub async fn remove(&mut self, path: Path<'_>) -> Outcome {
        if path.is_root() {
            return Err(Failure::Invalid);
        }
        let place = &mut { Lookup::EMPTY };
        self.find_to_change(path, place).await?;
        if place.entry.is_some() {
            self.state.pins.note_change(PathHash::new(place.folder, path.name()), pins::CALL);
        }
        self.remove_entry(place).await
    }

    /// Removes a folder with all that it holds. Each step takes one folder that has no subfolder off the list,
    /// files and all.
    pub async fn remove_tree(&mut self, path: Path<'_>) -> Outcome {
        if path.is_root() {
            return Err(Failure::Invalid);
        }
        let place = &mut { Lookup::EMPTY };
        // Each round deletes an entry.
        loop {
            match self.find_to_change(path, place).await.and_then(|()| place.as_folder()) {
                Err(Failure::NotFound) => return Ok(()),
                outcome => outcome?,
            };
            // Damage can make a folder hold itself.
            let mut depth = 0;
            while self.enter_subfolder(place).await? {
                depth += 1;
                if depth > self.disk.blocks {
                    return Err(Failure::Damaged);
                }
            }
            let first = place.as_folder()?;
            let orphan = self.folder_end(first).await?.last.map(|_| first);
            self.delete_entry(place.folder, &place.pair, place.id(), orphan.map(|_| GlobalState::ORPHANS))
                .await?;
            self.finish_change(place.folder, orphan).await?;
        }
    }

    /// Moves `place` from a folder to its first subfolder, and says whether it has one.
    async fn enter_subfolder(&mut self, place: &mut Lookup) -> Outcome<bool> {
        let folder = place.as_folder()?;
        let mut cursor = Cursor::at(folder);
        while let Some(mut pair) = self.next_listed(&mut cursor).await? {
            let mut id = 0;
            if self.next_subfolder(&mut Entries::all(&pair), &mut id).await?.is_some() {
                pair.log.id = id - 1;
                let entry = Some(Entries::one(&pair).get(&mut self.disk, id - 1).await?);
                *place = Lookup { folder, pair, entry };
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
            // After a cut, the mount must find the shares of both pairs.
            if is_within_pair || !self.relink_strays(Rollback::LastCommit).await? {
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
        let mut change =
            Change { source: Some((&source.pair, source.id())), ..Change::create(target.id(), &tags) };
        change.global = orphan.map(|_| GlobalState::ORPHANS);
        if is_within_pair {
            change.deleted = [replaced.max(source.id()), replaced.min(source.id())];
        } else {
            let moving = GlobalState::moving(source.pair.blocks, source.id());
            change.deleted[0] = replaced;
            change.global = Some(moving.xor(change.global.unwrap_or(GlobalState::ZERO)));
        }
        let plan = self.plan(&target.pair, &change, 0).await?;
        for &(place, path) in &[(&*source, from), (&*target, to)] {
            self.state.pins.note_change(PathHash::new(place.folder, path.name()), pins::CALL);
        }
        self.apply(&target.pair, &change, plan).await?;
        self.finish_change(source.folder, orphan).await
    }
}

impl Lookup {
    /// The change that stores a file here. The first of its tags is the name.
    fn store<'a>(&self, tags: &'a [NewTag<'a>; 3]) -> Change<'a> {
        if self.entry.is_some() {
            Change::update(self.id(), &tags[1..])
        } else {
            Change::create(self.id(), tags)
        }
    }
}

fn folder_tags<'a>(name: &'a [u8], first_pair: &'a [u8; 8]) -> [NewTag<'a>; 2] {
    [(tag::FOLDER, name), (tag::FOLDER_STRUCT, first_pair)]
}
