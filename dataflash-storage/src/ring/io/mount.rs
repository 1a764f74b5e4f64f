//! Finding the head of a ring, and the end of its last transaction.

use dataflash_core::geometry::Geometry;

use super::{Bus, Check, Ring, SmallResult, bisync};
use crate::Region;
use crate::encoding::record::{BLOCK_HEADER_SIZE, OVERHEAD, Place, RecordKind};
use crate::ring::Contents;
use crate::ring::scan::{BlockScan, HeadBlock, LastCommit};
use crate::small_error::SmallError;
use crate::volume::Reading;
use crate::volume::header::BlockHeader;

#[bisync]
impl<B: Bus, G: Geometry> Ring<'_, B, G> {
    /// Reads the state of the ring from the chip.
    pub async fn load(&mut self) -> SmallResult<Contents, B> {
        let update = self.state.begin_update();
        let blocks = self.volume.blocks(self.region).await?;
        (self.state.sizes, self.state.longest_commit) = (self.volume.open().await?, 0);
        // This load may follow a failed call, which can have left bytes that a purge must erase.
        self.state.has_changed = true;
        let mut newest: Option<BlockHeader> = None;
        // Any one header is enough to find the head, so each header is first read only once. If none is found, a
        // poor contact may have hidden them all, so a second round uses confirmed readings.
        for step in 0..2 * self.blocks() {
            let reading = if step < self.blocks() { Reading::Once } else { Reading::Confirmed };
            if (reading == Reading::Once || newest.is_none())
                && let Some(header) = self.header_at(step, reading).await?
                && newest.is_none_or(|newest| header.block > newest.block)
            {
                newest = Some(header);
            }
        }

        let Some((HeadBlock { block, base, scan }, lost)) = self.find_head(newest).await? else {
            (self.state.base, self.state.next_sequence, self.state.mark) = (0, 0, 0);
            (self.state.has_torn_commit, self.state.must_rewrite_header, self.state.rolled_back) =
                (false, false, false);
            self.state.has_unsaved_gap = false;
            let blank = self.volume.is_blank(self.region, blocks).await?;
            return if blank { Ok(Contents::Blank) } else { Err(SmallError::Unreadable(self.region)) };
        };
        self.state.must_rewrite_header = self.header(block).await?.is_none_or(|header| header.mended);
        let state = &mut *self.state;
        state.end = Place { block, offset: scan.commit.end };
        state.has_torn_commit = scan.written_end > scan.commit.end;
        state.has_unsaved_gap = self.region == Region::Log && lost > 0;
        state.rolled_back = state.has_torn_commit
            || state.has_unsaved_gap
            || newest.is_some_and(|header| header.block > block);
        (state.base, state.mark, state.ends_in_filler) = (base, scan.commit.mark, scan.commit.is_filler);
        state.next_sequence =
            scan.commit.next.max(newest.map_or(0, |header| header.base)) + scan.lost_records() + lost;
        // A reader accepts only sequence numbers near the block's base. After a large gap, the next record must
        // therefore go into a new block.
        let is_gap_too_large = state.next_sequence - base > self.block_size().into();
        if !self.state.has_torn_commit {
            self.state.has_torn_commit =
                self.has_stray_bits(scan.commit.end.next_multiple_of(self.page_size())).await?;
        }
        // The rest of the last page may be torn although it looks blank, so the next transaction starts a new page.
        let end = self.gap_record().map_or(scan.commit.end, |record| record.end());
        self.state.write_offset =
            if is_gap_too_large { self.block_size() } else { end.next_multiple_of(self.page_size()) };
        let next = Place::start_of(block + u32::from(self.room() == 0));
        self.volume.flash.expect_write(self.address(next));
        Ok(Contents::Ring(update))
    }

    /// Whether any bit is programmed in the head block's page at `offset`. A power cut early in a program can leave
    /// a few bits far into the page. If a record were written before those bits, they would later look like damage.
    async fn has_stray_bits(&mut self, offset: u32) -> SmallResult<bool, B> {
        let address = self.address(Place { block: self.head(), offset });
        let (size, is_inside) = (self.page_size() as usize, offset < self.block_size());
        let page = &mut self.volume.page.as_mut()[..if is_inside { size } else { 0 }];
        self.volume.flash.read(address, page).await?;
        Ok(page.iter().any(|&byte| byte != 0xFF))
    }

    /// Finds the newest block that holds a finished transaction. Also returns the largest number of records that
    /// the unfinished blocks after it can have held.
    async fn find_head(&mut self, newest: Option<BlockHeader>) -> SmallResult<Option<(HeadBlock, u64)>, B> {
        let (mut head, mut lost) = (None, 0);
        if let Some(header) = newest {
            let mut scan = self.scan_settled_block(header.block, (header.base, header.mark)).await?;
            if !scan.has_commit() && self.is_source_erased(&header).await? {
                // The block's transaction did finish, and has decayed since. Ignoring the block would lose every
                // key that was copied into it.
                scan.commit.end = self.block_size();
            }
            if scan.has_commit() {
                head = Some(HeadBlock { block: header.block, base: header.base, scan });
            } else if header.block > 0 {
                lost = scan.lost_records();
            }
        }

        // A block with a torn or damaged header can still be the next block. Its records show that, because their
        // checksums depend on the block's number.
        let first = newest.map_or(0, |header| header.block + 1);
        for block in first..first + self.blocks() {
            // The search for the newest header read each header only once, so it may have missed this header.
            let own = self.header_at(block, Reading::Confirmed).await?;
            if own.is_some_and(|header| header.block < block) {
                break;
            }
            let start = own.map(|header| (header.base, header.mark));
            let start = start.or(head.map(|head| (head.scan.commit.next, head.scan.commit.mark)));
            let start = start.or(newest.map(|header| (header.base, header.mark))).unwrap_or((0, 0));
            let scan = self.scan_settled_block(block, start).await?;
            if !scan.has_commit() {
                lost += scan.lost_records();
                // Once every block has been used, a blank block means that the ring erased it in order to open it.
                // Its first page may have held records.
                if lost == 0 && block >= self.blocks() {
                    lost = (self.page_size() / OVERHEAD).into();
                }
                break;
            }
            head = Some(HeadBlock { block, base: start.0, scan });
        }

        if let (None, Some(header)) = (head, newest.filter(|header| header.block > 0)) {
            let block = header.block - 1;
            let guess = (header.base.saturating_sub(self.block_size().into()), header.mark);
            let start = self.header(block).await?.map_or(guess, |header| (header.base, header.mark));
            let mut scan = self.scan_settled_block(block, start).await?;
            if !scan.has_commit() {
                // Neither of the two newest blocks holds a finished transaction. Treat this block as full and
                // damaged, so that the next write opens a new block.
                scan.commit.end = self.block_size();
            }
            head = Some(HeadBlock { block, base: start.0, scan });
        }
        Ok(head.map(|head| (head, lost)))
    }

    /// Whether the block from which this block's keys were copied has been erased, completely or in part. The store
    /// erases that source only after the copies are committed.
    async fn is_source_erased(&mut self, header: &BlockHeader) -> SmallResult<bool, B> {
        let source = match (header.block + 1).checked_sub(self.blocks()) {
            _ if self.region == Region::Log => return Ok(false),
            // A resize changes which block the source would be, so it notes in the mark that this block has
            // committed.
            _ if header.mark > header.block.into() => return Ok(true),
            Some(source) => source,
            None => return Ok(false),
        };
        let found = self.next_record(Place::start_of(source), self.block_size(), Check::HeaderAndKey).await?;
        let (is_empty, is_damaged) = (found.record.is_none(), found.damage_end.is_some());
        Ok(is_empty && !is_damaged || is_damaged && self.header(source).await?.is_none())
    }

    /// Scans a block, and makes sure that each page that a power cut may have torn reads the same every time. If
    /// the driver finds an unsteady page, the block is scanned again.
    async fn scan_settled_block(&mut self, block: u32, start: (u64, u64)) -> SmallResult<BlockScan, B> {
        let scan = self.scan_block(block, start).await?;
        let size = self.page_size();
        let last = (scan.written_end - 1) / size * size;
        let is_unfinished = scan.written_end > scan.commit.end;
        let reach = if is_unfinished {
            // The unfinished record may continue through pages that hold only FFh.
            self.block_size()
        } else if scan.has_commit() {
            last + size
        } else {
            last
        };
        for offset in (last..=reach.min(self.block_size() - size)).step_by(size as usize) {
            // Only the last transaction's bytes were being programmed.
            let offset = if is_unfinished { offset } else { offset.max(scan.last_start) };
            let address = self.address(Place { block, offset });
            // After the last record, a page counts as blank if its first bytes are blank.
            let len = if is_unfinished { size } else { scan.written_end.saturating_sub(offset) + 16 };
            if self.volume.flash.settle_reads(address, len).await? {
                return self.scan_block(block, start).await;
            }
        }
        Ok(scan)
    }

    /// Reads all records of a block to find its last finished transaction. `base` and `mark` are the log's numbers
    /// at the start of the block.
    async fn scan_block(&mut self, block: u32, (base, mark): (u64, u64)) -> SmallResult<BlockScan, B> {
        let mut scan = BlockScan {
            commit: LastCommit { end: BLOCK_HEADER_SIZE, next: base, mark, is_filler: false },
            last_start: 0,
            written_end: BLOCK_HEADER_SIZE,
            reach: 0,
        };
        // If the last transaction looks torn, this holds the commit before it.
        let mut before = None;
        let (mut damage_end, mut expected) = (None, base);
        loop {
            let place = Place { block, offset: scan.written_end };
            let found = self.next_record(place, self.block_size(), Check::WholeRecord(base)).await?;
            damage_end = found.damage_end.or(damage_end);
            let Some(record) = found.record else {
                scan.written_end = found.damage_end.unwrap_or(scan.written_end);
                scan.commit = before.unwrap_or(scan.commit);
                // An unfinished transaction may have continued in the next page.
                let rest = if scan.written_end > scan.commit.end { 2 * self.page_size() } else { 0 };
                scan.reach = (scan.written_end + rest).min(self.block_size());
                return Ok(scan);
            };
            scan.written_end = record.end();
            if record.first {
                (before, damage_end) = (None, None);
                // A block's first transaction is written together with its header.
                scan.last_start = if scan.has_commit() { record.place.offset } else { 0 };
            }
            if self.region == Region::Log {
                // If a power cut leaves the same bit unprogrammed in a record's tag and in its CRC, the record
                // looks good but has a wrong number. We can detect that, because numbers never fall and have no gap
                // within a transaction.
                let sequence = record.sequence(base);
                if sequence < expected || sequence > expected && !record.first && damage_end.is_none() {
                    damage_end = Some(record.end());
                }
                expected = sequence + u64::from(record.kind == RecordKind::Data);
            }
            if record.last {
                // Pages are written in order, so a bad record on an earlier page is damage, and not the result of a
                // power cut.
                let last_page = (record.end() - 1) / self.page_size() * self.page_size();
                before = damage_end.take().filter(|&end| end > last_page).map(|_| scan.commit);
                (scan.commit.end, scan.commit.is_filler) = (record.end(), record.is_filler());
                if self.region == Region::Log {
                    scan.commit.next = expected;
                    if let (RecordKind::Remove, Ok(Ok(mark))) =
                        (record.kind, self.fetched_body(record.size(), 0).map(<[u8; 8]>::try_from))
                    {
                        scan.commit.mark = scan.commit.mark.max(u64::from_le_bytes(mark));
                    }
                }
            }
        }
    }
}
