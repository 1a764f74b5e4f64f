//! Reading the state of a filesystem, and formatting a blank one.

use super::commit::compaction;
use super::proof::MountFindings;
use super::writer::Destination;
use super::{Filesystem, Medium, Upkeep, bisync};
use crate::files::change::{PairChange, Parts};
use crate::files::failure::{Failure, Outcome, unless_damaged};
use crate::littlefs::pair::{FIRST_PAIR, GlobalState, Pair, Rollback, Structure, Tail};
use crate::littlefs::superblock::{MAGIC, MAX_LIMITS, Superblock, VERSIONS};
use crate::littlefs::tag;
use crate::volume::Reading;

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Writes the superblock to both blocks of the first pair. The blocks get the revision counts 0 and 1, as
    /// in a format by littlefs's C code.
    pub async fn format(&mut self) -> Outcome {
        let superblock = Superblock::new(self.disk.block_size, self.disk.blocks);
        let tags = [(tag::SUPERBLOCK, &MAGIC[..]), (tag::INLINE_STRUCT, &superblock.0)];
        let change = PairChange::create(0, &tags);
        for block in FIRST_PAIR {
            let destination = Destination { block, revision: block, upkeep: Upkeep::Now };
            self.write_block(&compaction(&Pair::EMPTY, &change, Parts::whole(1), 0, Tail::End), destination)
                .await?;
        }
        Ok(())
    }

    /// Reads every pair to find the root, the global state and any rollback. An error or a dropped future
    /// leaves the filesystem unmounted.
    pub async fn mount(&mut self) -> Outcome {
        let update = self.state.begin_update();
        (self.state.is_scanned, self.state.is_recovered) = (false, false);
        let mut findings = MountFindings {
            global: GlobalState::ZERO,
            rolled_back: 0,
            damaged: 0,
            last_rolled_back: [None; 2],
        };
        let (mut walk, mut root) = (self.start_walk(false), None);
        self.disk.is_settling = true;
        while let Some(pair) = unless_damaged(self.next_pair(&mut walk).await)?.flatten() {
            findings.global = findings.global.xor(self.disk.share(&pair).await?);
            // littlefs's C code can repeat the superblock in later pairs. The last of them is the root.
            if walk.is_on_list && pair.log.has_superblock {
                root = Some(pair);
            }
            if pair.rollback != Rollback::None {
                let next = pair.log.tail.blocks().filter(|_| matches!(pair.log.tail, Tail::Hard(_)));
                (findings.rolled_back, findings.last_rolled_back) =
                    (findings.rolled_back + 1, [Some(pair.blocks), next]);
                findings.damaged += u32::from(pair.rollback == Rollback::Damage);
                walk.finds_unlisted = findings.damaged > 0;
            }
        }
        self.disk.is_settling = false;
        findings.rolled_back += u32::from(walk.is_broken);
        findings.damaged += u32::from(walk.is_broken);

        let root = root.as_ref().ok_or(Failure::Unreadable)?;
        self.check_and_load_superblock(root).await?;
        self.state.is_rename_real = self.is_rename_proven(&findings).await?;
        // The root's next commit goes to its active block, or to its other block if the active block is full.
        let next_block = root.blocks[usize::from(root.log.end == self.disk.block_size)];
        self.disk.medium.expect_write(self.disk.address(next_block, 0)?);
        let state = &mut *self.state;
        (state.root, state.global, state.has_rollback) =
            (root.blocks, findings.global, findings.rolled_back > 0);
        state.has_ever_rolled_back |= state.has_rollback || self.disk.has_lost_first_commit;
        state.damaged_folders = state.damaged_folders.max(findings.damaged);
        // The search for free blocks can start anywhere, but it should not start at the same block in every
        // boot.
        state.next_block = root.revision.wrapping_mul(0x9E37_79B1) >> 8 ^ root.log.end;
        state.is_list_complete = false;
        update.finish(state);
        Ok(())
    }

    /// Reads the superblock's fields from a pair that has a superblock.
    pub async fn superblock(&mut self, root: &Pair) -> Outcome<Superblock> {
        let entry = unless_damaged(self.disk.entry(root, 0).await)?;
        let Some(Structure::Inline { block, offset, len: 24.. }) = entry.map(|entry| entry.structure) else {
            return Err(Failure::Unreadable);
        };
        let mut found = Superblock([0; 24]);
        self.disk.read(block, offset, &mut found.0, Reading::Confirmed).await.map(|()| found)
    }

    async fn check_and_load_superblock(&mut self, root: &Pair) -> Outcome {
        let found = self.superblock(root).await?;
        let [name, file, attribute] = found.limits();
        // These checks are in the order of `failure::FIELDS`.
        let faults = [
            !VERSIONS.contains(&found.version()),
            found.block_size() != self.disk.block_size,
            found.block_count() != self.disk.blocks,
            name > MAX_LIMITS[0],
            file > MAX_LIMITS[1] || attribute > MAX_LIMITS[2],
        ];
        if let Some(field) = faults.iter().position(|&is_wrong| is_wrong) {
            return Err(Failure::Foreign(field as u8));
        }
        let state = &mut *self.state;
        (state.version, state.max_name) = (found.version(), name);
        state.max_file = file.min(self.disk.blocks * self.disk.block_size);
        state.max_inline = attribute.min(self.disk.page_size());
        Ok(())
    }
}
