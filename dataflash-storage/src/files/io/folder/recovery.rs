//! Finishing a change that takes two commits, and recovering from a power cut or damage.
//!
//! Recovery runs before the first change after a mount. It has four steps:
//!
//! 1. It finishes an interrupted rename.
//! 2. It repairs pairs that have rolled back.
//! 3. It removes *orphans*, which are pairs on the list that no folder points to.
//! 4. It removes the temporary file that earlier versions of this library could leave.

use super::entries::EntryReader;
use super::pair_list::{FolderEnd, ListCursor};
use super::{Filesystem, Lookup, Medium, bisync};
use crate::files::change::PairChange;
use crate::files::failure::{Failure, Outcome};
use crate::files::path::Path;
use crate::littlefs::pair::{Blocks, FIRST_PAIR, GlobalState, Pair, Rollback, Structure, Tail, is_same};

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Runs recovery if it is still needed. Call this before each change. If recovery stops because of damage
    /// or because there is no room, this still returns `Ok`, and the next change runs recovery again.
    /// `may_change` then refuses the change only if a rename is still unfinished.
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
    pub(super) async fn remove_entry(&mut self, lookup: &Lookup) -> Outcome {
        let orphan = self.orphan_of(lookup.existing()?.structure).await?;
        self.delete_entry(lookup.folder, &lookup.pair, lookup.id(), orphan.map(|_| GlobalState::ORPHANS))
            .await?;
        self.finish_change(lookup.folder, orphan).await
    }

    /// Returns the pair that must leave the list when an entry with this struct is deleted. A file has no
    /// such pair, and a folder must be empty. A folder that cannot be read stays on the list, because its
    /// tail is unknown.
    pub(super) async fn orphan_of(&mut self, structure: Structure) -> Outcome<Option<Blocks>> {
        let Structure::Folder(first) = structure else { return Ok(None) };
        let end = self.folder_end(first).await?;
        if end.is_empty { Ok(end.last.map(|_| first)) } else { Err(Failure::DirectoryNotEmpty) }
    }

    /// Makes the commits that are still needed after the first commit of a change. It deletes the old entry
    /// of a rename, and removes an `orphan` from the list. `source_folder` is the first pair of the old
    /// entry's folder.
    ///
    /// The first commit has already made the change valid. So `Full` and `Damaged` are not errors here, and
    /// the remaining work is left to recovery.
    pub(super) async fn finish_change(&mut self, source_folder: Blocks, orphan: Option<Blocks>) -> Outcome {
        let was_recovered = core::mem::replace(&mut self.state.is_recovered, false);
        let mut outcome = self.finish_rename(source_folder).await;
        if let (Ok(()), Some(first)) = (outcome, orphan) {
            outcome = self.unlink(first).await;
        }
        self.state.is_recovered = was_recovered && outcome.is_ok();
        if let Err(Failure::Full | Failure::Damaged) = outcome { Ok(()) } else { outcome }
    }

    /// Deletes the old entry of an unfinished rename. `start` is a pair at or before that entry's pair in the
    /// list.
    async fn finish_rename(&mut self, start: Blocks) -> Outcome {
        let Some((blocks, id)) = self.state.moved_entry() else { return Ok(()) };
        let source = self.disk.fetch(blocks, &[]).await?;
        self.delete_entry(start, &source, id, Some(self.state.global.without_move())).await
    }

    /// Deletes an entry. If it is the only entry of its pair, and the pair is not the first of its folder,
    /// the whole pair is removed from the list instead. That frees two blocks. `start` is a pair at or before
    /// `pair` in the list.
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
                    &PairChange { tail: Some(pair.log.tail), global, dropped_shares, ..PairChange::NONE },
                )
                .await
            {
                // Earlier versions of this library left no room for a share, so the previous pair can be too
                // full.
                Err(Failure::Full) => {}
                outcome => return outcome,
            }
        }
        self.commit(pair, &PairChange { global, ..PairChange::delete(id) }).await
    }

    /// Takes the folder that starts at `first` off the list, and clears the global state.
    async fn unlink(&mut self, first: Blocks) -> Outcome {
        // Damage may already have cut the folder off from the list.
        if let Some(before) = self.pair_before(FIRST_PAIR, first).await? {
            let change = skip_folder(&self.folder_end(first).await?)?;
            self.commit(&before, &PairChange { global: Some(GlobalState::ZERO), ..change }).await?;
        }
        self.set_global_state(GlobalState::ZERO).await
    }

    async fn set_global_state(&mut self, wanted: GlobalState) -> Outcome {
        if self.state.global == wanted {
            return Ok(());
        }
        let root = self.disk.fetch(self.state.root, &[]).await?;
        self.commit(&root, &PairChange { global: Some(wanted), ..PairChange::NONE }).await
    }

    #[inline(never)] // Recovery is rare, and its locals would enlarge the stack frame of every change.
    async fn recover(&mut self) -> Outcome {
        self.finish_rename(FIRST_PAIR).await?;
        // If the global state still notes a rename, that rename has no proof, and the note must be cleared.
        // The torn commits are the only sign that the note may be false. So the first round below clears the
        // note, and only the second round removes the torn commits.
        let wanted = self.state.global.without_move();
        for &clears_rollbacks in &[false, true] {
            let mut cursor = ListCursor::at(FIRST_PAIR);
            while self.state.has_rollback
                && let Some(pair) = self.next_listed(&mut cursor).await?
            {
                match (clears_rollbacks, pair.rollback) {
                    (false, Rollback::LastCommit | Rollback::Damage) => {
                        self.drop_stale_folders(pair, wanted).await?
                    }
                    // An empty change compacts the pair, which removes the torn commit. A damaged pair is not
                    // compacted until the firmware changes it. Until then, the damage is still reported, and
                    // `dataflash extract` can search the pair for lost files.
                    (true, Rollback::LastCommit) => self.commit(&pair, &PairChange::NONE).await?,
                    _ => {}
                }
            }
            self.set_global_state(wanted).await?;
        }
        self.state.has_rollback = self.state.damaged_folders > 0;

        if wanted.has_orphans() {
            for _ in 0..self.disk.blocks {
                if !self.fix_one_orphan().await? {
                    break;
                }
                // The list has changed, so the global state must be computed again.
                self.mount().await?;
            }
            self.set_global_state(GlobalState::ZERO).await?;
        }

        let lookup = &mut { Lookup::EMPTY };
        match self.find(Path::TEMPORARY, lookup).await {
            Ok(()) if lookup.structure().is_some_and(|found| !found.is_folder()) => {
                self.remove_entry(lookup).await?
            }
            Ok(()) | Err(Failure::Damaged) => {}
            Err(failure) => return Err(failure),
        }
        self.state.is_recovered = self.state.is_mounted();
        if self.state.is_mounted() { Ok(()) } else { Err(Failure::Damaged) }
    }

    /// Deletes the stale subfolder entries of a pair that has rolled back. Such a pair can point to a folder
    /// that was removed later, and whose blocks now belong to another folder.
    #[inline(never)] // This keeps the entry reader out of the stack frame of `recover`.
    async fn drop_stale_folders(&mut self, mut pair: Pair, global: GlobalState) -> Outcome {
        if pair.log.has_folders {
            self.mark_referenced_pairs(pair.blocks).await?;
        }
        let mut id = 0;
        while let Some([a, b]) = self.next_subfolder(&mut EntryReader::all(&pair), &mut id).await? {
            if self.used.contains(a) || self.used.contains(b) {
                id -= 1;
                self.commit(&pair, &PairChange { global: Some(global), ..PairChange::delete(id) }).await?;
                pair = self.disk.fetch(pair.blocks, &[]).await?;
            }
        }
        Ok(())
    }

    /// Finds one folder on the list that no entry points to, and repairs the list there. Returns whether it
    /// did.
    #[inline(never)] // This keeps the copies of pairs out of the stack frame of `recover`.
    async fn fix_one_orphan(&mut self) -> Outcome<bool> {
        self.mark_referenced_pairs([u32::MAX; 2]).await?;
        let mut cursor = ListCursor::at(FIRST_PAIR);
        while let Some(before) = self.next_listed(&mut cursor).await? {
            let Tail::Soft(first) = before.log.tail else { continue };
            if self.used.contains_pair(first) {
                continue;
            }
            let end = self.folder_end(first).await?;
            let change = match self.mark_referenced_pairs(first).await? {
                // littlefs's C code was moving the pair to a new block. The entry has the new block, but the
                // list still has the old block.
                Some(named) => PairChange { tail: Some(Tail::Soft(named)), ..PairChange::NONE },
                // If there is damage, the folder's entry may be what was lost. An orphan that holds entries
                // is then kept.
                None if end.last.is_some() && (end.is_empty || self.state.damaged_folders == 0) => {
                    skip_folder(&end)?
                }
                None => {
                    self.mark_referenced_pairs([u32::MAX; 2]).await?;
                    continue;
                }
            };
            return self.commit(&before, &change).await.map(|()| true);
        }
        Ok(false)
    }

    /// Marks each pair that a folder's entry or a hard tail points to. The entries in the pair `except` are
    /// ignored. Pass `[u32::MAX; 2]` to ignore no pair. If an entry in any other pair points to `except`,
    /// this returns the two blocks that the entry names. One of them can differ from the blocks of `except`.
    ///
    /// The marks go in the bitmap of used blocks, so the next allocation must scan again.
    async fn mark_referenced_pairs(&mut self, except: Blocks) -> Outcome<Option<Blocks>> {
        self.state.is_scanned = false;
        self.used.clear();
        self.used.insert_pair(FIRST_PAIR);
        let (mut cursor, mut named) = (ListCursor::at(FIRST_PAIR), None);
        while let Some(pair) = self.next_listed(&mut cursor).await? {
            if let Tail::Hard(next) = pair.log.tail {
                self.used.insert_pair(next);
            }
            let (mut entries, mut id) = (EntryReader::all(&pair), 0);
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

/// The change that removes a folder from the list. Commit it to the pair before the folder.
fn skip_folder(end: &FolderEnd) -> Outcome<PairChange<'static>> {
    let tail = Some(end.last.as_ref().ok_or(Failure::Damaged)?.log.tail);
    Ok(PairChange { tail, dropped_shares: end.shares, ..PairChange::NONE })
}
