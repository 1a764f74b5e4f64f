//! The key-value store: opening blocks, and carrying the live records into them.

use dataflash_core::geometry::Geometry;

use super::{Attempt, Bus, Kv, Piece, Result, SHORTEST_EXPECTED, Writer, bisync};
use crate::MAX_KEY_LEN;
use crate::encoding::key::Hash;
use crate::encoding::record::{self, HEADER_SIZE, Kind, OVERHEAD, Then};
use crate::fault::Fault;
use crate::kv::compaction::{Plan, Step};
use crate::kv::index::{Entry, Window};
use crate::volume::Reading;

/// With room for fewer commits than this, compacting ahead would cost wear: a commit can leave its own old
/// record behind, and so stop sooner.
const WORTHWHILE: u32 = 8;

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// Opens blocks until `size` bytes fit. Records that are marked as replaced are left behind in the
    /// last one, which is why a full store can still update and remove.
    pub(super) async fn make_room(&mut self, size: u32) -> Attempt<Writer, B> {
        let plan = self.plan(size);
        let Some(mut victim) = self.ring.victim() else { return self.ring.open(self.ring.head() + 1).await };
        if !plan.succeeds(self.index.entries, victim % plan.blocks) {
            return Err(Fault::Full);
        }
        loop {
            let mut writer = self.ring.open(self.ring.head() + 1).await?;
            let step = plan.step(self.index.entries, victim % plan.blocks);
            self.carry_planned(&mut writer, Then::commit_if(step == Step::Filled)).await?;
            if step == Step::Fits {
                return Ok(writer);
            }
            victim += 1;
        }
    }

    /// Like `Storage::maintain`, for the driver and the store only. It links no code of the other regions.
    pub async fn maintain(&mut self) -> Result<bool, B> {
        Ok(self.ring.volume.maintain().await? || self.maintain_ring().await?)
    }

    pub(crate) async fn maintain_ring(&mut self) -> Attempt<bool, B> {
        if !self.ring.state.is_loaded() {
            return self.ready().await.map(|()| true);
        }
        Ok(self.open_ahead().await? || self.ring.prepare().await?)
    }

    /// Opens one block, if the next commit would have to.
    async fn open_ahead(&mut self) -> Attempt<bool, B> {
        let room = (self.ring.blocks() - 1) * record::block_room(self.ring.block_size());
        let size = self.ring.expected_size().min(room.saturating_sub(self.index.bytes()) / WORTHWHILE);
        // A filler shows that the last block was opened in vain. A device that only boots would go on so.
        let is_wanted = self.ring.room() < size && !self.ring.state.ends_in_filler;
        if !is_wanted || size < SHORTEST_EXPECTED || self.index.notes.window != Window::ALL {
            return Ok(false);
        }
        self.index.mark_replaced(&[]);
        let plan = self.plan(size + OVERHEAD + 1);
        let opens_cheaply = self.ring.opens_cheaply().await?;
        let step = match self.ring.victim().map(|victim| victim % plan.blocks) {
            None => Step::Fits,
            Some(victim) if plan.succeeds(self.index.entries, victim) => {
                plan.step(self.index.entries, victim)
            }
            Some(_) => return Ok(false),
        };
        if step == Step::Fits && !opens_cheaply {
            self.index.entries.iter_mut().for_each(|entry| entry.planned = entry.block);
            return Ok(false);
        }
        let carries = self.index.entries.iter().any(Entry::moves);
        let then = Then::commit_if(step == Step::Filled || carries && self.ring.is_in_use());
        self.open_for_planned(then).await.map(|()| true)
    }

    /// Opens a block for the records that a step has planned. Unless they end the transaction, a filler does.
    pub(super) async fn open_for_planned(&mut self, then: Then) -> Attempt<(), B> {
        let mut writer = self.ring.open(self.ring.head() + 1).await?;
        self.carry_planned(&mut writer, then).await?;
        if then == Then::Continue {
            self.write(&mut writer, Kind::Remove, Hash::of(&[]), &[Piece::Zeros(1)], Then::Commit, None)
                .await?;
        }
        writer.finish(self.ring.state);
        Ok(())
    }

    pub(super) fn plan(&self, size: u32) -> Plan {
        Plan { blocks: self.ring.blocks(), room: record::block_room(self.ring.block_size()), size }
    }

    /// Carries the records that a step has planned. `then` is for the last.
    async fn carry_planned(&mut self, writer: &mut Writer, then: Then) -> Attempt<(), B> {
        let mut left = self.index.entries.iter().filter(|entry| entry.moves()).count();
        for number in 0..self.index.entries.len() {
            let entry = self.index.entries[number];
            if entry.moves() {
                left -= 1;
                self.carry(writer, entry, if left == 0 { then } else { Then::Continue }).await?;
                self.index.entries[number].set_replaced(entry.is_replaced());
            }
        }
        Ok(())
    }

    /// The same for the removal of one key, when the index holds only a window of them. It fits at the
    /// latest when the key's own block dies.
    pub(super) async fn make_room_by_windows(&mut self, key: Hash, size: u32) -> Attempt<Writer, B> {
        for _ in 0..self.ring.blocks() {
            let victim = self.ring.victim().map(|block| (block % self.ring.blocks()) as u16);
            let mut writer = self.ring.open(self.ring.head() + 1).await?;
            // Only once all are known is it clear whether the last record ends the transaction.
            let (mut held, mut next) = (None, Some(Hash::LOWEST));
            while let Some(from) = next {
                next = self.index_from(from).await?;
                if next == Some(from) {
                    return Err(self.too_many_keys());
                }
                for number in 0..self.index.entries.len() {
                    let entry = self.index.entries[number];
                    if Some(entry.block) == victim
                        && entry.hash != key
                        && let Some(earlier) = held.replace(entry)
                    {
                        self.carry(&mut writer, earlier, Then::Continue).await?;
                    }
                }
            }
            let Some(last) = held else { return Ok(writer) };
            let fits = writer.place.offset + last.size() + size <= self.ring.block_size();
            self.carry(&mut writer, last, Then::commit_if(!fits)).await?;
            if fits {
                return Ok(writer);
            }
        }
        Err(Fault::Full)
    }

    /// Copies a live record. A damaged one becomes a marker of the same size.
    pub(super) async fn carry(&mut self, writer: &mut Writer, entry: Entry, then: Then) -> Attempt<(), B> {
        let (place, len) = (self.place(entry), entry.size() - OVERHEAD);
        let mut scratch = [0; MAX_KEY_LEN + 1];
        let crc = self.ring.fetch(place, entry.size(), entry.hash.tag(), Some(&mut scratch)).await?;
        let crc = crc.filter(|_| !entry.is_lost());
        // Only a whole copy is checked against the old CRC.
        let (kind, kept, reading) = match crc {
            Some(_) => (Kind::Data, len, Reading::Once),
            None => {
                let key = self.stored_key(entry, &mut scratch).await?.ok_or(Fault::Damaged)?;
                (Kind::Lost, 1 + key.len() as u32, Reading::Confirmed)
            }
        };
        let body = [Piece::Stored(place.plus(HEADER_SIZE), kept, reading), Piece::Zeros(len - kept)];
        self.write(writer, kind, entry.hash, &body, then, crc).await
    }
}
