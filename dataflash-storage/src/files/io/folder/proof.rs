//! Deciding whether a rename is really unfinished.
//!
//! The global state notes an unfinished rename, but the note can be false. The first commit of a rename puts
//! the note in one pair's share. The second commit puts the same note in another pair's share, so the two
//! notes cancel in the XOR. If damage later hides one of those commits, the old note appears again. It then
//! names whichever entry has that id now, and deleting that entry would lose a file.

use super::entries::EntryReader;
use super::{Filesystem, Medium, bisync};
use crate::files::change;
use crate::files::failure::{Outcome, unless_damaged};
use crate::littlefs::pair::{Blocks, GlobalState, Structure, is_same};

/// What a mount has found in its walk over all pairs.
pub(super) struct MountFindings {
    pub global: GlobalState,
    /// The number of pairs that have rolled back. A break in the list counts as one.
    pub rolled_back: u32,
    /// The number of those pairs for which the cause must be damage. A break in the list counts here too.
    pub damaged: u32,
    /// The last pair that has rolled back, and the next pair of its folder. The commit that deletes a pair's
    /// only entry can go to the pair before it, so either pair can be the source of a torn rename.
    pub last_rolled_back: [Option<Blocks>; 2],
}

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Whether the entry that the global state names has really been copied to another pair.
    ///
    /// A rename by this library leaves a receipt, which is proof. For a rename by another tool, the proof is
    /// the copy of the entry. But two inline files can be equal by chance, so an inline file needs two more
    /// conditions:
    ///
    /// - In some other pair, the last change to the share added the note of exactly this rename.
    /// - No pair has rolled back, except where the rename's second commit was torn.
    pub(super) async fn is_rename_proven(&mut self, findings: &MountFindings) -> Outcome<bool> {
        let Some((blocks, id)) = findings.global.moved_entry() else { return Ok(false) };
        let source = unless_damaged(self.disk.fetch(blocks, &[]).await)?;
        let Some(source) = source.as_ref().filter(|source| id < source.log.entries) else { return Ok(false) };
        let Some(moved) = unless_damaged(self.disk.entry(source, id).await)? else {
            return Ok(false);
        };

        let (mut has_source, mut has_receipt, mut has_copy, mut has_matching_note) =
            (false, false, false, false);
        let mut walk = self.start_walk(true);
        while let Some(pair) = unless_damaged(self.next_pair(&mut walk).await)?.flatten() {
            if is_same(pair.blocks, blocks) {
                has_source = true;
                continue;
            }
            let previous = self.disk.previous_share(&pair).await?;
            has_receipt |= previous == change::receipt(source);
            has_matching_note |=
                self.disk.share(&pair).await?.xor(previous).moved_entry() == Some((blocks, id));
            let (mut entries, mut id) = (EntryReader::all(&pair), 0);
            while !has_receipt && !has_copy && id < pair.log.entries {
                if let Some(other) = unless_damaged(entries.get(&mut self.disk, id).await)? {
                    has_copy = self.is_copy(moved.structure, other.structure).await?;
                }
                id += 1;
            }
        }
        let is_source_torn = findings.last_rolled_back.iter().flatten().any(|&torn| is_same(torn, blocks));
        let is_unique = !matches!(moved.structure, Structure::Inline { .. });
        Ok(has_source
            && (has_receipt
                || has_copy
                    && (is_unique || has_matching_note && findings.rolled_back == is_source_torn.into())))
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
