//! A cache of what has been read from a live chip, so that no byte crosses a slow link more often than it
//! must.

use std::cell::RefCell;
use std::io;
use std::ops::Range;
use std::rc::Rc;

use dataflash_core::geometry::Any;
use dataflash_core::{Bus, Chip, Error, SectorSet};

use super::spec::{Spec, parts_of};
use super::{Link, LinkError};

/// The bytes that a frame costs on a serprog link, beside its data. A shorter gap is cheaper to read than to
/// skip.
const FRAME_COST: usize = 16;
/// If two readings of a byte differ, this many more readings decide its value.
const VOTES: usize = 9;

/// How well bytes have been checked. One reading can be wrong, because a bit may flip on the wires.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    Unread,
    /// The bytes were read once, which is enough if they have a checksum.
    Once,
    Confirmed,
}

/// The cache for one live chip. Clones share their readings.
#[derive(Clone)]
pub struct Mirror {
    pub link: Link,
    pub spec: Spec,
    state: Rc<RefCell<State>>,
}

struct State {
    chip: Chip<Link, Any>,
    bytes: Vec<u8>,
    trust: Vec<Trust>,
    /// The span that the driver read last.
    last: Range<usize>,
    unsteady_pages: Vec<usize>,
    /// Why a read has failed. Every later read fails too, so that no caller can overlook the failure.
    failure: Option<String>,
}

impl Mirror {
    pub fn new(link: Link, chip: Chip<Link, Any>, spec: Spec) -> Self {
        let (bytes, trust) = (vec![0; spec.capacity()], vec![Trust::Unread; spec.capacity()]);
        let state = State { chip, bytes, trust, last: 0..0, unsteady_pages: Vec::new(), failure: None };
        Self { link, spec, state: Rc::new(RefCell::new(state)) }
    }

    pub fn read(&self, span: Range<usize>, trust: Trust) -> io::Result<Vec<u8>> {
        let mut state = self.state.borrow_mut();
        state.check_failure()?;
        for level in [Trust::Once, Trust::Confirmed].into_iter().filter(|&level| level <= trust) {
            let mut at = span.start;
            while let Some(start) = (at..span.end).find(|&at| state.trust[at] < level) {
                at = (start..span.end).find(|&at| state.trust[at] >= level).unwrap_or(span.end);
                state.raise(start..at, level, self.spec.page_size)?;
            }
        }
        Ok(state.bytes[span].to_vec())
    }

    /// Fails if a read has failed, or if the chip no longer answers. The second check is needed because a
    /// test clip that has slipped reads as blank bytes, with no error.
    pub fn check_contact(&self) -> io::Result<()> {
        self.state.borrow_mut().ask(|chip| chip.status().map(drop))
    }

    /// Answers a read by the driver. The driver repeats a read at once when it doubts the result, so a
    /// repeated read is confirmed on the chip.
    pub fn serve(&self, span: Range<usize>) -> io::Result<Vec<u8>> {
        let last = self.state.borrow().last.clone();
        if last.start <= span.start && span.end <= last.end {
            return self.read(span, Trust::Confirmed);
        }
        let follows = (last.start..last.end + FRAME_COST).contains(&span.start);
        if follows && self.state.borrow().trust[span.clone()].contains(&Trust::Unread) {
            self.read(span.start..span.end.next_multiple_of(self.spec.page_size), Trust::Once)?;
        }
        // One read may take several frames.
        self.state.borrow_mut().last =
            if span.start == last.end { last.start..span.end } else { span.clone() };
        self.read(span, Trust::Once)
    }

    /// The 64 bytes that the factory gave the chip, if the link's frames can reach them.
    pub fn unique_id(&self) -> anyhow::Result<Option<[u8; 64]>> {
        const SECURITY_REGISTER: usize = 128;
        if self.link.max_transfer() < SECURITY_REGISTER {
            return Ok(None);
        }
        Ok(Some(self.link.chip().unique_id()?))
    }

    /// The sectors that are wholly or partly protected or locked down, so that the chip now ignores writes
    /// there.
    pub fn guarded_sectors(&self) -> anyhow::Result<Vec<u8>> {
        let mut chip = self.link.chip();
        let locked = chip.locked_sectors()?;
        let protected =
            if chip.status()?.protection_enabled() { chip.protected_sectors()? } else { SectorSet::EMPTY };
        let is_guarded = |part| locked.contains(part) || protected.contains(part);
        Ok(self.spec.all_sectors().filter(|&sector| parts_of(sector).into_iter().any(is_guarded)).collect())
    }

    /// Discards all readings. Call this when the chip has been written.
    pub fn forget(&self) {
        self.state.borrow_mut().trust.fill(Trust::Unread);
    }

    /// The pages whose readings kept differing.
    pub fn unsteady_pages(&self) -> Vec<usize> {
        self.state.borrow().unsteady_pages.clone()
    }
}

impl State {
    fn raise(&mut self, span: Range<usize>, level: Trust, page_size: usize) -> io::Result<()> {
        let reading = self.fetch(span.clone())?;
        if level == Trust::Once {
            self.bytes[span.clone()].copy_from_slice(&reading);
        }
        let mut at = span.start;
        while let Some(start) = (at..span.end).find(|&at| self.bytes[at] != reading[at - span.start]) {
            at = (start + 1).next_multiple_of(page_size).min(span.end);
            if !self.vote(start..at)? && !self.unsteady_pages.contains(&(start / page_size)) {
                self.unsteady_pages.push(start / page_size);
            }
        }
        self.trust[span].fill(level);
        Ok(())
    }

    /// Takes each byte's most frequent reading. Returns false if any byte had more than one reading that
    /// differed.
    fn vote(&mut self, span: Range<usize>) -> io::Result<bool> {
        let readings = (0..VOTES).map(|_| self.fetch(span.clone())).collect::<io::Result<Vec<_>>>()?;
        let mut steady = true;
        for (at, byte) in self.bytes[span].iter_mut().enumerate() {
            let votes = |value: u8| readings.iter().filter(|reading| reading[at] == value).count();
            *byte =
                readings.iter().map(|reading| reading[at]).max_by_key(|&value| votes(value)).unwrap_or(*byte);
            steady &= votes(*byte) >= VOTES - 1;
        }
        Ok(steady)
    }

    fn fetch(&mut self, span: Range<usize>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; span.len()];
        self.ask(|chip| chip.read(span.start as u32, &mut bytes))?;
        Ok(bytes)
    }

    fn ask(
        &mut self,
        call: impl FnOnce(&mut Chip<Link, Any>) -> Result<(), Error<LinkError>>,
    ) -> io::Result<()> {
        self.check_failure()?;
        self.failure = call(&mut self.chip).err().map(|error| match error {
            Error::Bus(error) => error.0.to_string(),
            other => other.to_string(),
        });
        self.check_failure()
    }

    fn check_failure(&self) -> io::Result<()> {
        self.failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure)))
    }
}
