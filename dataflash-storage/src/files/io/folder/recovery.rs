//! Finishing a change that takes two commits, and clearing up after a power cut or damage.

use super::entries::Entries;
use super::list::{Cursor, FolderEnd};
use super::{Filesystem, Lookup, Medium, bisync};
use crate::files::change::Change;
use crate::files::failure::{Failure, Outcome};
use crate::files::path::Path;
use crate::littlefs::pair::{Blocks, FIRST_PAIR, GlobalState, Pair, Rollback, Structure, Tail, is_same};

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Comes before each change. If there is no room to clear up, or damage is in the way, the change goes
    /// ahead, and the next one tries again.
    pub async fn prepare_change(&mut self) -> Outcome {
        self.disk.start_writing();
        if self.state.is_recovered {
            return Ok(());
        }
        match self.recover().await {
            Err(Failure::Full | Failure::Damaged) => self.mount().await,
            outcome => outcome,
        }
    }

    /// Removes the file or the empty folder at `lookup`.
    pub(super) async fn remove_entry(&mut self, place: &Lookup) -> Outcome {
        let orphan = self.orphan_of(place.existing()?.structure).await?;
        self.delete_entry(place.folder, &place.pair, place.id(), orphan.map(|_| GlobalState::ORPHANS))
            .await?;
        self.finish_change(place.folder, orphan).await
    }

    /// The pair that must leave the list when an entry with this struct is deleted. A folder must be empty.
    /// One that cannot be read stays on the list, as nothing says where the list goes on behind it.
    pub(super) async fn orphan_of(&mut self, structure: Structure) -> Outcome<Option<Blocks>> {
        let Structure::Folder(first) = structure else { return Ok(None) };
        let end = self.folder_end(first).await?;
        if end.is_empty { Ok(end.last.map(|_| first)) } else { Err(Failure::DirectoryNotEmpty) }
    }

    /// Makes the second commit of a rename from the folder that starts at `source_folder`, and takes an `orphan`
    /// off the list. The change counts from its first commit on, so what cannot be done now is left to recovery.
    pub(super) async fn finish_change(&mut self, source_folder: Blocks, orphan: Option<Blocks>) -> Outcome {
        let was_recovered = core::mem::replace(&mut self.state.is_recovered, false);
        let mut outcome = self.finish_move(source_folder).await;
        if let (Ok(()), Some(first)) = (outcome, orphan) {
            outcome = self.unlink(first).await;
        }
        self.state.is_recovered = was_recovered && outcome.is_ok();
        if let Err(Failure::Full | Failure::Damaged) = outcome { Ok(()) } else { outcome }
    }

    /// Deletes the entry that a rename has left behind. The list leads to it from `start`.
    async fn finish_move(&mut self, start: Blocks) -> Outcome {
        let Some((blocks, id)) = self.state.moved_entry() else { return Ok(()) };
        let source = self.disk.fetch(blocks, &[]).await?;
        self.delete_entry(start, &source, id, Some(self.state.global.without_move())).await
    }

    /// Deletes an entry. If it is the only one of a pair in the midst of a folder, the pair leaves the list
    /// instead, which frees its blocks. The list leads to the pair from `start`.
    pub(super) async fn delete_entry(
        &mut self,
        start: Blocks,
        pair: &Pair,
        id: u32,
        global: Option<GlobalState>,
    ) -> Outcome {
        if pair.log.entries == 1
            && let Some(before) = self.pair_before(start, pair.blocks).await?
            && matches!(before.log.tail, Tail::Hard(_))
        {
            let dropped_shares = self.disk.share(pair).await?;
            match self
                .commit(
                    &before,
                    &Change { tail: Some(pair.log.tail), global, dropped_shares, ..Change::NONE },
                )
                .await
            {
                // Earlier firmware kept no reserve for the global state.
                Err(Failure::Full) => {}
                outcome => return outcome,
            }
        }
        self.commit(pair, &Change { global, ..Change::delete(id) }).await
    }

    /// Takes the folder that starts at `first` off the list, and clears the global state.
    async fn unlink(&mut self, first: Blocks) -> Outcome {
        // Damage can have cut it off from the list already.
        if let Some(before) = self.pair_before(FIRST_PAIR, first).await? {
            let change = skip_folder(&self.folder_end(first).await?)?;
            self.commit(&before, &Change { global: Some(GlobalState::ZERO), ..change }).await?;
        }
        self.set_global_state(GlobalState::ZERO).await
    }

    async fn set_global_state(&mut self, wanted: GlobalState) -> Outcome {
        if self.state.global == wanted {
            return Ok(());
        }
        let root = self.disk.fetch(self.state.root, &[]).await?;
        self.commit(&root, &Change { global: Some(wanted), ..Change::NONE }).await
    }

    #[inline(never)] // Recovery is rare, and its locals would enlarge the stack frame of every change.
    async fn recover(&mut self) -> Outcome {
        self.finish_move(FIRST_PAIR).await?;
        // Any move that the state still names is unproven. It is cancelled no later than the signs of a rollback
        // go, as only those tell the next mount to doubt it.
        let wanted = self.state.global.without_move();
        for clears_rollbacks in [false, true] {
            let mut cursor = Cursor::at(FIRST_PAIR);
            while self.state.has_rollback
                && let Some(pair) = self.next_listed(&mut cursor).await?
            {
                match (clears_rollbacks, pair.rollback) {
                    (false, Rollback::LastCommit | Rollback::Damage) => {
                        self.drop_stale_folders(pair, wanted).await?
                    }
                    // A compaction leaves a torn commit behind. A damaged pair is kept as it is, so that it is still
                    // reported and `dataflash extract` can search it, until a user changes it.
                    (true, Rollback::LastCommit) => self.commit(&pair, &Change::NONE).await?,
                    _ => {}
                }
            }
            self.set_global_state(wanted).await?;
        }
        self.state.has_rollback = self.state.damaged_folders > 0;

        if wanted.has_orphans() {
            for _ in 0..self.disk.blocks {
                if !self.mend_one_orphan().await? {
                    break;
                }
                // The shares on the list may be others now.
                self.mount().await?;
            }
            self.set_global_state(GlobalState::ZERO).await?;
        }

        let place = &mut { Lookup::EMPTY };
        match self.find(Path::TEMPORARY, place).await {
            Ok(()) if place.structure().is_some_and(|found| !found.is_folder()) => {
                self.remove_entry(place).await?
            }
            Ok(()) | Err(Failure::Damaged) => {}
            Err(failure) => return Err(failure),
        }
        self.state.is_recovered = self.state.is_mounted();
        if self.state.is_mounted() { Ok(()) } else { Err(Failure::Damaged) }
    }

    /// A pair that has rolled back can name a removed folder whose blocks are now another folder's.
    #[inline(never)] // This keeps the entry reader out of the stack frame of `recover`.
    async fn drop_stale_folders(&mut self, mut pair: Pair, global: GlobalState) -> Outcome {
        if pair.log.has_folders {
            self.mark_named_pairs(pair.blocks).await?;
        }
        let mut id = 0;
        while let Some([a, b]) = self.next_subfolder(&mut Entries::all(&pair), &mut id).await? {
            if self.used.contains(a) || self.used.contains(b) {
                id -= 1;
                self.commit(&pair, &Change { global: Some(global), ..Change::delete(id) }).await?;
                pair = self.disk.fetch(pair.blocks, &[]).await?;
            }
        }
        Ok(())
    }

    /// Finds a folder on the list that no entry names, and takes it off. Says whether there was one.
    #[inline(never)] // This keeps the copies of pairs out of the stack frame of `recover`.
    async fn mend_one_orphan(&mut self) -> Outcome<bool> {
        self.mark_named_pairs([u32::MAX; 2]).await?;
        let mut cursor = Cursor::at(FIRST_PAIR);
        while let Some(before) = self.next_listed(&mut cursor).await? {
            let Tail::Soft(first) = before.log.tail else { continue };
            if self.used.contains_pair(first) {
                continue;
            }
            let end = self.folder_end(first).await?;
            let change = match self.mark_named_pairs(first).await? {
                // littlefs's C code was moving the pair to a new block, and the list still has the old one.
                Some(named) => Change { tail: Some(Tail::Soft(named)), ..Change::NONE },
                // Amid damage, a pair with no name may be all that is left of a folder.
                None if end.last.is_some() && (end.is_empty || self.state.damaged_folders == 0) => {
                    skip_folder(&end)?
                }
                None => {
                    self.mark_named_pairs([u32::MAX; 2]).await?;
                    continue;
                }
            };
            return self.commit(&before, &change).await.map(|()| true);
        }
        Ok(false)
    }

    /// Borrows the map of used blocks for the pairs that a folder starts or goes on in, according to all listed
    /// pairs but `except`. Returns the name that an entry has for that pair.
    async fn mark_named_pairs(&mut self, except: Blocks) -> Outcome<Option<Blocks>> {
        self.state.is_scanned = false;
        self.used.clear();
        self.used.insert_pair(FIRST_PAIR);
        let (mut cursor, mut named) = (Cursor::at(FIRST_PAIR), None);
        while let Some(pair) = self.next_listed(&mut cursor).await? {
            if let Tail::Hard(next) = pair.log.tail {
                self.used.insert_pair(next);
            }
            let (mut entries, mut id) = (Entries::all(&pair), 0);
            while !is_same(pair.blocks, except)
                && let Some(first) = self.next_subfolder(&mut entries, &mut id).await?
            {
                self.used.insert_pair(first);
                named = named.or(is_same(first, except).then_some(first));
            }
        }
        Ok(named)
    }
}

/// The change that makes the pair before a folder lead to what follows the folder.
fn skip_folder(end: &FolderEnd) -> Outcome<Change<'static>> {
    let tail = Some(end.last.as_ref().ok_or(Failure::Damaged)?.log.tail);
    Ok(Change { tail, dropped_shares: end.shares, ..Change::NONE })
}
