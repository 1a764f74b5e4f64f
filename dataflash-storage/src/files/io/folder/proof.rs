//! Deciding whether a rename is really unfinished.
//!
//! The global state says so. But when damage hides a commit, the shares no longer cancel. They then name whichever
//! entry now has the id of one that was renamed long ago, and deleting that entry would lose a file.

use super::entries::Entries;
use super::{Filesystem, Medium, bisync};
use crate::files::change;
use crate::files::failure::{Outcome, unless_damaged};
use crate::littlefs::pair::{Blocks, GlobalState, Structure, is_same};

/// What a walk over all pairs found.
pub(super) struct Survey {
    pub global: GlobalState,
    /// The pairs that have rolled back, and those of them that only damage explains. A break in the list
    /// counts as one of each.
    pub rolled_back: u32,
    pub damaged: u32,
    /// The last pair that has rolled back, and the next pair of its folder.
    pub last_rolled_back: [Option<Blocks>; 2],
}

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Whether the global state names an entry that has been copied to another pair.
    ///
    /// Our own renames leave a receipt. For those of other writers, the copy must be found. Small files can be equal
    /// by chance, so for them some pair's last change to the global state must also be this very rename, and no pair
    /// may have rolled back, other than by the cut that ended the rename.
    pub(super) async fn is_move_proven(&mut self, survey: &Survey) -> Outcome<bool> {
        let Some((blocks, id)) = survey.global.moved_entry() else { return Ok(false) };
        let source = unless_damaged(self.disk.fetch(blocks, &[]).await)?;
        let Some(source) = source.as_ref().filter(|source| id < source.log.entries) else { return Ok(false) };
        let Some(moved) = unless_damaged(Entries::one(source).get(&mut self.disk, id).await)? else {
            return Ok(false);
        };

        let (mut has_source, mut has_receipt, mut has_copy, mut was_begun) = (false, false, false, false);
        let mut walk = self.start_walk(true);
        while let Some(pair) = unless_damaged(self.next_pair(&mut walk).await)?.flatten() {
            if is_same(pair.blocks, blocks) {
                has_source = true;
                continue;
            }
            let previous = self.disk.previous_share(&pair).await?;
            has_receipt |= previous == change::receipt(source);
            was_begun |= self.disk.share(&pair).await?.xor(previous).moved_entry() == Some((blocks, id));
            let (mut entries, mut id) = (Entries::all(&pair), 0);
            while !has_receipt && !has_copy && id < pair.log.entries {
                if let Some(other) = unless_damaged(entries.get(&mut self.disk, id).await)? {
                    has_copy = self.is_copy(moved.structure, other.structure).await?;
                }
                id += 1;
            }
        }
        let torn_by_it = survey.last_rolled_back.iter().flatten().any(|&torn| is_same(torn, blocks));
        let is_unique = !matches!(moved.structure, Structure::Inline { .. });
        Ok(has_source
            && (has_receipt
                || has_copy && (is_unique || was_begun && survey.rolled_back == torn_by_it.into())))
    }

    async fn is_copy(&mut self, one: Structure, other: Structure) -> Outcome<bool> {
        let (Structure::Inline { block, offset, len }, Structure::Inline { block: there, offset: at, .. }) =
            (one, other)
        else {
            return Ok(one == other);
        };
        let (half, mut done) = (self.disk.page_size() / 2, 0);
        let mut is_equal = len == other.file_len();
        while is_equal && done < len {
            let count = half.min(len - done);
            for &(block, offset, to) in &[(block, offset, 0), (there, at, half)] {
                self.disk.read_to_page(block, offset + done, to, count).await?;
            }
            is_equal = self.disk.page[..count as usize] == self.disk.page[half as usize..][..count as usize];
            done += count;
        }
        Ok(is_equal)
    }
}
