//! The calls that a device makes rarely, and that take many writes: formats, purges, resizes and removing a tree.

use std::collections::HashSet;

use dataflash_storage::{Error, Region};

use super::files::{self, ATTRIBUTE, Node, is_inside};
use super::{Life, regions};
use crate::{StoreError, call, plain_call};

/// Eight bytes of stored data that are too varied to turn up by chance.
pub type Sample = [u8; 8];

/// One of those calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum RareCall {
    Format,
    FormatInSteps,
    FormatRegion,
    Purge,
    /// Other calls then come between two of its steps.
    PartOfPurge,
    Resize,
    RemoveTree,
    EraseAhead,
}

impl RareCall {
    /// Each as often as a life should draw it. A format is rare, because it keeps the regions from filling up.
    pub fn mix() -> Vec<Self> {
        let formats = [Self::Format, Self::FormatInSteps, Self::FormatRegion, Self::FormatRegion];
        [
            &formats[..],
            &[Self::Purge; 10],
            &[Self::PartOfPurge; 10],
            &[Self::Resize; 12],
            &[Self::RemoveTree; 4],
            &[Self::EraseAhead; 4],
        ]
        .concat()
    }
}

impl Life<'_> {
    pub(super) fn make_rare_call(&mut self, call: RareCall) {
        self.trace(format_args!("{call:?}"));
        self.take_samples();
        *self.tally.rare_calls.entry(call).or_default() += 1;
        match call {
            RareCall::Format | RareCall::FormatInSteps => self.format(None, call == RareCall::FormatInSteps),
            RareCall::FormatRegion => {
                let region = self.setup.regions[self.rng.usize(..self.setup.regions.len())];
                self.format(Some(region), false);
            }
            RareCall::Purge => self.purge_to_the_end(),
            RareCall::PartOfPurge => {
                let steps = self.rng.u32(..200);
                self.purge(steps);
            }
            RareCall::Resize => self.resize(),
            RareCall::RemoveTree => self.remove_tree(),
            RareCall::EraseAhead => self.erase_ahead(),
        }
        self.ring_cells = Default::default();
        self.check_rings(None);
        self.check_files();
    }

    /// Makes a call after whose interruption a mount may have to write, or may be refused.
    fn attempt_job(
        &mut self,
        call: impl FnOnce(&mut Self) -> Result<(), StoreError>,
    ) -> Result<bool, StoreError> {
        self.is_in_job = true;
        let outcome = self.attempt(&[], call);
        self.is_in_job = false;
        outcome
    }

    /// `None` stands for all regions.
    fn format(&mut self, region: Option<Region>, in_steps: bool) {
        let names = |other| region.is_none_or(|region| region == other);
        if names(Region::Files) {
            self.handles.clear();
        }
        let outcome = self.attempt_job(|life| match region {
            Some(region) => call!(life.stack, it => it.format_region(region)),
            None if in_steps => {
                call!(life.stack, it => it.start_format()).and_then(|()| life.maintain_to_the_end())
            }
            None => call!(life.stack, it => it.format()),
        });
        // Either call finishes a format that was interrupted.
        if self.rng.bool() {
            while self.has_job() {
                assert_eq!(call!(self.stack, it => it.maintain()), Ok(true));
            }
        }
        call!(self.stack, it => it.mount()).unwrap();

        let is_empty =
            [Region::Files, Region::Kv, Region::Log].map(|region| !names(region) || self.is_empty(region));
        let is_formatted = is_empty == [true; 3];
        assert!(is_formatted || !outcome.unwrap(), "a format has left data");
        if is_formatted {
            if names(Region::Files) && self.has_files() {
                self.tree = [(String::new(), Node::default())].into();
            }
            self.rings.format(names(Region::Kv), names(Region::Log));
            if region.is_none() && outcome == Ok(true) {
                self.check_no_copy_is_left();
            }
        }
    }

    fn has_job(&mut self) -> bool {
        call!(self.stack, it => it.flash().job()).unwrap()[0] != 0
    }

    fn is_empty(&mut self, region: Region) -> bool {
        match region {
            Region::Files => {
                let (mut entries, buffer) = (0, &mut [0; 1024]);
                call!(self.stack, it => it.files().list("", |_| entries += 1)).unwrap();
                entries == 0
                    && call!(self.stack, it => it.files().attribute("", ATTRIBUTE, buffer)) == Ok(None)
            }
            Region::Kv => call!(self.stack, it => it.kv().count()) == Ok(0),
            _ => call!(self.stack, it => it.log().next_sequence()) == Ok(0),
        }
    }

    pub(super) fn purge_to_the_end(&mut self) {
        self.purge(u32::MAX);
    }

    /// Does at `most` so many steps.
    fn purge(&mut self, most: u32) {
        let mut is_done = false;
        if self.rng.bool() {
            self.handles.clear();
        }
        let outcome = self.attempt(&[], |life| {
            for step in 0..most {
                assert!(step < 100_000, "a purge finds no end");
                is_done = !call!(life.stack, it => it.purge())?;
                if is_done {
                    break;
                }
            }
            Ok(())
        });
        if outcome.unwrap() && is_done && self.handles.is_empty() {
            self.check_no_copy_is_left();
        }
    }

    /// Remembers some bytes of all that is stored now.
    pub(super) fn take_samples(&mut self) {
        let samples = self.live_data().flat_map(|bytes| {
            let last = bytes.len().saturating_sub(size_of::<Sample>());
            [0, last / 2, last].map(|at| bytes[at..].first_chunk().copied())
        });
        let is_varied = |sample: &Sample| (1..sample.len()).all(|at| !sample[..at].contains(&sample[at]));
        let samples: Vec<_> = samples.flatten().filter(is_varied).collect();
        self.samples.extend(samples);
    }

    fn live_data(&self) -> impl Iterator<Item = &[u8]> {
        let contents = self.tree.values().filter_map(|node| node.content.as_deref());
        // After an interrupted call, the model does not know the attribute of the root.
        let attributes = self.tree.values().skip(1).filter_map(|node| node.attribute.as_ref());
        contents.chain(attributes).chain(self.rings.live_data()).map(Vec::as_slice)
    }

    /// Searches the raw chip for the samples of what is no longer stored.
    fn check_no_copy_is_left(&mut self) {
        let mut stale = Search::new(std::mem::take(&mut self.samples));
        for bytes in self.live_data() {
            stale.take_found(bytes);
        }
        let (size, blocks) = (self.setup.habits.block_size, self.blocks());
        for block in blocks {
            let mut bytes = vec![0; size];
            self.sim.peek(block.block.0 as usize * size, &mut bytes);
            assert!(!stale.take_found(&bytes), "{block:?} holds bytes that were removed");
        }
        self.tally.purged_samples += stale.samples.len() as u64;
    }

    fn resize(&mut self) {
        let (old, total) = ((self.setup.kv_blocks, self.setup.log_blocks), self.regions[2].end as u16);
        let kv = self.rng.u16(2..6);
        // Half of the resizes leave the files hardly more than they need.
        let log = match (total - kv).saturating_sub(self.owners.len().max(2) as u16 + self.rng.u16(..3)) {
            most @ 3..30 if self.rng.bool() => most,
            _ => self.rng.u16(3..10),
        };
        let end = call!(self.stack, it => it.log().newest(0)).unwrap().sequence();
        self.set_sizes((kv, log));
        loop {
            match self.attempt_job(|life| call!(life.stack, it => it.resize())) {
                Ok(true) => break,
                Ok(false) => self.check_half_resized(old),
                Err(error) => {
                    let files = usize::from(total - kv - log);
                    // A damaged pointer can make a file seem to need other blocks.
                    let is_damaged = self.has_damage() && files < self.regions[0].len();
                    let may_be_full = files < self.owners.len() || !self.rings.surely_fit(old, (kv, log));
                    assert!(
                        error == Error::Full && may_be_full || is_damaged,
                        "{error:?} from {old:?} to {kv}, {log}"
                    );
                    self.tally.refused_resizes += 1;
                    self.set_sizes(old);
                    break;
                }
            }
        }
        self.regions = regions(&self.setup, total.into());
        self.rings.set_kv_blocks(self.setup.kv_blocks);
        call!(self.stack, it => it.mount()).unwrap();
        // Opening the log can skip numbers after an earlier cut.
        assert!(call!(self.stack, it => it.log().next_sequence()).unwrap() >= end);
    }

    fn set_sizes(&mut self, sizes: (u16, u16)) {
        (self.setup.kv_blocks, self.setup.log_blocks) = sizes;
        self.handles.clear();
        plain_call!(self.stack, it => it.set_layout(self.setup.layout()));
    }

    /// With the old layout or the new one, a boot must read everything or be refused.
    fn check_half_resized(&mut self, old: (u16, u16)) {
        for sizes in [old, (self.setup.kv_blocks, self.setup.log_blocks)] {
            let (sim, setup) = (
                self.sim.fork(),
                super::Setup { kv_blocks: sizes.0, log_blocks: sizes.1, ..self.setup.clone() },
            );
            sim.power_on();
            let mut stack = super::boot(&sim, &setup, &self.faults);
            match call!(stack, it => it.mount()) {
                Err(Error::LayoutMismatch | Error::ResizeUnfinished) => {}
                mounted => {
                    mounted.and_then(|()| self.rings.check_by_calls(&mut stack)).unwrap();
                    files::check_by_calls(&mut stack, &self.tree).unwrap();
                }
            }
        }
    }

    /// It is repeated until it succeeds. Each try may remove some of the tree, and nothing else.
    fn remove_tree(&mut self) {
        let folders: Vec<_> = self.tree.iter().filter(|(_, node)| node.content.is_none()).skip(1).collect();
        let Some(folder) = self.rng.choice(folders).map(|(path, _)| path.clone()) else { return };
        let is_doomed = |path: &str| path == folder || is_inside(path, &folder);
        for path in self.tree.clone().keys().filter(|path| is_doomed(path)) {
            self.disturb_handles(path);
        }
        while !self.attempt(&[], |life| call!(life.stack, it => it.files().remove_dir_all(&folder))).unwrap()
        {
            let found = self.read_cells();
            self.tree.retain(|path, _| !is_doomed(path) || found.contains_key(path));
            self.check_files();
        }
        self.tree.retain(|path, _| !is_doomed(path));
    }

    fn erase_ahead(&mut self) {
        let (blocks, free) = (self.rng.usize(..8), self.free_blocks());
        let bytes = (blocks * self.setup.habits.block_size) as u32;
        if self.has_files()
            && let Err(error) =
                self.attempt(&[], |life| call!(life.stack, it => it.files().erase_ahead(bytes)))
        {
            assert!(error == Error::Full && (free <= blocks || self.has_damage()), "{error:?}");
        }
    }
}

/// Finds samples in bytes. Hashing each window of a chip would take most of a life's time.
struct Search {
    samples: HashSet<Sample>,
    /// Whether some sample starts with these two bytes.
    starts: Vec<[bool; 256]>,
}

impl Search {
    fn new(samples: HashSet<Sample>) -> Self {
        let mut starts = vec![[false; 256]; 256];
        samples.iter().for_each(|sample| starts[usize::from(sample[0])][usize::from(sample[1])] = true);
        Self { samples, starts }
    }

    /// Takes the samples that lie in `bytes` out of the search, and says whether there was one.
    fn take_found(&mut self, bytes: &[u8]) -> bool {
        let windows = bytes.windows(size_of::<Sample>());
        let likely = windows.filter(|window| self.starts[usize::from(window[0])][usize::from(window[1])]);
        likely.filter(|window| self.samples.remove(*window)).count() > 0
    }
}
