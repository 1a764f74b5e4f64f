//! Erases and programs, each with evidence that it happened.
//!
//! The chip can restart while the MCU keeps running, it can miss a command, and its status can be misread.
//! Each of these looks like success, so the driver always checks the cells too. If the evidence is missing,
//! the next command starts the chip up again and waits for tPUW.
//!
//! Any time may pass between two frames, so an idle chip may have finished the command or may have missed it.
//! No function here repeats an erase or a program by itself. Each of those commands uses up a
//! [permit](Chip::permit), which the caller gives when it has counted the operations.

use super::readings::agree;
use super::{Bus, CHUNK, Chip, IfBlank, Result, bisync};
use crate::chip::command::Buffers;
use crate::chip::part::feature::SECOND_BUFFER;
use crate::geometry::Geometry;
use crate::{Buffer, Error, Operation, Page};

/// A step is tried this often, because one failure may come from a restart of the chip, a wrong bit or a low
/// supply.
pub(crate) const TRIES: u32 = 2;
/// A torn page is unlikely to read the same this many times.
const STEADY_READS: u32 = 16;
/// The bytes that are looked at to tell a buffer from noise, or a page from a blank one.
const SAMPLE: usize = 4;

/// How an erase or a program ended.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(crate) enum Outcome {
    Done,
    FailedAt(Page),
}

/// How a program is checked, from the cheapest way to the surest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Check {
    /// The chip compares the page with the buffer, and the driver reads the last bytes of each frame.
    Compare,
    /// The driver reads the page over the bus.
    ReadBack,
    /// The driver reads the page through buffer 1 with a marker. This is for data that a dead line could give
    /// too.
    ProvenReadBack,
}

/// What is known of the pages that are to be programmed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cells {
    Erased,
    Unknown,
}

/// Whole pages on their way to the chip.
pub(crate) struct PageRun<'a> {
    /// The pages that are still to be programmed.
    pub data: &'a [u8],
    pub check: Check,
    /// The check that the first of those pages needs, if that page has been preloaded into a buffer.
    preloaded_check: Option<Check>,
}

impl<'a> PageRun<'a> {
    pub fn new(data: &'a [u8], check: Check) -> Self {
        Self { data, check, preloaded_check: None }
    }
}

/// The place of the last byte that is neither FFh nor 00h.
fn last_live_byte(bytes: &[u8]) -> Option<usize> {
    bytes.iter().rposition(|&byte| !matches!(byte, 0 | 0xFF))
}

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Allows the next erases and programs to take so many operations. It replaces any earlier permit.
    pub(crate) fn permit(&mut self, operations: u32) {
        self.permitted = operations;
    }

    /// Runs an erase of `count` pages from `first`.
    ///
    /// The result is `None` if the pages are blank, but nothing shows that the chip got the command. That
    /// happens if the chip was idle at the first poll and the pages looked blank before. Torn cells can look
    /// blank too, so the caller must then call [`erase_again`](Self::erase_again).
    pub(crate) async fn erase_pages(
        &mut self,
        erase: Operation<'_>,
        first: Page,
        count: u32,
    ) -> Result<Option<Outcome>, B> {
        let (address, mut before) = (first.0 * self.page_size(), [0; SAMPLE]);
        self.read_once(address, &mut before).await?;
        self.write_buffer(Buffer::One, 0, &[0xFF; SAMPLE]).await?;
        self.start_write(erase, count).await?;
        let seen_busy = self.seen_busy;
        self.fill_buffer(SAMPLE as u32, 0xFF).await?;
        // EPE stays clear after an erase that was aborted (§9.4.6), so the pages are compared too.
        let (mut proven, mut page) = (self.reports_success().await?, first);
        for next in (first.0..first.0 + count).map(Page) {
            if !self.compare(Buffer::One, next).await? {
                (proven, page) = (false, next);
                break;
            }
        }
        let outcome = self.end_write(proven, page).await?;
        if seen_busy
            || outcome != Outcome::Done
            || last_live_byte(&before).is_some()
                && self.stays_equal(Buffer::One, first).await?
                && self.is_blank(IfBlank::Prove, address, SAMPLE as u32).await?
        {
            return Ok(Some(outcome));
        }
        // The chip may have ignored the command because its supply has only just come up.
        self.is_ready_to_write = false;
        Ok(None)
    }

    /// Repeats an erase that gave `None`. It first programs one `byte` of the first page, so that the second
    /// erase has a visible effect. That takes one more operation, and a power cut can leave the byte
    /// programmed.
    pub(crate) async fn erase_again(
        &mut self,
        erase: Operation<'_>,
        first: Page,
        count: u32,
        byte: u32,
    ) -> Result<Outcome, B> {
        let address = first.0 * self.page_size() + byte;
        self.fill_buffer(0, 0xFF).await?;
        self.write_buffer(Buffer::One, byte, &[0x5A]).await?;
        if self.program_buffer(first).await? != Outcome::Done
            || !self.holds(IfBlank::Trust, address, &[0x5A]).await?
        {
            return Ok(self.fail_at(first));
        }
        if let Some(outcome) = self.erase_pages(erase, first, count).await? {
            return Ok(outcome);
        }
        Ok(if self.is_blank(IfBlank::Prove, address, 1).await? { Outcome::Done } else { self.fail_at(first) })
    }

    /// Erases pages with [`erase_pages`](Self::erase_pages) and, if needed,
    /// [`erase_again`](Self::erase_again). It gives itself the permit, so it is only for pages whose
    /// operations no clock counts.
    pub(crate) async fn erase_uncounted(
        &mut self,
        erase: Operation<'_>,
        first: Page,
        count: u32,
    ) -> Result<Outcome, B> {
        self.permit(2 * count + 1);
        let Some(outcome) = self.erase_pages(erase, first, count).await? else {
            return self.erase_again(erase, first, count, 0).await;
        };
        Ok(outcome)
    }

    /// Programs up to `count` pages of `run`, loading each while the one before it programs.
    pub(crate) async fn program_pages(
        &mut self,
        first: Page,
        count: u32,
        cells: Cells,
        run: &mut PageRun<'_>,
    ) -> Result<Outcome, B> {
        let size = self.page_size() as usize;
        for page in (first.0..first.0 + count).map(Page) {
            let (bytes, rest) = run.data.split_at(size);
            // The preloaded page is gone if anything has used a buffer since, such as a journal record.
            let (buffer, other, check) =
                match run.preloaded_check.take().filter(|_| self.preloaded != Buffers::NONE) {
                    Some(check) if self.preloaded == Buffers::of(Buffer::Two) => {
                        (Buffer::Two, Buffer::One, check)
                    }
                    Some(check) => (Buffer::One, Buffer::Two, check),
                    None => (Buffer::One, Buffer::Two, self.load(bytes).await?),
                };
            let check = check.max(run.check);
            let next =
                rest.get(..size).filter(|_| self.part.has(SECOND_BUFFER) && check != Check::ProvenReadBack);
            // An E part's buffer cannot be read while the chip is busy (§14), so this comes first.
            if let Some(next) = next {
                run.preloaded_check = Some(self.mark_frames(other, next).await?);
            }
            self.start_program(buffer, page, cells).await?;
            if let Some(next) = next {
                self.write_buffer(other, 0, next).await?;
            }
            if self.verify(check, cells, buffer, page, 0, bytes).await? != Outcome::Done {
                return Ok(Outcome::FailedAt(page));
            }
            (self.preloaded, run.data) = (Buffers::of(other), rest);
        }
        Ok(Outcome::Done)
    }

    /// Programs `bytes` at the start of a page, and leaves the rest blank.
    pub(crate) async fn write_page(&mut self, page: Page, cells: Cells, bytes: &[u8]) -> Result<Outcome, B> {
        let check = self.load(bytes).await?.max(Check::ReadBack);
        self.program_loaded(check, page, cells, bytes.len(), bytes).await
    }

    /// Programs the first `len` bytes of buffer 1 into a page, and leaves the rest blank. It checks only that
    /// the page begins with `start`.
    pub(crate) async fn program_loaded(
        &mut self,
        check: Check,
        page: Page,
        cells: Cells,
        len: usize,
        start: &[u8],
    ) -> Result<Outcome, B> {
        self.fill_buffer(len as u32, 0xFF).await?;
        self.start_program(Buffer::One, page, cells).await?;
        self.verify(check, cells, Buffer::One, page, 0, start).await
    }

    /// Programs erased bytes of a page.
    pub(crate) async fn program_bytes(&mut self, page: Page, byte: u32, bytes: &[u8]) -> Result<Outcome, B> {
        let check = if last_live_byte(bytes).is_some() { Check::ReadBack } else { Check::ProvenReadBack };
        self.start_write(Operation::ProgramBytes(page, byte, bytes), 1).await?;
        self.verify(check, Cells::Erased, Buffer::One, page, byte, bytes).await
    }

    /// Programs an erased page from buffer 1. The caller must check that the buffer held the right bytes.
    pub(crate) async fn program_buffer(&mut self, page: Page) -> Result<Outcome, B> {
        self.start_program(Buffer::One, page, Cells::Erased).await?;
        self.verify(Check::Compare, Cells::Erased, Buffer::One, page, 0, &[]).await
    }

    /// Tests a page that holds no data, by erasing it and then programming it with zeros. That takes two
    /// operations.
    pub(crate) async fn test_page(&mut self, page: Page) -> Result<Outcome, B> {
        match self.erase_pages(Operation::ErasePage(page), page, 1).await? {
            Some(failed @ Outcome::FailedAt(_)) => Ok(failed),
            _ => self.program_zeros(page).await,
        }
    }

    pub(crate) async fn program_zeros(&mut self, page: Page) -> Result<Outcome, B> {
        self.fill_buffer(0, 0).await?;
        self.program_buffer(page).await
    }

    /// Whether `len` bytes at an address of the chip read the same every time, as far as its page goes.
    /// A few bytes are quicker to read over the bus than a page is to compare.
    #[inline(never)]
    pub(crate) async fn bytes_read_steadily(&mut self, address: u32, len: u32) -> Result<bool, B> {
        if let Some(first) = [0; CHUNK].get_mut(..len as usize) {
            self.read_once(address, first).await?;
            let mut readings = 1;
            while self.holds(IfBlank::Trust, address, first).await? {
                readings += 1;
                if readings == STEADY_READS {
                    return Ok(true);
                }
            }
        }
        self.reads_steadily(address / self.page_size()).await
    }

    /// Whether a page of the chip reads the same every time.
    pub(crate) async fn reads_steadily(&mut self, page: u32) -> Result<bool, B> {
        self.run(Operation::Transfer(Buffer::One, Page(page))).await?;
        self.stays_equal(Buffer::One, Page(page)).await
    }

    /// Whether a page equals buffer 1. A restart of the chip aborts a compare, which then reads as a match.
    pub(crate) async fn equals_buffer(&mut self, page: u32) -> Result<bool, B> {
        Ok(self.compare(Buffer::One, Page(page)).await? && self.compare(Buffer::One, Page(page)).await?)
    }

    /// Gives up on a step, so that the next command starts the chip up again.
    pub(crate) fn fail_at(&mut self, page: Page) -> Outcome {
        self.require_start_up();
        Outcome::FailedAt(page)
    }

    /// Fills buffer 1 from `offset` on.
    pub(crate) async fn fill_buffer(&mut self, mut offset: u32, byte: u8) -> Result<(), B> {
        let bytes = [byte; CHUNK];
        while offset < self.page_size() {
            let len = CHUNK.min((self.page_size() - offset) as usize);
            self.write_buffer(Buffer::One, offset, &bytes[..len]).await?;
            offset += len as u32;
        }
        Ok(())
    }

    /// Loads buffer 1, and returns the cheapest check that shows whether `bytes` have arrived.
    async fn load(&mut self, bytes: &[u8]) -> Result<Check, B> {
        let check = self.mark_frames(Buffer::One, bytes).await?;
        self.write_buffer(Buffer::One, 0, bytes).await.map(|()| check)
    }

    /// Prepares a buffer for `bytes`, and returns the cheapest check that shows whether they arrive.
    ///
    /// A buffer keeps its old bytes where a frame is lost or cut short. This function therefore puts a wrong
    /// value in the place of each frame's last byte that is neither FFh nor 00h. A lost frame then leaves a
    /// visible error. A compare is enough only if that byte is the last of its frame.
    async fn mark_frames(&mut self, buffer: Buffer, bytes: &[u8]) -> Result<Check, B> {
        let (mut check, mut start) = (Check::Compare, 0);
        for frame in bytes.chunks(self.max_transfer()) {
            match last_live_byte(frame) {
                Some(at) => {
                    self.mark_buffer(buffer, start + at as u32, !frame[at]).await?;
                    check = check.max(if at + 1 == frame.len() { Check::Compare } else { Check::ReadBack });
                }
                None => check = Check::ProvenReadBack,
            }
            start += frame.len() as u32;
        }
        Ok(check)
    }

    async fn start_program(&mut self, buffer: Buffer, page: Page, cells: Cells) -> Result<(), B> {
        match cells {
            Cells::Erased => self.start_write(Operation::Program(buffer, page), 1).await,
            Cells::Unknown => self.start_write(Operation::EraseAndProgram(buffer, page), 2).await,
        }
    }

    /// Starts an erase or a program, and refuses it if the permit is too small. Every write in this file goes
    /// through here.
    async fn start_write(&mut self, operation: Operation<'_>, operations: u32) -> Result<(), B> {
        debug_assert!(self.permitted >= operations, "{operation:?} was not counted");
        self.permitted = self.permitted.checked_sub(operations).ok_or(Error::WriteFailed)?;
        self.begin_supply_check().await?;
        match self.start(operation).await {
            Err(Error::Protected) => {}
            started => return started,
        }
        self.end_supply_check().await?;
        Err(Error::Protected)
    }

    /// Ends what [`start_write`](Self::start_write) began. If the supply dipped, the write fails even if it
    /// was `proven`, because a torn page can read correctly.
    async fn end_write(&mut self, proven: bool, page: Page) -> Result<Outcome, B> {
        Ok(if self.supply_has_held().await? && proven { Outcome::Done } else { self.fail_at(page) })
    }

    /// Waits for a program, and checks that `page` holds `bytes` from `byte` on.
    async fn verify(
        &mut self,
        check: Check,
        cells: Cells,
        buffer: Buffer,
        page: Page,
        byte: u32,
        bytes: &[u8],
    ) -> Result<Outcome, B> {
        // If the chip missed the command, a torn page may be reading as these very bytes.
        let may_be_torn = cells == Cells::Unknown && !self.seen_busy;
        let mut proven =
            self.reports_success().await? && (!may_be_torn || self.stays_equal(buffer, page).await?);
        let mut address = page.0 * self.page_size() + byte;
        if check == Check::Compare {
            proven = proven && self.compare(buffer, page).await?;
        } else {
            // Most dips in the supply clear the buffers. That reveals a dip even when sector protection
            // cannot be used.
            let kept = &mut [0; SAMPLE][..SAMPLE.min(bytes.len())];
            self.fetch_buffer(buffer, byte, kept).await?;
            proven &= agree(bytes, kept);
        }
        let blank = if check == Check::ProvenReadBack { IfBlank::Prove } else { IfBlank::Trust };
        for frame in bytes.chunks(self.max_transfer()) {
            let skipped = if check == Check::Compare { frame.len().saturating_sub(SAMPLE) } else { 0 };
            proven = proven && self.holds(blank, address + skipped as u32, &frame[skipped..]).await?;
            address += frame.len() as u32;
        }
        self.end_write(proven, page).await
    }

    async fn reports_success(&mut self) -> Result<bool, B> {
        match self.wait().await {
            Err(Error::WriteFailed) => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// Whether a page that has equalled a buffer once goes on doing so.
    async fn stays_equal(&mut self, buffer: Buffer, page: Page) -> Result<bool, B> {
        for _ in 1..STEADY_READS {
            if !self.compare(buffer, page).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
