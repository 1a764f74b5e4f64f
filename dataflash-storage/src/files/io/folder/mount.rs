//! Reading the state of a filesystem, and formatting a blank one.

use super::commit::compaction;
use super::entries::Entries;
use super::writer::Target;
use super::{Filesystem, Medium, Upkeep, bisync};
use crate::files::change::{self, Change, Parts};
use crate::files::failure::{Failure, Outcome, unless_damaged};
use crate::littlefs::pair::{Blocks, FIRST_PAIR, GlobalState, Pair, Rollback, Structure, Tail, is_same};
use crate::littlefs::superblock::{MAGIC, MAX_LIMITS, Superblock, VERSIONS};
use crate::littlefs::tag;
use crate::volume::Reading;

/// What a walk over all pairs found.
struct Survey {
    global: GlobalState,
    /// The pairs that have rolled back, and those of them that only damage explains. A break in the list
    /// counts as one of each.
    rolled_back: u32,
    damaged: u32,
    /// The last pair that has rolled back, and the next pair of its folder.
    last_rolled_back: [Option<Blocks>; 2],
}

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Writes the superblock to both blocks of the first pair, with the revision counts 0 and 1 as littlefs does.
    pub async fn format(&mut self) -> Outcome {
        let superblock = Superblock::new(self.disk.block_size, self.disk.blocks);
        let tags = [(tag::SUPERBLOCK, &MAGIC[..]), (tag::INLINE_STRUCT, &superblock.0)];
        let change = Change::create(0, &tags);
        for block in FIRST_PAIR {
            let target = Target { block, revision: block, upkeep: Upkeep::Now };
            self.write_block(&compaction(&Pair::EMPTY, &change, Parts::whole(1), 0, Tail::End), target)
                .await?;
        }
        Ok(())
    }

    pub async fn mount(&mut self) -> Outcome {
        (self.state.is_mounted, self.state.is_scanned, self.state.is_recovered) = (false, false, false);
        let mut survey =
            Survey { global: GlobalState::ZERO, rolled_back: 0, damaged: 0, last_rolled_back: [None; 2] };
        let (mut walk, mut root) = (self.start_walk(false), None);
        self.disk.is_settling = true;
        while let Some(pair) = unless_damaged(self.next_pair(&mut walk).await)?.flatten() {
            survey.global = survey.global.xor(self.disk.share(&pair).await?);
            // littlefs's C code can repeat the superblock in later pairs. The last of them is the root.
            if walk.is_on_list && pair.log.has_superblock {
                root = Some(pair);
            }
            if pair.rollback != Rollback::None {
                let next = pair.log.tail.blocks().filter(|_| matches!(pair.log.tail, Tail::Hard(_)));
                (survey.rolled_back, survey.last_rolled_back) =
                    (survey.rolled_back + 1, [Some(pair.blocks), next]);
                survey.damaged += u32::from(pair.rollback == Rollback::Damage);
                walk.finds_strays = survey.damaged > 0;
            }
        }
        self.disk.is_settling = false;
        survey.rolled_back += u32::from(walk.is_broken);
        survey.damaged += u32::from(walk.is_broken);

        let root = root.as_ref().ok_or(Failure::Unreadable)?;
        self.read_superblock(root).await?;
        self.state.is_moving = self.is_move_proven(&survey).await?;
        let state = &mut *self.state;
        (state.root, state.global, state.has_rollback) = (root.blocks, survey.global, survey.rolled_back > 0);
        state.rolled_back |= state.has_rollback || self.disk.has_lost_start;
        state.damaged_folders = state.damaged_folders.max(survey.damaged);
        // Any start will do that differs from boot to boot.
        state.next_block = root.revision.wrapping_mul(0x9E37_79B1) >> 8 ^ root.log.end;
        state.is_mounted = true;
        Ok(())
    }

    async fn read_superblock(&mut self, root: &Pair) -> Outcome {
        let entry = unless_damaged(Entries::one(root).get(&mut self.disk, 0).await)?;
        let Some(Structure::Inline { block, offset, len: 24.. }) = entry.map(|entry| entry.structure) else {
            return Err(Failure::Unreadable);
        };
        let mut found = Superblock([0; 24]);
        self.disk.read(block, offset, &mut found.0, Reading::Confirmed).await?;
        let [name, file, attribute] = found.limits();
        // They are in the order of `failure::FIELDS`.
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

    /// Whether the global state names a moved entry that really has a copy.
    ///
    /// When a pair rolls back, the shares no longer cancel. They then name whichever entry now has the id of
    /// one that was renamed long ago, and deleting that entry would lose a file.
    async fn is_move_proven(&mut self, survey: &Survey) -> Outcome<bool> {
        let Some((blocks, id)) = survey.global.moved_entry() else { return Ok(false) };
        let Some(source) = unless_damaged(self.disk.fetch(blocks, &[]).await)? else { return Ok(false) };
        let Some(moved) = unless_damaged(Entries::one(&source).get(&mut self.disk, id).await)? else {
            return Ok(false);
        };
        // Other writers leave no receipt, so the copy itself must show their rename. Small files can be equal by
        // chance, and are only believed if no pair has rolled back, other than by the cut that ended the rename.
        let torn_by_it = survey.last_rolled_back.iter().flatten().any(|&torn| is_same(torn, blocks));
        let copy_is_enough = !matches!(moved.structure, Structure::Inline { .. })
            || survey.rolled_back == u32::from(torn_by_it);

        let (mut walk, mut has_source, mut is_proven) = (self.start_walk(survey.damaged > 0), false, false);
        while let Some(pair) = unless_damaged(self.next_pair(&mut walk).await)?.flatten() {
            if is_same(pair.blocks, blocks) {
                has_source = true;
                continue;
            }
            is_proven |= self.disk.global_state_at(pair.blocks[0], pair.log.receipt).await?
                == change::receipt(&source);
            let (mut entries, mut id) = (Entries::all(&pair), 0);
            while copy_is_enough && !is_proven && id < pair.log.entries {
                if let Some(other) = unless_damaged(entries.get(&mut self.disk, id).await)? {
                    is_proven = self.is_copy(moved.structure, other.structure).await?;
                }
                id += 1;
            }
        }
        Ok(has_source && is_proven && id < source.log.entries)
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
            for (block, offset, to) in [(block, offset, 0), (there, at, half)] {
                self.disk.read_to_page(block, offset + done, to, count).await?;
            }
            is_equal = self.disk.page[..count as usize] == self.disk.page[half as usize..][..count as usize];
            done += count;
        }
        Ok(is_equal)
    }
}
