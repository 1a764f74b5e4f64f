//! Erases and programs, each with evidence that it happened.
//!
//! The chip can restart alone, ignore a command or be misread, and its status then looks like success.
//! So the cells are always looked at, and so is the buffer, which a dip in the supply loses. Where
//! evidence is missing, the next command starts the chip up again and waits out tPUW.

use super::{Bus, Chip, Result, bisync};
use crate::chip::command::Buffers;
use crate::chip::part::feature::SECOND_BUFFER;
use crate::geometry::Geometry;
use crate::{Buffer, Error, Operation, Page};

/// The first failure may be the chip's restart, a wrong bit or a low supply.
pub(crate) const TRIES: u32 = 2;
/// A page that a cut left marginal is unlikely to read the same this many times.
const STEADY_READS: u32 = 16;
/// The bytes that are handled at a time on the stack. It divides a page as shipped.
pub(crate) const CHUNK: usize = 88;
/// The bytes that are looked at to tell a buffer from noise.
const SAMPLE: usize = 4;
/// Readings after the first, so that two can agree although two others were wrong.
const MORE_READINGS: u32 = 5;
/// A link whose polls are further apart than this may miss that an erase made the chip busy.
const PROMPT_POLL_US: u32 = 100;

/// How an erase or a program ended.
#[derive(Clone, Copy, PartialEq, Eq)]
#[must_use]
pub(crate) enum Outcome {
    Done,
    FailedAt(Page),
}

/// How a program is checked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Check {
    /// By a compare inside the chip.
    Compare,
    /// By reading the page over the bus.
    ReadBack,
}

/// What is known of the pages that are to be programmed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cells {
    Erased,
    Unknown,
}

/// What it takes for bytes that are read to be believed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Readings {
    One,
    TwoThatAgree,
}

/// Whole pages on their way to the chip.
pub(crate) struct Run<'a> {
    /// The pages that are still to be programmed.
    pub data: &'a [u8],
    pub check: Check,
    /// The chip's staged buffer, if it still has one, holds the first of them.
    ahead: bool,
}

impl<'a> Run<'a> {
    pub fn new(data: &'a [u8], check: Check) -> Self {
        Self { data, check, ahead: false }
    }
}

/// The end of each frame that `len` bytes are sent in.
fn frame_ends(len: usize, frame: usize) -> impl Iterator<Item = usize> {
    let frame = frame.min(len);
    (1..=len.div_ceil(frame)).map(move |count| len.min(count * frame))
}

/// Whether the shorter is the start of the other. Unlike `==`, it needs no `memcmp` in a bootloader.
pub(super) fn agree(one: &[u8], other: &[u8]) -> bool {
    one.iter().zip(other).fold(0, |bits, (one, other)| bits | one ^ other) == 0
}

#[bisync]
impl<B: Bus, G: Geometry> Chip<B, G> {
    /// Runs an erase of `count` pages from `first`. EPE stays clear after one that was aborted (§9.4.6).
    pub(crate) async fn erase_pages(
        &mut self,
        erase: Operation<'_>,
        first: Page,
        count: u32,
    ) -> Result<Outcome, B> {
        self.write_buffer(Buffer::One, 0, &[0xFF; SAMPLE]).await?;
        self.start_with_erase(erase).await?;
        self.fill_buffer(SAMPLE as u32, 0xFF).await?;
        let reported = self.reports_success().await?;
        for page in (first.0..first.0 + count).map(Page) {
            if !self.compare(Buffer::One, page).await? {
                return Ok(self.fail_at(page));
            }
        }
        Ok(self.judge(reported, first))
    }

    /// Programs up to `count` pages of `run`, loading each while the one before it programs.
    pub(crate) async fn program_pages(
        &mut self,
        first: Page,
        count: u32,
        cells: Cells,
        run: &mut Run<'_>,
    ) -> Result<Outcome, B> {
        let size = self.page_size() as usize;
        for page in (first.0..first.0 + count).map(Page) {
            let (bytes, rest) = run.data.split_at(size);
            // Any use of a buffer since it was loaded, such as for a record, ends the claim.
            let staged = if core::mem::take(&mut run.ahead) { self.staged } else { Buffers::NONE };
            let buffer = if staged == Buffers::of(Buffer::Two) { Buffer::Two } else { Buffer::One };
            if staged == Buffers::NONE {
                self.load(buffer, bytes).await?;
            }
            self.start_program(buffer, page, cells).await?;
            let other = if buffer == Buffer::One { Buffer::Two } else { Buffer::One };
            let next = rest.get(..size).filter(|_| self.part.has(SECOND_BUFFER));
            if let Some(next) = next {
                self.load(other, next).await?;
            }
            let proven = match run.check {
                Check::ReadBack => self.reads_back(buffer, page, 0, bytes).await?,
                Check::Compare => {
                    self.compares_equal(buffer, page).await? && self.has_frame_ends(page, bytes).await?
                }
            };
            if !proven {
                return Ok(self.fail_at(page));
            }
            self.staged = next.map_or(Buffers::NONE, |_| Buffers::of(other));
            (run.data, run.ahead) = (rest, true);
        }
        Ok(Outcome::Done)
    }

    /// Programs `bytes` at the start of a page, and leaves the rest blank.
    pub(crate) async fn write_page(&mut self, page: Page, cells: Cells, bytes: &[u8]) -> Result<Outcome, B> {
        self.write_buffer(Buffer::One, 0, bytes).await?;
        self.program_loaded(page, cells, bytes.len(), bytes).await
    }

    /// The same for the first `len` bytes of buffer 1. Only those in `start` are read back.
    pub(crate) async fn program_loaded(
        &mut self,
        page: Page,
        cells: Cells,
        len: usize,
        start: &[u8],
    ) -> Result<Outcome, B> {
        self.fill_buffer(len as u32, 0xFF).await?;
        self.start_program(Buffer::One, page, cells).await?;
        let proven = self.reads_back(Buffer::One, page, 0, start).await?;
        Ok(self.judge(proven, page))
    }

    /// Programs erased bytes of a page.
    pub(crate) async fn program_bytes(&mut self, page: Page, byte: u32, bytes: &[u8]) -> Result<Outcome, B> {
        self.start(Operation::ProgramBytes(page, byte, bytes)).await?;
        let proven = self.reads_back(Buffer::One, page, byte, bytes).await?;
        Ok(self.judge(proven, page))
    }

    /// Programs an erased page from buffer 1. That the buffer was right is for the caller to show.
    pub(crate) async fn program_buffer(&mut self, page: Page) -> Result<Outcome, B> {
        self.start(Operation::Program(Buffer::One, page)).await?;
        let proven = self.compares_equal(Buffer::One, page).await?;
        Ok(self.judge(proven, page))
    }

    /// Sets and clears every bit of a page that holds nothing, in two operations.
    pub(crate) async fn probe(&mut self, page: Page) -> Result<Outcome, B> {
        match self.erase_pages(Operation::ErasePage(page), page, 1).await? {
            Outcome::Done => self.program_zeros(page).await,
            failed => Ok(failed),
        }
    }

    pub(crate) async fn program_zeros(&mut self, page: Page) -> Result<Outcome, B> {
        self.fill_buffer(0, 0).await?;
        self.program_buffer(page).await
    }

    /// Whether a page of the chip reads the same every time.
    pub(crate) async fn reads_steadily(&mut self, page: u32) -> Result<bool, B> {
        self.run(Operation::Transfer(Buffer::One, Page(page))).await?;
        for _ in 1..STEADY_READS {
            if !self.compare(Buffer::One, Page(page)).await? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Gives up on a step, so that the next command starts the chip up again.
    pub(crate) fn fail_at(&mut self, page: Page) -> Outcome {
        self.forget();
        Outcome::FailedAt(page)
    }

    fn judge(&mut self, proven: bool, page: Page) -> Outcome {
        if proven { Outcome::Done } else { self.fail_at(page) }
    }

    async fn start_program(&mut self, buffer: Buffer, page: Page, cells: Cells) -> Result<(), B> {
        match cells {
            Cells::Erased => self.start(Operation::Program(buffer, page)).await,
            Cells::Unknown => self.start_with_erase(Operation::EraseAndProgram(buffer, page)).await,
        }
    }

    /// Torn cells can look erased. So if the chip may have ignored the command, it gets it again.
    async fn start_with_erase(&mut self, operation: Operation<'_>) -> Result<(), B> {
        self.start(operation).await?;
        if !self.seen_busy && self.bus.min_poll_us() <= PROMPT_POLL_US {
            (self.running, self.warm) = (None, false);
            self.start(operation).await?;
        }
        Ok(())
    }

    async fn reports_success(&mut self) -> Result<bool, B> {
        match self.wait().await {
            Err(Error::WriteFailed) => Ok(false),
            other => other.map(|()| true),
        }
    }

    async fn compares_equal(&mut self, buffer: Buffer, page: Page) -> Result<bool, B> {
        Ok(self.reports_success().await? && self.compare(buffer, page).await?)
    }

    /// A page that a dip in the supply tore can read well, but the buffer is then lost.
    async fn reads_back(&mut self, buffer: Buffer, page: Page, byte: u32, bytes: &[u8]) -> Result<bool, B> {
        if !self.reports_success().await? {
            return Ok(false);
        }
        let kept = &mut [0; SAMPLE][..SAMPLE.min(bytes.len())];
        self.read_buffer(buffer, byte, kept).await?;
        Ok(agree(bytes, kept) && self.holds(page.0 * self.page_size() + byte, bytes).await?)
    }

    /// A compare only proves that the page is the buffer. So the last byte of each frame is first
    /// made wrong, and stays wrong if that frame is lost or cut short.
    async fn load(&mut self, buffer: Buffer, bytes: &[u8]) -> Result<(), B> {
        for end in frame_ends(bytes.len(), self.max_transfer()) {
            self.write_buffer(buffer, end as u32 - 1, &[!bytes[end - 1]]).await?;
        }
        self.write_buffer(buffer, 0, bytes).await
    }

    async fn has_frame_ends(&mut self, page: Page, bytes: &[u8]) -> Result<bool, B> {
        for end in frame_ends(bytes.len(), self.max_transfer()) {
            let start = end.saturating_sub(SAMPLE);
            if !self.holds(page.0 * self.page_size() + start as u32, &bytes[start..end]).await? {
                return Ok(false);
            }
        }
        Ok(true)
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

    /// Whether the array holds `expected` at `offset`.
    pub(crate) async fn holds(&mut self, mut offset: u32, expected: &[u8]) -> Result<bool, B> {
        let mut scratch = [0; CHUNK];
        for chunk in expected.chunks(CHUNK) {
            let found = &mut scratch[..chunk.len()];
            self.read(offset, found).await?;
            if !agree(found, chunk) {
                return Ok(false);
            }
            offset += chunk.len() as u32;
        }
        Ok(true)
    }

    /// Whether `len` bytes at `offset` read as FFh.
    pub(crate) async fn is_blank(&mut self, mut offset: u32, len: u32) -> Result<bool, B> {
        let end = offset + len;
        while offset < end {
            let len = CHUNK.min((end - offset) as usize);
            if !self.holds(offset, &[0xFF; CHUNK][..len]).await? {
                return Ok(false);
            }
            offset += len as u32;
        }
        Ok(true)
    }

    pub(crate) async fn read_as(
        &mut self,
        readings: Readings,
        offset: u32,
        data: &mut [u8],
    ) -> Result<(), B> {
        self.read(offset, data).await?;
        if readings == Readings::TwoThatAgree { self.confirm_read(offset, data).await } else { Ok(()) }
    }

    /// Reads `data`, which was just read from `offset`, until two readings agree. Those of a torn
    /// page may never do so.
    pub(crate) async fn confirm_read(&mut self, mut offset: u32, data: &mut [u8]) -> Result<(), B> {
        let mut scratch = [0; CHUNK];
        for chunk in data.chunks_mut(CHUNK) {
            let again = &mut scratch[..chunk.len()];
            for _ in 0..MORE_READINGS {
                self.read(offset, again).await?;
                // In one pass, which keeps `memcpy` out of a bootloader.
                let changes = chunk
                    .iter_mut()
                    .zip(&*again)
                    .fold(0, |bits, (old, &new)| bits | core::mem::replace(old, new) ^ new);
                if changes == 0 {
                    break;
                }
            }
            offset += chunk.len() as u32;
        }
        Ok(())
    }
}
