//! The key-value store: building its index.
//!
//! The index may be too small for all the keys that ever stood in the ring, or even for the live ones.
//! So a replay covers a window of hashes, which ends where the index is full.

use dataflash_core::geometry::Geometry;

use super::{Attempt, Bus, Check, Kv, Loaded, bisync};
use crate::encoding::key::Hash;
use crate::encoding::record::{Header, Kind, Place};
use crate::fault::Fault;
use crate::kv::index::{Entry, Notes, Window};

#[bisync]
impl<B: Bus, G: Geometry> Kv<'_, B, G> {
    pub(crate) async fn ready(&mut self) -> Attempt<(), B> {
        if self.ring.state.is_loaded() {
            return Ok(());
        }
        self.index.entries.clear();
        *self.index.notes = Notes::NEW;
        if let Loaded::Ring(update) = self.ring.load().await? {
            self.index_all().await?;
            update.finish(self.ring.state);
        } else {
            let writer = self.ring.open(0).await?;
            self.write_reset(writer).await?;
        }
        Ok(())
    }

    /// Makes the index cover `hash`, which it does already unless there are too many keys.
    pub(super) async fn cover(&mut self, hash: Hash) -> Attempt<(), B> {
        self.ready().await?;
        if !self.index.notes.window.contains(hash) {
            let update = self.ring.state.begin_update();
            self.index_from(hash).await?;
            update.finish(self.ring.state);
        }
        if self.index.notes.window.contains(hash) { Ok(()) } else { Err(self.too_many_keys()) }
    }

    /// Fails unless the index has every key.
    pub(super) async fn whole(&mut self) -> Attempt<(), B> {
        self.ready().await?;
        if self.index.notes.window == Window::ALL { Ok(()) } else { Err(self.too_many_keys()) }
    }

    pub(super) fn too_many_keys(&self) -> Fault<B::Error> {
        let [low, middle, high, ..] = (self.index.entries.capacity() as u32).to_le_bytes();
        Fault::TooManyKeys([low, middle, high])
    }

    async fn index_all(&mut self) -> Attempt<(), B> {
        let (mut keys, mut next) = (0, Some(Hash::LOWEST));
        while let Some(from) = next {
            next = self.index_from(from).await?;
            keys += self.index.entries.len();
            if self.index.notes.window == Window::ALL
                || keys > self.index.entries.capacity()
                || next == Some(from)
            {
                return Ok(());
            }
        }
        // The live keys fit, and only removed ones were in the way. Add window to window.
        self.index.entries.clear();
        next = Some(Hash::LOWEST);
        while let Some(from) = next.filter(|_| self.index.entries.len() < keys) {
            next = self.replay(from).await?;
        }
        self.index.notes.window = Window::ALL;
        Ok(())
    }

    /// Indexes the window that starts at `from`, and returns the start of the next.
    pub(super) async fn index_from(&mut self, from: Hash) -> Attempt<Option<Hash>, B> {
        self.index.entries.clear();
        self.replay(from).await
    }

    /// Adds a window to the index, from headers and keys alone.
    async fn replay(&mut self, from: Hash) -> Attempt<Option<Hash>, B> {
        *self.index.notes = Notes::NEW;
        self.index.notes.window.from = from;
        for block in self.ring.oldest()..=self.ring.head() {
            let mut place = Place::start_of(block);
            loop {
                let found = self.ring.next_record(place, self.ring.limit(block), Check::Key).await?;
                let wiped = found.record.is_none() && place == Place::start_of(block);
                self.index.notes.damaged += u32::from(wiped || found.damage_end.is_some());
                found.lost_tags.into_iter().flatten().for_each(|tag| self.index.lose(tag));
                let Some(record) = found.record else { break };
                self.apply(record, found.hash);
                place.offset = record.end();
            }
        }
        Ok(self.index.notes.window.end)
    }

    pub(super) fn apply(&mut self, record: Header, hash: Hash) {
        let block = (record.place.block % self.ring.blocks()) as u16;
        match record.kind {
            Kind::Reset => self.index.reset(),
            Kind::Remove => self.index.remove(hash),
            Kind::Data | Kind::Lost => {
                let mut entry = Entry::new(hash, block, record.place.offset, record.size());
                if record.kind == Kind::Lost {
                    entry.lose();
                }
                self.index.insert(entry);
            }
        }
    }
}
