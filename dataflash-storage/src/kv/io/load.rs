//! Building the store's index. A *replay* reads all records from the oldest to the newest, and applies each to the
//! index.
//!
//! The index may be too small for all keys that the ring mentions, or even for the live keys. So a replay covers
//! only a *window* of hashes, and that window shrinks whenever the index is full.

use dataflash_core::geometry::Geometry;

use super::{Bus, Check, Contents, Kv, SmallResult, bisync};
use crate::encoding::key::KeyHash;
use crate::encoding::record::{Place, RecordHeader, RecordKind};
use crate::kv::index::{HashWindow, IndexEntry, IndexState};
use crate::small_error::SmallError;

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    /// Loads the store unless it is loaded already. A blank region is formatted.
    pub(crate) async fn ensure_loaded(&mut self) -> SmallResult<(), B> {
        if self.ring.state.is_loaded() {
            return Ok(());
        }
        self.index.entries.clear();
        *self.index.state = IndexState::NEW;
        if let Contents::Ring(update) = self.ring.load().await? {
            self.index_all().await?;
            update.finish(self.ring.state);
        } else {
            let transaction = self.ring.begin_in_new_block(0).await?;
            self.write_reset(transaction).await?;
        }
        Ok(())
    }

    /// Makes the index cover `hash`. This needs a replay only if the store has too many keys.
    pub(super) async fn load_window_of(&mut self, hash: KeyHash) -> SmallResult<(), B> {
        self.ensure_loaded().await?;
        if !self.index.state.window.contains(hash) {
            let update = self.ring.state.begin_update();
            self.index_from(hash).await?;
            update.finish(self.ring.state);
        }
        if self.index.state.window.contains(hash) { Ok(()) } else { Err(self.too_many_keys()) }
    }

    /// Loads the store, and fails unless the index has every key.
    pub(super) async fn ensure_all_keys_indexed(&mut self) -> SmallResult<(), B> {
        self.ensure_loaded().await?;
        if self.index.state.window == HashWindow::ALL { Ok(()) } else { Err(self.too_many_keys()) }
    }

    pub(super) fn too_many_keys(&self) -> SmallError<B::Error> {
        let [low, middle, high, ..] = (self.index.entries.capacity() as u32).to_le_bytes();
        SmallError::TooManyKeys([low, middle, high])
    }

    async fn index_all(&mut self) -> SmallResult<(), B> {
        let (mut keys, mut next) = (0, Some(KeyHash::LOWEST));
        while let Some(from) = next {
            next = self.index_from(from).await?;
            keys += self.index.entries.len();
            if self.index.state.window == HashWindow::ALL
                || keys > self.index.entries.capacity()
                || next == Some(from)
            {
                return Ok(());
            }
        }
        // The live keys fit in the index, which overflowed only because of keys that were removed later. So replay
        // one window after another, and keep the entries of each.
        self.index.entries.clear();
        next = Some(KeyHash::LOWEST);
        while let Some(from) = next.filter(|_| self.index.entries.len() < keys) {
            next = self.replay(from).await?;
        }
        self.index.state.window = HashWindow::ALL;
        Ok(())
    }

    /// Indexes the window that starts at `from`, and returns the start of the next.
    pub(super) async fn index_from(&mut self, from: KeyHash) -> SmallResult<Option<KeyHash>, B> {
        self.index.entries.clear();
        self.replay(from).await
    }

    /// Adds the window that starts at `from` to the index, and returns the start of the next window. It reads only
    /// headers and keys.
    async fn replay(&mut self, from: KeyHash) -> SmallResult<Option<KeyHash>, B> {
        *self.index.state = IndexState::NEW;
        self.index.state.window.from = from;
        for block in self.ring.oldest()..=self.ring.head() {
            let mut place = Place::start_of(block);
            loop {
                let found = self.ring.next_record(place, self.ring.limit(block), Check::HeaderAndKey).await?;
                let wiped = found.record.is_none() && place == Place::start_of(block);
                self.index.state.damaged_spans += u32::from(wiped || found.damage_end.is_some());
                found.lost_tags.into_iter().flatten().for_each(|tag| self.index.mark_tag_lost(tag));
                let Some(record) = found.record else { break };
                self.apply_to_index(&record, found.hash);
                place.offset = record.end();
            }
        }
        Ok(self.index.state.window.end)
    }

    pub(super) fn apply_to_index(&mut self, record: &RecordHeader, hash: KeyHash) {
        let block = (record.place.block % self.ring.blocks()) as u16;
        match record.kind {
            RecordKind::Reset => self.index.reset(),
            RecordKind::Remove => self.index.remove(hash),
            RecordKind::Data | RecordKind::Lost => {
                let mut entry = IndexEntry::new(hash, block, record.place.offset, record.size());
                if record.kind == RecordKind::Lost {
                    entry.mark_lost();
                }
                self.index.insert(entry);
            }
        }
    }
}
