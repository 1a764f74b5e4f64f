//! Writing one commit, a page at a time. A dry run of the same code measures it.

use core::ops::Range;

use super::entries::Entries;
use super::{Filesystem, Medium, Upkeep, bisync};
use crate::files::change::{self, Change, NewTag, Size};
use crate::files::failure::Outcome;
use crate::littlefs::encoder::{ENDING, Encoder};
use crate::littlefs::live_tags::{self, Item, RANKS};
use crate::littlefs::pair::{GlobalState, Pair, Tail, is_same};
use crate::littlefs::tag::{self, Tag};

/// A commit that makes a change to a pair.
pub struct Commit<'a> {
    pub pair: &'a Pair,
    pub change: &'a Change<'a>,
    /// `None` appends the change to the log. Otherwise the commit starts a block, and has all entries whose
    /// ids are in this range after the change.
    pub entries: Option<Range<u32>>,
    pub tail: Option<Tail>,
}

/// Where a commit is written.
#[derive(Clone, Copy)]
pub struct Target {
    pub block: u32,
    pub revision: u32,
    /// For its last page.
    pub upkeep: Upkeep,
}

struct Output {
    /// `None` in a dry run.
    target: Option<Target>,
    encoder: Encoder,
    offset: u32,
    /// The end of the padding, once it is known.
    end: u32,
    entry_bytes: u32,
}

#[derive(Clone, Copy)]
enum Data<'a> {
    Bytes(&'a [u8]),
    /// Those from an offset in a block on.
    Stored(u32, u32),
    Padding,
}

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Writes a commit. With no `target`, it only finds its size.
    pub async fn write_commit(&mut self, commit: &Commit<'_>, target: Option<Target>) -> Outcome<Size> {
        let Commit { pair, change, .. } = *commit;
        let (start, previous) =
            if commit.entries.is_some() { (0, Tag::BEFORE_FIRST) } else { (pair.log.end, pair.log.last_tag) };
        let out =
            &mut Output { target, encoder: Encoder::new(previous), offset: start, end: 0, entry_bytes: 0 };
        let ids = commit.entries.clone().unwrap_or(0..tag::NONE);

        if commit.entries.is_some() {
            let revision = target.map_or(0, |target| target.revision).to_le_bytes();
            out.encoder.data(&revision);
            self.put(out, Data::Bytes(&revision), 4).await?;
            let mut entries = Entries::all(pair);
            for id in 0..pair.log.entries {
                if let Some(new_id) = change.new_id(id).filter(|id| ids.contains(id)) {
                    self.copy_entry(out, &mut entries, id, new_id - ids.start, change.tags_for(id)).await?;
                }
            }
        } else {
            let created = if change.creates { change.own_id() } else { tag::NONE };
            for &(kind, id) in
                &[(tag::DELETE, change.deleted[0]), (tag::DELETE, change.deleted[1]), (tag::CREATE, created)]
            {
                if id != tag::NONE {
                    self.put_new_tag(out, (kind, &[]), id).await?;
                }
            }
        }

        if ids.contains(&change.own_id()) {
            let id = change.own_id() - ids.start;
            for &tag in change.tags {
                self.put_new_tag(out, tag, id).await?;
            }
            if let Some((source, source_id)) = change.source {
                self.copy_entry(out, &mut Entries::one(source), source_id, id, change.tags).await?;
            }
        }

        self.put_pair_tags(out, commit, ids.start == 0).await?;
        let size = Size { total: out.offset + ENDING - start, entries: out.entry_bytes };
        out.end = (out.offset + ENDING).next_multiple_of(self.disk.page_size());
        while out.offset < out.end {
            let (ending, padding) = out.encoder.end(out.end - out.offset);
            for &(data, len) in &[(Data::Bytes(&ending), ENDING), (Data::Padding, padding)] {
                self.put(out, data, len).await?;
            }
        }
        Ok(size)
    }

    /// Writes the tail. The commit that `keeps_share` also gets the pair's share of the global state.
    async fn put_pair_tags(&mut self, out: &mut Output, commit: &Commit<'_>, keeps_share: bool) -> Outcome {
        let Commit { pair, change, .. } = *commit;
        let (mut share, mut receipt) = (None, None);
        let changes_share = change.global.is_some() || change.dropped_shares != GlobalState::ZERO;
        if keeps_share && (changes_share || commit.entries.is_some()) {
            let difference = change.global.map_or(GlobalState::ZERO, |wanted| wanted.xor(self.state.global));
            let new = self.disk.share(pair).await?.xor(change.dropped_shares).xor(difference);
            share = (changes_share || new != GlobalState::ZERO).then_some(new);
            receipt = change.source.filter(|(source, _)| !is_same(source.blocks, pair.blocks));
        }
        // The real share supersedes the receipt, so littlefs never looks at it.
        let states = [receipt.map(|(source, _)| change::receipt(source)), share];
        let states = states.map(|state| state.map(|state| state.0.map(u32::to_le_bytes)));
        let tail = commit.tail.map(Tail::encode);
        let tags = [
            tail.as_ref().map(|(kind, bytes)| (*kind, &bytes[..])),
            states[0].as_ref().map(|words| (tag::GLOBAL_STATE, words.as_flattened())),
            states[1].as_ref().map(|words| (tag::GLOBAL_STATE, words.as_flattened())),
        ];
        for &tag in tags.iter().flatten() {
            self.put_new_tag(out, tag, tag::NONE).await?;
        }
        Ok(())
    }

    /// Copies the live tags of the entry `id`, except those that one of `newer` supersedes.
    async fn copy_entry(
        &mut self,
        out: &mut Output,
        entries: &mut Entries<'_>,
        id: u32,
        new_id: u32,
        newer: &[NewTag<'_>],
    ) -> Outcome {
        let entry = entries.get(&mut self.disk, id).await?;
        let mut first = [Some(entry.name), Some(entry.structure_tag), entry.metadata];
        if entry.has_stale_metadata() {
            first.swap(1, 2);
        }
        let (mut first, mut rank) = (first.into_iter().flatten(), live_tags::ATTRIBUTE);
        loop {
            let mut item = first.next();
            if item.is_none() {
                item = entries.tag(&mut self.disk, id, rank..RANKS).await?;
            }
            let Some(Item { tag, data }) = item else { return Ok(()) };
            rank = rank.max(live_tags::rank(tag) + 1);
            if !newer.iter().any(|&(kind, _)| live_tags::rank(Tag::new(kind, 0, 0)) == live_tags::rank(tag)) {
                let tag = Tag::new(tag.kind(), new_id, tag.data_len());
                self.put_tag(out, tag, Data::Stored(entries.pair.blocks[0], data)).await?;
            }
        }
    }

    async fn put_new_tag(&mut self, out: &mut Output, (kind, bytes): NewTag<'_>, id: u32) -> Outcome {
        self.put_tag(out, Tag::new(kind, id, bytes.len() as u32), Data::Bytes(bytes)).await
    }

    async fn put_tag(&mut self, out: &mut Output, tag: Tag, data: Data<'_>) -> Outcome {
        let stored = out.encoder.tag(tag);
        if let Data::Bytes(bytes) = data {
            out.encoder.data(bytes);
        }
        if tag.kind() < tag::CREATE {
            out.entry_bytes += tag.size();
        }
        for &(data, len) in &[(Data::Bytes(&stored), tag::SIZE), (data, tag.data_len())] {
            self.put(out, data, len).await?;
        }
        Ok(())
    }

    /// Adds `len` bytes to the page in RAM, and writes that page whenever it is full. The encoder gets
    /// [`Data::Stored`] here, and any other data from the caller.
    async fn put(&mut self, out: &mut Output, data: Data<'_>, len: u32) -> Outcome {
        let Some(target) = out.target else {
            out.offset += len;
            return Ok(());
        };
        let (size, mut done) = (self.disk.page_size(), 0);
        while done < len {
            let at = out.offset % size;
            let count = (len - done).min(size - at);
            let range = at as usize..(at + count) as usize;
            match data {
                Data::Bytes(bytes) => {
                    self.disk.page[range].copy_from_slice(&bytes[done as usize..][..count as usize])
                }
                Data::Padding => self.disk.page[range].fill(0xFF),
                Data::Stored(block, offset) => {
                    self.disk.read_to_page(block, offset + done, at, count).await?;
                    out.encoder.data(&self.disk.page[range]);
                }
            }
            (done, out.offset) = (done + count, out.offset + count);
            if at + count == size {
                debug_assert!(out.offset <= self.disk.block_size, "a commit has outgrown its block");
                let upkeep = if out.offset == out.end { target.upkeep } else { Upkeep::Later };
                let address = self.disk.address(target.block, out.offset - size)?;
                self.disk.medium.write(address, self.disk.page, upkeep).await?;
            }
        }
        Ok(())
    }
}
