//! Running the probes on a chip, and recording what each one finds. A probe that fails does not stop the
//! others.

use std::fmt;
use std::time::Duration;

use dataflash_core::geometry::Any;
use dataflash_core::{Buffer, Bus, Chip, Error, Lanes, Operation, Page};

use crate::link::spec::Spec;
use crate::link::{Link, LinkError};

/// After this time, timing stops and the driver's own timeout takes over.
const PATIENCE: Duration = Duration::from_secs(2);

pub type Result<T> = std::result::Result<T, Error<LinkError>>;

pub enum Finding {
    Fact(String),
    /// When the chip was first seen ready, and when it was last seen busy.
    Time {
        took: Duration,
        busy_for: Duration,
    },
    /// The probe could not look, for this reason.
    NotSeen(&'static str),
    /// The driver gave this error.
    Failed(Error<LinkError>),
}

impl Finding {
    /// The operation had ended before the link could look.
    pub const TOO_QUICK: Self = Self::NotSeen("too quick");
}

impl From<bool> for Finding {
    fn from(fact: bool) -> Self {
        Self::Fact(if fact { "yes" } else { "no" }.into())
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fact(fact) => f.write_str(fact),
            Self::Time { took, .. } => write!(f, "{:.2} ms", took.as_secs_f64() * 1e3),
            Self::NotSeen(reason) => f.write_str(reason),
            Self::Failed(_) => f.write_str("failed"),
        }
    }
}

pub struct Bench {
    pub link: Link,
    pub chip: Chip<Link, Any>,
    pub spec: Spec,
    /// Whether the chip's erase/program error bit (EPE) has been seen set.
    pub write_failed: bool,
    pub findings: Vec<(String, Finding)>,
}

impl Bench {
    pub fn new(link: &Link, spec: Spec) -> Self {
        Self { link: link.clone(), chip: link.chip(), spec, write_failed: false, findings: Vec::new() }
    }

    /// Adds exactly one finding, so that the tables of two chips line up.
    pub fn probe<F: Into<Finding>>(
        &mut self,
        name: impl Into<String>,
        look: impl FnOnce(&mut Self) -> Result<F>,
    ) {
        let finding = look(self).map_or_else(Finding::Failed, Into::into);
        self.findings.push((name.into(), finding));
    }

    pub fn time(&mut self, operation: Operation<'_>) -> Result<Finding> {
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
        match self.chip.wait() {
            Ok(()) | Err(Error::WriteFailed) => {
                Ok(busy_for.map_or(Finding::TOO_QUICK, |busy_for| Finding::Time { took, busy_for }))
            }
            Err(error) => Err(error),
        }
    }

    /// A page of bytes that differs from that of any other `seed`, and has no FFh.
    pub fn pattern(&self, seed: usize) -> Vec<u8> {
        (0..self.spec.page_size).map(|at| ((at + 7 * seed) % 251) as u8).collect()
    }

    pub fn load(&mut self, buffer: Buffer, seed: usize) -> Result<()> {
        let pattern = self.pattern(seed);
        self.chip.write_buffer(buffer, 0, &pattern)
    }

    /// Gives a page a pattern, whatever it holds.
    pub fn overwrite(&mut self, page: Page, seed: usize) -> Result<()> {
        self.load(Buffer::One, seed)?;
        self.chip.run(Operation::EraseAndProgram(Buffer::One, page))
    }

    pub fn buffer(&mut self, buffer: Buffer) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.spec.page_size];
        self.chip.read_buffer(buffer, 0, &mut bytes).map(|()| bytes)
    }

    pub fn pages(&mut self, first: Page, count: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; count * self.spec.page_size];
        self.chip.read(first.0 * self.spec.page_size as u32, &mut bytes).map(|()| bytes)
    }

    /// Sends a frame directly, without the driver.
    pub fn raw<const LEN: usize>(&mut self, header: &[u8]) -> Result<[u8; LEN]> {
        let mut bytes = [0; LEN];
        self.link.read(header, Lanes::One, &mut bytes).map_err(Error::Bus).map(|()| bytes)
    }

    /// An opcode, the address of a byte, and one dummy byte.
    pub fn header(&self, opcode: u8, page: Page, byte: usize) -> [u8; 5] {
        let address = page.0 * self.spec.page_size.next_power_of_two() as u32 + byte as u32;
        let [_, high, middle, low] = address.to_be_bytes();
        [opcode, high, middle, low, 0]
    }
}
