//! Finding the head of a ring, and the end of its last transaction.

use dataflash_core::geometry::Geometry;

use super::{Attempt, Bus, Check, Ring, bisync};
use crate::Region;
use crate::encoding::record::{BLOCK_HEADER_SIZE, Kind, OVERHEAD, Place};
use crate::fault::Fault;
use crate::ring::Loaded;
use crate::ring::scan::{Commit, Head, Tail};
use crate::volume::Reading;
use crate::volume::header::BlockHeader;

#[bisync]
impl<B: Bus, G: Geometry> Ring<'_, B, G> {
    /// Reads the state of the ring.
    pub async fn load(&mut self) -> Attempt<Loaded, B> {
        let update = self.state.begin_update();
        let blocks = self.volume.blocks(self.region).await?;
        (self.state.sizes, self.state.longest) = (self.volume.open().await?, 0);
        // The call that failed before this load can have left stray bytes.
        self.state.has_changed = true;
        let mut newest: Option<BlockHeader> = None;
        // Any one header leads to the head. Only to find none takes readings that a poor contact cannot fool.
        for step in 0..2 * self.blocks() {
            let reading = if step < self.blocks() { Reading::Once } else { Reading::Confirmed };
            if (reading == Reading::Once || newest.is_none())
                && let Some(header) = self.header_at(step, reading).await?
                && newest.is_none_or(|newest| header.block > newest.block)
            {
                newest = Some(header);
            }
        }

        let Some((Head { block, base, tail }, lost)) = self.find_head(newest).await? else {
            (self.state.base, self.state.next, self.state.mark) = (0, 0, 0);
            (self.state.torn, self.state.headless, self.state.rolled_back) = (false, false, false);
            self.state.skips_numbers = false;
            let blank = self.volume.is_blank(self.region, blocks).await?;
            return if blank { Ok(Loaded::Blank) } else { Err(Fault::Unreadable(self.region)) };
        };
        self.state.headless = self.header(block).await?.is_none_or(|header| header.mended);
        let state = &mut *self.state;
        state.end = Place { block, offset: tail.commit.end };
        state.torn = tail.written > tail.commit.end;
        state.skips_numbers = self.region == Region::Log && lost > 0;
        state.rolled_back =
            state.torn || state.skips_numbers || newest.is_some_and(|header| header.block > block);
        (state.base, state.mark, state.ends_in_filler) = (base, tail.commit.mark, tail.commit.is_filler);
        state.next =
            tail.commit.next.max(newest.map_or(0, |header| header.base)) + tail.lost_records() + lost;
        // Skipped numbers must not take a new record beyond those that a reader expects here.
        let far_ahead = state.next - base > self.block_size().into();
        if !self.state.torn {
            self.state.torn = self.has_stray_bits(tail.commit.end.next_multiple_of(self.page_size())).await?;
        }
        // The rest of the last page may be torn and only look blank.
        let end = self.gap_record().map_or(tail.commit.end, |record| record.end());
        self.state.free = if far_ahead { self.block_size() } else { end.next_multiple_of(self.page_size()) };
        let next = Place::start_of(block + u32::from(self.room() == 0));
        self.volume.flash.expect_write(self.address(next));
        Ok(Loaded::Ring(update))
    }

    /// Whether the head block's page at `offset` is not quite blank. A cut early in a program can leave a few
    /// bits far into the page. Behind the next record, they would look like damage.
    async fn has_stray_bits(&mut self, offset: u32) -> Attempt<bool, B> {
        let address = self.address(Place { block: self.head(), offset });
        let (size, is_inside) = (self.page_size() as usize, offset < self.block_size());
        let page = &mut self.volume.page.as_mut()[..if is_inside { size } else { 0 }];
        self.volume.flash.read(address, page).await?;
        Ok(page.iter().any(|&byte| byte != 0xFF))
    }

    /// The newest block in which a transaction has committed, and the most records that later
    /// blocks, which do not count, can have held.
    async fn find_head(&mut self, newest: Option<BlockHeader>) -> Attempt<Option<(Head, u64)>, B> {
        let (mut head, mut lost) = (None, 0);
        if let Some(header) = newest {
            let mut tail = self.settled_tail(header.block, (header.base, header.mark)).await?;
            if !tail.counts() && self.has_lost_its_source(&header).await? {
                // Its transaction did commit, and has decayed since. Dropping it would drop every key that it carries.
                tail.commit.end = self.block_size();
            }
            if tail.counts() {
                head = Some(Head { block: header.block, base: header.base, tail });
            } else if header.block > 0 {
                lost = tail.lost_records();
            }
        }

        // A block whose header is torn or damaged still shows by its records that it is the next.
        let first = newest.map_or(0, |header| header.block + 1);
        for block in first..first + self.blocks() {
            // The search for the newest header read each only once, and may have missed this one.
            let own = self.header_at(block, Reading::Confirmed).await?;
            if own.is_some_and(|header| header.block < block) {
                break;
            }
            let start = own.map(|header| (header.base, header.mark));
            let start = start.or(head.map(|head| (head.tail.commit.next, head.tail.commit.mark)));
            let start = start.or(newest.map(|header| (header.base, header.mark))).unwrap_or((0, 0));
            let tail = self.settled_tail(block, start).await?;
            if !tail.counts() {
                lost += tail.lost_records();
                // From the second lap on, a block is only blank if it was opened.
                if lost == 0 && block >= self.blocks() {
                    lost = (self.page_size() / OVERHEAD).into();
                }
                break;
            }
            head = Some(Head { block, base: start.0, tail });
        }

        if let (None, Some(header)) = (head, newest.filter(|header| header.block > 0)) {
            let block = header.block - 1;
            let guess = (header.base.saturating_sub(self.block_size().into()), header.mark);
            let start = self.header(block).await?.map_or(guess, |header| (header.base, header.mark));
            let mut tail = self.settled_tail(block, start).await?;
            if !tail.counts() {
                // Both are wrecked. Keep them as damage, and go on in a new block.
                tail.commit.end = self.block_size();
            }
            head = Some(Head { block, base: start.0, tail });
        }
        Ok(head.map(|head| (head, lost)))
    }

    /// Whether the block whose keys this one took over has been erased, wholly or from its start on. That is only done
    /// after they were committed here.
    async fn has_lost_its_source(&mut self, header: &BlockHeader) -> Attempt<bool, B> {
        let source = match (header.block + 1).checked_sub(self.blocks()) {
            _ if self.region == Region::Log => return Ok(false),
            // A resize says so, because it changes which block the source would be.
            _ if header.mark > header.block.into() => return Ok(true),
            Some(source) => source,
            None => return Ok(false),
        };
        let found = self.next_record(Place::start_of(source), self.block_size(), Check::Key).await?;
        let (is_empty, is_damaged) = (found.record.is_none(), found.damage_end.is_some());
        Ok(is_empty && !is_damaged || is_damaged && self.header(source).await?.is_none())
    }

    /// The tail of a block, once the pages that a cut can have torn read the same every time.
    async fn settled_tail(&mut self, block: u32, start: (u64, u64)) -> Attempt<Tail, B> {
        let tail = self.tail(block, start).await?;
        let size = self.page_size();
        let last = (tail.written - 1) / size * size;
        let is_unfinished = tail.written > tail.commit.end;
        let reach = if is_unfinished {
            // The unfinished record may go on through pages of FFh.
            self.block_size()
        } else if tail.counts() {
            last + size
        } else {
            last
        };
        for offset in (last..=reach.min(self.block_size() - size)).step_by(size as usize) {
            // Only the last transaction's bytes were being programmed.
            let offset = if is_unfinished { offset } else { offset.max(tail.last_start) };
            let address = self.address(Place { block, offset });
            // Behind the last record, a page is blank unless its start shows otherwise.
            let len = if is_unfinished { size } else { tail.written.saturating_sub(offset) + 16 };
            if self.volume.flash.settle_reads(address, len).await? {
                return self.tail(block, start).await;
            }
        }
        Ok(tail)
    }

    async fn tail(&mut self, block: u32, (base, mark): (u64, u64)) -> Attempt<Tail, B> {
        let mut tail = Tail {
            commit: Commit { end: BLOCK_HEADER_SIZE, next: base, mark, is_filler: false },
            last_start: 0,
            written: BLOCK_HEADER_SIZE,
            reach: 0,
        };
        // What stands if the last transaction turns out to be torn.
        let mut before = None;
        let (mut damage_end, mut expected) = (None, base);
        loop {
            let place = Place { block, offset: tail.written };
            let found = self.next_record(place, self.block_size(), Check::Whole(base)).await?;
            damage_end = found.damage_end.or(damage_end);
            let Some(record) = found.record else {
                tail.written = found.damage_end.unwrap_or(tail.written);
                tail.commit = before.unwrap_or(tail.commit);
                // What is unfinished may have gone on in the next page.
                let rest = if tail.written > tail.commit.end { 2 * self.page_size() } else { 0 };
                tail.reach = (tail.written + rest).min(self.block_size());
                return Ok(tail);
            };
            tail.written = record.end();
            if record.first {
                (before, damage_end) = (None, None);
                // A block's first transaction is written together with its header.
                tail.last_start = if tail.counts() { record.place.offset } else { 0 };
            }
            if self.region == Region::Log {
                // A cut that misses the same bit of a record's tag and of its CRC leaves a good record with
                // a wrong number. Numbers never fall, and have no gap within a transaction.
                let sequence = record.sequence(base);
                if sequence < expected || sequence > expected && !record.first && damage_end.is_none() {
                    damage_end = Some(record.end());
                }
                expected = sequence + u64::from(record.kind == Kind::Data);
            }
            if record.last {
                // Pages are written in order, so a bad record on an earlier page is not torn.
                let last_page = (record.end() - 1) / self.page_size() * self.page_size();
                before = damage_end.take().filter(|&end| end > last_page).map(|_| tail.commit);
                (tail.commit.end, tail.commit.is_filler) = (record.end(), record.is_filler());
                if self.region == Region::Log {
                    tail.commit.next = expected;
                    if let (Kind::Remove, Ok(Ok(mark))) =
                        (record.kind, self.fetched_body(record.size(), 0).map(<[u8; 8]>::try_from))
                    {
                        tail.commit.mark = tail.commit.mark.max(u64::from_le_bytes(mark));
                    }
                }
            }
        }
    }
}
