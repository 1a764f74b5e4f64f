//! Replaying the log of one block, from its first commit to the last commit that passes its CRC.
//!
//! A replay summarises the log in a [`Log`], and searches for one name on the way. It does no I/O: it says
//! which offset it needs, and the caller feeds it the bytes from there.

use core::cmp::Ordering;

pub use super::pair::Log;

use super::pair::Tail;
use super::tag::{self, Tag};
use crate::encoding::checksum;

/// The state of a replay. It never asks for the padding of a commit.
pub struct Replay<'a> {
    name: &'a [u8],
    block_size: u32,
    /// The offset of the next byte, and the end of the field that holds this byte. A field is a tag or a
    /// tag's data.
    offset: u32,
    field_end: u32,
    is_in_data: bool,
    has_ended: bool,
    tag: Tag,
    data_start: u32,
    /// The last eight bytes, in little-endian order.
    last_bytes: u64,
    /// The result of comparing the tag's data so far with `name`.
    order: Ordering,
    crc: u32,
    /// The summary including the commit that is being read. It becomes `committed` if that commit passes its
    /// CRC.
    pending: Log,
    committed: Log,
}

impl<'a> Replay<'a> {
    /// Starts a replay after the block's revision count. The replay searches for an entry with this `name`.
    pub fn new(revision: u32, block_size: u32, name: &'a [u8]) -> Self {
        Self {
            name,
            block_size,
            offset: 4,
            field_end: 4 + tag::SIZE,
            is_in_data: false,
            has_ended: false,
            tag: Tag::BEFORE_FIRST,
            data_start: 0,
            last_bytes: 0,
            order: Ordering::Equal,
            crc: checksum::of(&revision.to_le_bytes()),
            pending: Log::EMPTY,
            committed: Log::EMPTY,
        }
    }

    /// The offset of the bytes that [`feed`](Self::feed) needs next, or `None` if the log has ended.
    pub fn wanted(&self) -> Option<u32> {
        (!self.has_ended && self.field_end <= self.block_size).then_some(self.offset)
    }

    /// Takes any number of bytes from the [wanted](Self::wanted) offset on.
    pub fn feed(&mut self, bytes: &[u8]) {
        let start = self.offset;
        while let Some(&byte) = self.wanted().and_then(|offset| bytes.get((offset - start) as usize)) {
            if let Some(wanted) = self.name.get(self.offset.wrapping_sub(self.data_start) as usize) {
                self.order = self.order.then(byte.cmp(wanted));
            }
            self.crc = checksum::extend(self.crc, &[byte]);
            self.last_bytes = self.last_bytes >> 8 | u64::from(byte) << 56;
            self.offset += 1;
            while self.offset == self.field_end && !self.has_ended {
                if self.is_in_data {
                    self.end_data()
                } else {
                    self.end_tag()
                }
                self.is_in_data = !self.is_in_data;
            }
        }
    }

    /// The offset up to which the replay has examined the block. This includes the bytes of a bad commit.
    pub fn reach(&self) -> u32 {
        self.offset
    }

    pub fn log(&self) -> Log {
        Log { id: self.committed.id.min(self.committed.entries), ..self.committed }
    }

    fn end_tag(&mut self) {
        self.tag = self.tag.next(((self.last_bytes >> 32) as u32).to_le_bytes());
        let (len, ends_commit) = (self.tag.data_len(), self.tag.ends_commit());
        self.has_ended =
            !self.tag.is_valid() || self.offset + len > self.block_size || ends_commit && len < 4;
        (self.data_start, self.order) = (self.offset, Ordering::Equal);
        self.field_end += if ends_commit { 4 } else { len };
    }

    fn end_data(&mut self) {
        if !self.tag.ends_commit() {
            self.apply_tag();
        } else if self.crc == checksum::WHOLE_COMMIT {
            (self.offset, self.crc) = (self.data_start + self.tag.data_len(), 0);
            (self.pending.end, self.pending.last_tag) = (self.offset, self.tag);
            self.committed = self.pending;
        } else {
            self.has_ended = true;
        }
        self.field_end = self.offset + tag::SIZE;
    }

    fn apply_tag(&mut self) {
        let (log, tag, id) = (&mut self.pending, self.tag, self.tag.id());
        log.has_appends = log.end > 0;
        match tag.kind() {
            tag::SOFT_TAIL | tag::HARD_TAIL if tag.data_len() == 8 => {
                log.tail = Tail::decode(tag.kind(), [self.last_bytes as u32, (self.last_bytes >> 32) as u32]);
            }
            tag::GLOBAL_STATE if tag.data_len() == 12 => {
                (log.previous_share, log.share, log.is_share_appended) =
                    (log.share, self.data_start, log.has_appends);
            }
            _ if id == tag::NONE => {}
            tag::CREATE => {
                log.entries = (log.entries + 1).min(tag::NONE);
                log.id += u32::from(id <= log.id && log.id < tag::NONE);
            }
            tag::DELETE => {
                log.entries = log.entries.saturating_sub(1);
                log.has_name &= id != log.id;
                log.id -= u32::from(id < log.id && log.id < tag::NONE);
            }
            kind => {
                log.entry_bytes += tag.size();
                log.has_superblock |= kind == tag::SUPERBLOCK;
                log.has_folders |= kind == tag::FOLDER_STRUCT;
                log.has_lists |= kind == tag::LIST_STRUCT;
                if tag.is_name() {
                    log.entries = log.entries.max(id + 1);
                    // In littlefs's order, a name comes after the longer names that start with it.
                    let order = self.order.then(self.name.len().cmp(&(tag.data_len() as usize)));
                    if kind != tag::SUPERBLOCK && (order.is_eq() || order.is_gt() && id <= log.id) {
                        (log.id, log.has_name) = (id, order.is_eq());
                    }
                }
            }
        }
    }
}
