//! Writing one commit, a page at a time. A dry run of the same code measures the commit's size.
//!
//! A commit has its tags in this order, and leaves out those that it does not need:
//!
//! ```text
//!  append      │ deletes │ create             │ new tags │ tail │ receipt │ share │ CRC │
//!  compaction  │ revision count │ old entries │ new tags │ tail │ receipt │ share │ CRC │
//! ```
//!
//! [`crate::littlefs::encoder`] shows how the tags and the CRC are stored.

use core::ops::Range;

use super::entries::EntryReader;
use super::{Filesystem, Medium, Upkeep, bisync};
use crate::files::change::{self, CommitSize, NewTag, PairChange};
use crate::files::failure::Outcome;
use crate::littlefs::encoder::{ENDING, Encoder};
use crate::littlefs::live_tags::{self, RANKS, StoredTag};
use crate::littlefs::pair::{GlobalState, Pair, Tail, is_same};
use crate::littlefs::tag::{self, Tag};

/// A commit that makes a change to a pair.
pub struct PairCommit<'a> {
    pub pair: &'a Pair,
    pub change: &'a PairChange<'a>,
    /// `None` means that the commit is appended to the log. Otherwise the commit is the first of a block, and
    /// holds all entries whose ids are in this range after the change.
    pub entries: Option<Range<u32>>,
    pub tail: Option<Tail>,
}

/// Where a commit is written.
#[derive(Clone, Copy)]
pub struct Destination {
    pub block: u32,
    pub revision: u32,
    /// Whether the driver may do its upkeep when it has written the commit's last page, or must leave it for
    /// later.
    pub upkeep: Upkeep,
}

/// The state of a commit that is being written or measured.
struct CommitOutput {
    /// This is `None` in a dry run.
    destination: Option<Destination>,
    encoder: Encoder,
    offset: u32,
    /// The end of the padding, once it is known.
    end: u32,
    entry_bytes: u32,
}

#[derive(Clone, Copy)]
enum TagData<'a> {
    Bytes(&'a [u8]),
    /// Bytes that are copied from this block and offset.
    Stored(u32, u32),
    Padding,
}

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Writes a commit, and returns its size. If `destination` is `None`, it only measures the size.
    pub async fn write_commit(
        &mut self,
        commit: &PairCommit<'_>,
        destination: Option<Destination>,
    ) -> Outcome<CommitSize> {
        let PairCommit { pair, change, .. } = *commit;
        let (start, previous) =
            if commit.entries.is_some() { (0, Tag::BEFORE_FIRST) } else { (pair.log.end, pair.log.last_tag) };
        let out = &mut CommitOutput {
            destination,
            encoder: Encoder::new(previous),
            offset: start,
            end: 0,
            entry_bytes: 0,
        };
        let ids = commit.entries.clone().unwrap_or(0..tag::NONE);

        if commit.entries.is_some() {
            let revision = destination.map_or(0, |destination| destination.revision).to_le_bytes();
            out.encoder.data(&revision);
            self.put(out, TagData::Bytes(&revision), 4).await?;
            let mut entries = EntryReader::all(pair);
            for id in 0..pair.log.entries {
                if let Some(new_id) = change.new_id(id).filter(|id| ids.contains(id)) {
                    self.copy_entry(out, &mut entries, id, new_id - ids.start, change.tags_for(id)).await?;
                }
            }
        } else {
            let created = if change.creates { change.id_after_change() } else { tag::NONE };
            for &(kind, id) in
                &[(tag::DELETE, change.deleted[0]), (tag::DELETE, change.deleted[1]), (tag::CREATE, created)]
            {
                if id != tag::NONE {
                    self.put_new_tag(out, (kind, &[]), id).await?;
                }
            }
        }

        if ids.contains(&change.id_after_change()) {
            let id = change.id_after_change() - ids.start;
            for &tag in change.tags {
                self.put_new_tag(out, tag, id).await?;
            }
            if let Some((source, source_id)) = change.source {
                self.copy_entry(out, &mut EntryReader::one(source), source_id, id, change.tags).await?;
            }
        }

        self.put_pair_tags(out, commit, ids.start == 0).await?;
        let size = CommitSize { total: out.offset + ENDING - start, entries: out.entry_bytes };
        out.end = (out.offset + ENDING).next_multiple_of(self.disk.page_size());
        while out.offset < out.end {
            let (ending, padding) = out.encoder.end(out.end - out.offset);
            for &(data, len) in &[(TagData::Bytes(&ending), ENDING), (TagData::Padding, padding)] {
                self.put(out, data, len).await?;
            }
        }
        Ok(size)
    }

    /// Writes the tags that belong to the pair itself: the tail, a rename's receipt, and the share of the
    /// global state. `keeps_share` is false for the new pairs of a split, because the share stays in the old
    /// pair.
    async fn put_pair_tags(
        &mut self,
        out: &mut CommitOutput,
        commit: &PairCommit<'_>,
        keeps_share: bool,
    ) -> Outcome {
        let PairCommit { pair, change, .. } = *commit;
        let (mut share, mut receipt) = (None, None);
        let changes_share = change.global.is_some() || change.dropped_shares != GlobalState::ZERO;
        if keeps_share && (changes_share || commit.entries.is_some()) {
            let difference = change.global.map_or(GlobalState::ZERO, |wanted| wanted.xor(self.state.global));
            let new = self.disk.share(pair).await?.xor(change.dropped_shares).xor(difference);
            share = (changes_share || new != GlobalState::ZERO).then_some(new);
            receipt = change.source.filter(|(source, _)| !is_same(source.blocks, pair.blocks));
        }
        if let Some((kind, bytes)) = commit.tail.map(Tail::encode) {
            self.put_new_tag(out, (kind, &bytes), tag::NONE).await?;
        }
        // The receipt is stored as a share. The real share follows and supersedes it, so littlefs ignores the
        // receipt.
        for state in &[receipt.map(|(source, _)| change::receipt(source)), share] {
            let Some(GlobalState([a, b, c])) = state else { continue };
            let words = [a.to_le_bytes(), b.to_le_bytes(), c.to_le_bytes()];
            self.put_new_tag(out, (tag::GLOBAL_STATE, words.as_flattened()), tag::NONE).await?;
        }
        Ok(())
    }

    /// Copies the live tags of the entry `id`, except those that one of `newer` supersedes.
    async fn copy_entry(
        &mut self,
        out: &mut CommitOutput,
        entries: &mut EntryReader<'_>,
        id: u32,
        new_id: u32,
        newer: &[NewTag<'_>],
    ) -> Outcome {
        let entry = entries.get(&mut self.disk, id).await?;
        let mut first = [Some(entry.name), Some(entry.structure_tag), entry.metadata];
        // Stale metadata must stay before the struct, or its checksum would count as valid again.
        if entry.has_stale_metadata() {
            first.swap(1, 2);
        }
        let (mut first, mut rank) = (first.iter().flatten(), live_tags::ATTRIBUTE);
        loop {
            let mut item = first.next().copied();
            if item.is_none() {
                item = entries.tag(&mut self.disk, id, rank..RANKS).await?;
            }
            let Some(StoredTag { tag, data }) = item else { return Ok(()) };
            rank = rank.max(live_tags::rank(tag) + 1);
            if !newer.iter().any(|&(kind, _)| live_tags::rank(Tag::new(kind, 0, 0)) == live_tags::rank(tag)) {
                let tag = Tag::new(tag.kind(), new_id, tag.data_len());
                self.put_tag(out, tag, TagData::Stored(entries.pair.blocks[0], data)).await?;
            }
        }
    }

    async fn put_new_tag(&mut self, out: &mut CommitOutput, (kind, bytes): NewTag<'_>, id: u32) -> Outcome {
        self.put_tag(out, Tag::new(kind, id, bytes.len() as u32), TagData::Bytes(bytes)).await
    }

    async fn put_tag(&mut self, out: &mut CommitOutput, tag: Tag, data: TagData<'_>) -> Outcome {
        let stored = out.encoder.tag(tag);
        if let TagData::Bytes(bytes) = data {
            out.encoder.data(bytes);
        }
        if tag.kind() < tag::CREATE {
            out.entry_bytes += tag.size();
        }
        for &(data, len) in &[(TagData::Bytes(&stored), tag::SIZE), (data, tag.data_len())] {
            self.put(out, data, len).await?;
        }
        Ok(())
    }

    /// Adds `len` bytes to the page in RAM, and writes that page whenever it is full. This function adds
    /// [`TagData::Stored`] bytes to the CRC. The caller must add any other bytes to the CRC itself.
    async fn put(&mut self, out: &mut CommitOutput, data: TagData<'_>, len: u32) -> Outcome {
        let Some(destination) = out.destination else {
            out.offset += len;
            return Ok(());
        };
        let (size, mut done) = (self.disk.page_size(), 0);
        while done < len {
            let at = out.offset % size;
            let count = (len - done).min(size - at);
            let range = at as usize..(at + count) as usize;
            match data {
                TagData::Bytes(bytes) => {
                    self.disk.page[range].copy_from_slice(&bytes[done as usize..][..count as usize])
                }
                TagData::Padding => self.disk.page[range].fill(0xFF),
                TagData::Stored(block, offset) => {
                    self.disk.read_to_page(block, offset + done, at, count).await?;
                    out.encoder.data(&self.disk.page[range]);
                }
            }
            (done, out.offset) = (done + count, out.offset + count);
            if at + count == size {
                debug_assert!(out.offset <= self.disk.block_size, "a commit has outgrown its block");
                let upkeep = if out.offset == out.end { destination.upkeep } else { Upkeep::Later };
                let address = self.disk.address(destination.block, out.offset - size)?;
                self.disk.medium.write(address, self.disk.page, upkeep).await?;
            }
        }
        Ok(())
    }
}
