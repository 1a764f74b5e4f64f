//! The behaviours that the driver and the simulator assume of a chip. None changes it for good.

use std::fmt;
use std::time::Duration;

use anyhow::{Result, anyhow};
use dataflash_core::geometry::Any;
use dataflash_core::{Block, Buffer, Bus, Chip, Error, Lanes, Operation, Page, PowerDown};

use crate::image::marks::{self, ERASED};
use crate::link::Link;
use crate::link::spec::{BLOCK_PAGES, Spec};

/// After so long, an operation is left to the driver's own timeout.
const PATIENCE: Duration = Duration::from_secs(2);

pub enum Finding {
    Fact(String),
    /// When the chip was first seen ready, and when it was last seen busy.
    Time {
        took: Duration,
        busy_for: Duration,
    },
    /// The operation had ended before the link could look.
    TooQuick,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fact(fact) => f.write_str(fact),
            Self::Time { took, .. } => write!(f, "{:.2} ms", took.as_secs_f64() * 1e3),
            Self::TooQuick => f.write_str("too quick"),
        }
    }
}

pub struct Probes {
    link: Link,
    chip: Chip<Link, Any>,
    spec: Spec,
    pattern: Vec<u8>,
    /// EPE has been seen set.
    write_failed: bool,
    findings: Vec<(&'static str, Finding)>,
}

impl Probes {
    /// Only `block` is written, and it is left blank.
    pub fn run(link: &Link, spec: Spec, block: Option<Block>) -> Result<Vec<(&'static str, Finding)>> {
        let pattern = (0..spec.page_size).map(|at| (at % 251) as u8).collect();
        let mut this = Self {
            link: link.clone(),
            chip: link.chip(),
            spec,
            pattern,
            write_failed: false,
            findings: Vec::new(),
        };
        this.registers_and_sleep()?;
        if let Some(block) = block {
            let first = block.0 * BLOCK_PAGES as u32;
            let span = [first, first + BLOCK_PAGES as u32].map(|page| page * spec.page_size as u32);
            let probed = this.writes(block, first);
            link.chip().erase(span[0], span[1])?;
            probed?;
        }
        Ok(this.findings)
    }

    fn registers_and_sleep(&mut self) -> Result<()> {
        let is_e = self.spec.part.has_byte_writes();
        let id = self.chip.read_id()?;
        self.fact("ID (9Fh)", hex::encode_upper(&id[..4]));
        // Less the bits that depend on the past: the last compare, and protection.
        let status = self.chip.status()?.bytes()[0] & 0xBD;
        self.fact("status: ready, density and page size", format!("{status:08b}"));
        let (copies, len) = (self.raw::<4>(0xD7)?, 1 + usize::from(is_e));
        self.yes_no("the status repeats within a frame", copies[..len] == copies[len..2 * len]);

        self.chip.write_buffer(Buffer::One, 0, &self.pattern)?;
        let kept = self.buffer()? == self.pattern;
        self.yes_no("a buffer reads back", kept);
        self.sleep("deep sleep ignores 9Fh", PowerDown::Deep, id)?;
        let kept = self.buffer()? == self.pattern;
        self.yes_no("it wakes, and has kept the buffer", kept);
        if is_e {
            self.sleep("ultra-deep sleep ignores 9Fh", PowerDown::UltraDeep, id)?;
            let awake = self.chip.read_id()?[..4] == id[..4];
            self.yes_no("it wakes by chip select", awake);
        }
        Ok(())
    }

    fn sleep(&mut self, name: &'static str, depth: PowerDown, id: [u8; 5]) -> Result<()> {
        self.chip.power_down(depth)?;
        self.link.delay_us(100);
        let silent = self.raw::<4>(0x9F)? != id[..4];
        self.yes_no(name, silent);
        // That frame starts to wake it from ultra-deep sleep.
        self.link.delay_us(1_000);
        Ok(self.chip.wake()?)
    }

    fn writes(&mut self, block: Block, first: u32) -> Result<()> {
        let [one, two, three] = [0, 1, 2].map(|index| Page(first + index));
        let pattern = self.pattern.clone();
        self.timed("block erase", Operation::EraseBlock(block))?;
        self.chip.write_buffer(Buffer::One, 0, &pattern)?;
        let equal = self.chip.compare(Buffer::One, one)?;
        self.yes_no("compare finds a blank page and data equal", equal);
        self.timed("page program", Operation::Program(Buffer::One, one))?;
        self.holds("the page reads back", one, &pattern)?;
        let equal = self.chip.compare(Buffer::One, one)?;
        self.yes_no("the buffer is kept, and compares equal", equal);
        self.chip.write_buffer(Buffer::One, pattern.len() as u32 - 1, &[pattern[pattern.len() - 1] ^ 1])?;
        let equal = self.chip.compare(Buffer::One, one)?;
        self.yes_no("compare misses one bit in the last byte", equal);

        let inverse: Vec<_> = pattern.iter().map(|byte| !byte).collect();
        self.chip.write_buffer(Buffer::One, 0, &inverse)?;
        self.timed("erase and program", Operation::EraseAndProgram(Buffer::One, one))?;
        self.holds("it replaces old data", one, &inverse)?;
        self.chip.write_buffer(Buffer::One, 0, &pattern)?;
        self.timed("page to buffer", Operation::Transfer(Buffer::One, one))?;
        let copied = self.buffer()? == inverse;
        self.yes_no("the buffer then holds the page", copied);
        self.chip.run(Operation::Program(Buffer::One, two))?;
        self.timed("page erase", Operation::ErasePage(one))?;
        self.holds("it leaves its neighbour alone", two, &inverse)?;

        if self.spec.part.has_byte_writes() {
            self.byte_writes(three)?;
            self.suspend_and_reset(block, two)?;
            self.yes_no("EPE was set by a good erase or program", self.write_failed);
        }
        self.chip.run(Operation::EraseBlock(block))?;
        let blank = [one, two, three].map(|page| self.page(page)).into_iter().collect::<Result<Vec<_>>>()?;
        self.yes_no("a block erase leaves FFh", marks::is_blank(&blank.concat()));
        Ok(())
    }

    /// A move programs a partly written page whole, and byte writes then go on in it.
    fn byte_writes(&mut self, page: Page) -> Result<()> {
        let mut expected = vec![ERASED; self.spec.page_size];
        expected[..8].copy_from_slice(b"by whole");
        self.chip.write_buffer(Buffer::One, 0, &expected)?;
        self.chip.run(Operation::Program(Buffer::One, page))?;
        self.chip.write_buffer(Buffer::One, 0, &self.pattern)?;
        self.timed("write of 8 bytes", Operation::ProgramBytes(page, 8, b"by bytes"))?;
        expected[8..16].copy_from_slice(b"by bytes");
        self.holds("it takes after a program of FFh, and no others", page, &expected)
    }

    fn suspend_and_reset(&mut self, block: Block, page: Page) -> Result<()> {
        self.chip.start(Operation::EraseBlock(block))?;
        match self.chip.suspend() {
            Err(Error::Unsupported) => {}
            Ok(false) => self.findings.push(("an erase can be suspended and resumed", Finding::TooQuick)),
            suspended => {
                let shown = suspended? && self.chip.status()?.erase_suspended();
                self.chip.resume()?;
                let blank = marks::is_blank(&self.page(page)?);
                self.yes_no("an erase can be suspended and resumed", shown && blank);
            }
        }
        self.chip.start(Operation::EraseBlock(block))?;
        self.chip.reset()?;
        let status = self.chip.status()?;
        self.yes_no(
            "a reset in an erase leaves it ready, EPE clear",
            status.is_ready() && !status.write_failed(),
        );
        Ok(())
    }

    fn timed(&mut self, name: &'static str, operation: Operation<'_>) -> Result<()> {
        self.chip.start(operation)?;
        let (start, mut busy_for) = (self.link.now(), None);
        loop {
            let (asked, status) = (self.link.now() - start, self.chip.status()?);
            if status.is_ready() || asked > PATIENCE {
                self.write_failed |= status.write_failed();
                break;
            }
            busy_for = Some(asked);
        }
        let took = self.link.now() - start;
        self.findings
            .push((name, busy_for.map_or(Finding::TooQuick, |busy_for| Finding::Time { took, busy_for })));
        match self.chip.wait() {
            Err(Error::WriteFailed) => Ok(()),
            result => Ok(result?),
        }
    }

    fn raw<const LEN: usize>(&mut self, opcode: u8) -> Result<[u8; LEN]> {
        let mut bytes = [0; LEN];
        self.link.read(&[opcode], Lanes::One, &mut bytes).map_err(|error| anyhow!("{error:?}"))?;
        Ok(bytes)
    }

    fn buffer(&mut self) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.spec.page_size];
        self.chip.read_buffer(Buffer::One, 0, &mut bytes)?;
        Ok(bytes)
    }

    fn page(&mut self, page: Page) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.spec.page_size];
        self.chip.read(page.0 * bytes.len() as u32, &mut bytes)?;
        Ok(bytes)
    }

    fn holds(&mut self, name: &'static str, page: Page, expected: &[u8]) -> Result<()> {
        self.page(page).map(|found| self.yes_no(name, found == expected))
    }

    fn yes_no(&mut self, name: &'static str, fact: bool) {
        self.fact(name, if fact { "yes" } else { "no" }.into());
    }

    fn fact(&mut self, name: &'static str, fact: String) {
        self.findings.push((name, Finding::Fact(fact)));
    }
}
