//! The key-value store: opening blocks, and carrying the live records into them.

use dataflash_core::geometry::Geometry;

use super::{Bus, Kv, Piece, Result, Writer, bisync};
use crate::encoding::record::{self, HEADER_SIZE, Kind, OVERHEAD, Then};
use crate::kv::compaction::{Plan, Step};
use crate::kv::index::{Entry, Hash};
use crate::volume::Reading;
use crate::{Change, Error, MAX_KEY_LEN};

fn replaces(changes: &[Change<'_>], hash: Hash) -> bool {
    changes.iter().any(|change| change.hash() == hash)
}

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// Opens blocks until `size` bytes fit. Records that `changes` replaces are left behind in the
    /// last one, which is why a full store can still update and remove.
    pub(super) async fn make_room(&mut self, changes: &[Change<'_>], size: u32) -> Result<Writer, B> {
        let (room, blocks) = (record::block_room(self.ring.block_size()), self.ring.blocks());
        let plan = Plan { blocks, room, size, replaces: &|hash| replaces(changes, hash) };
        let Some(mut victim) = self.ring.victim() else { return self.ring.open(self.ring.head() + 1).await };
        if !plan.succeeds(self.index.entries, victim % blocks) {
            return Err(Error::Full);
        }
        loop {
            let mut writer = self.ring.open(self.ring.head() + 1).await?;
            let step = plan.step(self.index.entries, victim % blocks);
            let mut left = self.index.entries.iter().filter(|entry| entry.moves()).count();
            for number in 0..self.index.entries.len() {
                let entry = self.index.entries[number];
                if entry.moves() {
                    left -= 1;
                    self.carry(&mut writer, entry, Then::commit_if(step == Step::Filled && left == 0))
                        .await?;
                }
            }
            if step == Step::Fits {
                return Ok(writer);
            }
            victim += 1;
        }
    }

    /// The same for the removal of one key, when the index holds only a window of them. It fits at the
    /// latest when the key's own block dies.
    pub(super) async fn make_room_by_windows(&mut self, key: Hash, size: u32) -> Result<Writer, B> {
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
        Err(Error::Full)
    }

    /// Copies a live record. A damaged one becomes a marker of the same size.
    async fn carry(&mut self, writer: &mut Writer, entry: Entry, then: Then) -> Result<(), B> {
        let (place, len) = (self.place(entry), entry.size() - OVERHEAD);
        let mut scratch = [0; MAX_KEY_LEN + 1];
        let crc =
            self.ring.fetch(place, entry.size(), Some(&mut scratch)).await?.filter(|_| !entry.is_lost());
        // Only a whole copy is checked against the old CRC.
        let (kind, kept, reading) = match crc {
            Some(_) => (Kind::Data, len, Reading::Once),
            None => {
                let key = self.stored_key(entry, &mut scratch).await?.ok_or(Error::Damaged)?;
                (Kind::Lost, 1 + key.len() as u32, Reading::Confirmed)
            }
        };
        let body = [Piece::Stored(place.plus(HEADER_SIZE), kept, reading), Piece::Zeros(len - kept)];
        self.write(writer, kind, entry.hash, &body, then, crc).await
    }
}
