//! The model of a whole `Storage`: plain maps and a queue that say what the files, the store and the log
//! must hold. A [`Life`] makes random calls with faults. After every call, all that it did not name must
//! be as it was.

mod cells;
mod files;
mod handles;
mod lifecycle;
mod rings;
mod setup;

pub use files::Habits;
pub use lifecycle::RareCall;
pub use setup::Setup;

use std::collections::{BTreeMap, HashSet};
use std::ops::Range;
use std::time::Duration;

use dataflash_core::geometry::Any;
use dataflash_core::{BlockHealth, DataFlash};
use dataflash_sim::{Sim, Tear};
use dataflash_storage::{Error, Region, Storage, asynch};
use fastrand::Rng;

use self::files::{FileCall, Tree};
use self::handles::Held;
use self::lifecycle::Sample;
use self::rings::{RingCall, Rings};
use crate::either::{Either, drive};
use crate::faults::{Fault, Plan, Scheduler, Witness};
use crate::{FlashError, QuickBus, StoreError, call, part, quick_bus};

type Stack<'a> = Either<Storage<QuickBus<'a>, Any>, asynch::Storage<QuickBus<'a>, Any>>;

/// What lives have been through.
#[derive(Clone, Debug, Default)]
#[allow(missing_docs)]
pub struct Tally {
    pub calls: u64,
    pub refused_as_full: u64,
    pub faults: BTreeMap<Fault, u64>,
    pub decayed_bits: u64,
    pub low_supply_boots: u64,
    pub handle_commits: u64,
    pub maintenance_steps: u64,
    pub rare_calls: BTreeMap<RareCall, u64>,
    pub refused_resizes: u64,
    /// The byte strings that were looked for in vain after a purge or a format.
    pub purged_samples: u64,
    /// The highest age of a page, as a percentage of the limit.
    pub peak_age_percent: u32,
    /// The most pairs that a folder had.
    pub most_pairs: usize,
    /// The slowest call that wrote under a page of a file, with no fault and no gaps.
    pub slowest: Duration,
}

impl Tally {
    /// The faults of all kinds.
    pub fn all_faults(&self) -> u64 {
        self.faults.values().sum::<u64>() + self.decayed_bits + self.low_supply_boots
    }

    /// Adds another life's.
    pub fn add(&mut self, other: Self) {
        self.calls += other.calls;
        self.refused_as_full += other.refused_as_full;
        other.faults.into_iter().for_each(|(fault, count)| *self.faults.entry(fault).or_default() += count);
        self.decayed_bits += other.decayed_bits;
        self.low_supply_boots += other.low_supply_boots;
        self.handle_commits += other.handle_commits;
        self.maintenance_steps += other.maintenance_steps;
        other
            .rare_calls
            .into_iter()
            .for_each(|(call, count)| *self.rare_calls.entry(call).or_default() += count);
        self.refused_resizes += other.refused_resizes;
        self.purged_samples += other.purged_samples;
        self.peak_age_percent = self.peak_age_percent.max(other.peak_age_percent);
        self.most_pairs = self.most_pairs.max(other.most_pairs);
        self.slowest = self.slowest.max(other.slowest);
    }
}

/// A storage on a chip, and what it must hold.
pub struct Life<'a> {
    sim: &'a Sim<'static>,
    setup: Setup,
    stack: Stack<'a>,
    faults: Scheduler<'a>,
    /// The logical blocks of the files, the store and the log.
    regions: [Range<u32>; 3],
    rng: Rng,
    tree: Tree,
    /// The path that each block of the files belongs to.
    owners: BTreeMap<u32, String>,
    handles: Vec<Held>,
    boots: u64,
    rings: Rings,
    /// The cells of the store and the log at their last check.
    ring_cells: [Vec<u8>; 2],
    /// A call was interrupted, and no later one has written. So a page may be torn.
    may_be_torn: bool,
    /// A format or a resize is being made, so a boot does not mount.
    is_in_job: bool,
    /// Bytes of what has been stored since the last purge.
    samples: HashSet<Sample>,
    tally: Tally,
}

/// Puts a new chip on a board that the seed draws, and makes so many calls.
pub fn live(setup: Setup, calls: u64) -> Tally {
    let (sim, has_gaps) = setup.chip_on_a_board();
    let tally = Life::new(&sim, setup).run(calls);
    Tally { slowest: if has_gaps { Duration::ZERO } else { tally.slowest }, ..tally }
}

impl<'a> Life<'a> {
    /// Starts from whatever the chip holds.
    pub fn new(sim: &'a Sim<'static>, setup: Setup) -> Self {
        let mut life = Self::unmounted(sim, setup);
        call!(life.stack, it => it.mount()).unwrap();
        if life.has_files() {
            // An async mount leaves blank files unformatted.
            call!(life.stack, it => it.files().rolled_back()).unwrap();
        }
        life.rings = Rings::read(&mut life.stack, &life.setup);
        life.adopt_files();
        life
    }

    fn unmounted(sim: &'a Sim<'static>, mut setup: Setup) -> Self {
        setup.habits.block_size = 8 * sim.page_size();
        let total = crate::mounted(&sim.fork(), setup.config()).capacity() / setup.habits.block_size;
        let faults = Scheduler::new(sim, &setup.faults, setup.fault_percent, setup.seed);
        Self {
            sim,
            stack: boot(sim, &setup, &faults),
            faults,
            regions: regions(&setup, total as u32),
            rng: Rng::with_seed(setup.seed),
            tree: Tree::new(),
            owners: BTreeMap::new(),
            handles: vec![],
            boots: 0,
            rings: Rings::default(),
            ring_cells: Default::default(),
            may_be_torn: true,
            is_in_job: false,
            samples: HashSet::new(),
            tally: Tally::default(),
            setup,
        }
    }

    /// Makes so many calls, and reads everything after a last boot.
    pub fn run(mut self, calls: u64) -> Tally {
        for number in 0..calls {
            let _witness = Witness(("life", self.setup.seed, "call", number, self.setup.model));
            self.step();
        }
        self.reboot();
        self.read_everything().unwrap();
        let limit = call!(self.stack, it => it.flash().health()).unwrap().rewrite_limit;
        Tally {
            faults: self.faults.struck,
            peak_age_percent: self.sim.peak_age() * 100 / limit,
            ..self.tally
        }
    }

    /// Makes pairs of calls, so that the second meets a storage that is warm. Each pair is also made on copies
    /// of the chip, with `fault` in each place in turn, and followed by two more calls. Returns the strikes.
    pub fn sweep(mut self, pairs: u64, fault: Fault, tears: &[Tear]) -> u64 {
        let mut strikes = 0;
        for pair in 0..pairs {
            self.reboot();
            for &tear in tears {
                for plan in (0..).map(|at| Plan { fault, at, tear }) {
                    let (sim, _witness) = (self.sim.fork(), Witness((self.setup.model, "pair", pair, plan)));
                    let mut copy = self.copy_on(&sim, plan);
                    (0..2).for_each(|_| copy.step());
                    if copy.faults.plan.is_some() {
                        break;
                    }
                    copy.run(2);
                    strikes += 1;
                }
            }
            (0..2).for_each(|_| self.step());
        }
        strikes
    }

    /// Makes one rare call on copies of the chip, with a power cut in each of its operations in turn. Each operation
    /// gets so many of the four `tears`. Returns the cuts.
    pub fn cut_everywhere(mut self, call: RareCall, tears: usize) -> u64 {
        self.take_samples();
        for cuts in 0.. {
            let (at, tear) = (cuts / tears as u64, Tear::ALL[cuts as usize % Tear::ALL.len()]);
            let plan = Plan { fault: Fault::CutInOperation, at, tear };
            let (sim, _witness) = (self.sim.fork(), Witness((self.setup.model, call, plan)));
            let mut copy = self.copy_on(&sim, plan);
            copy.make_rare_call(call);
            if copy.faults.plan.is_some() {
                return cuts;
            }
            // Whatever the cut has left must be found by a later purge.
            copy.purge_to_the_end();
            copy.run(1);
        }
        unreachable!()
    }

    /// The same life on a copy of the chip, just after a boot, with one fault planned.
    fn copy_on<'b>(&self, sim: &'b Sim<'static>, plan: Plan) -> Life<'b> {
        let mut copy = Life::unmounted(sim, self.setup.clone());
        (copy.tree, copy.owners, copy.rings) = (self.tree.clone(), self.owners.clone(), self.rings.clone());
        (copy.rng, copy.samples, copy.faults.plan) = (self.rng.clone(), self.samples.clone(), Some(plan));
        copy
    }

    /// Makes so many calls.
    pub fn after(mut self, calls: u64) -> Self {
        (0..calls).for_each(|_| self.step());
        self
    }

    fn step(&mut self) {
        match self.rng.u16(..400) {
            _ if !self.setup.is_eventful => {}
            0..8 => self.reboot(),
            8..10 => self.decay(),
            10..22 => {
                call!(self.stack, it => it.flash().sleep()).unwrap();
                self.sim.power_on_slowly(Duration::from_micros(self.rng.u64(..3_000)));
            }
            22..30 => {
                // What is misread must give an error, and never other contents.
                self.attempt(&[], Self::read_everything).unwrap();
            }
            _ => {}
        }
        self.tally.calls += 1;
        if self.tally.calls.is_multiple_of(4) {
            self.take_samples();
        }
        match self.setup.regions[self.rng.usize(..self.setup.regions.len())] {
            _ if self.setup.rare_odds > 0 && self.rng.u16(..400) < self.setup.rare_odds => {
                let call = self.setup.rare_calls[self.rng.usize(..self.setup.rare_calls.len())];
                self.make_rare_call(call);
            }
            Region::Files if self.setup.is_eventful && self.rng.u8(..4) == 0 => self.call_handles(),
            Region::Files => self.call_files(),
            region => self.call_ring(region),
        }
        if self.rng.u8(..4) < self.setup.idle_odds {
            self.maintain();
        }
        let blocks = self.blocks();
        self.faults.check_breaches(&blocks, |_| false);
    }

    fn trace(&self, event: std::fmt::Arguments<'_>) {
        if self.setup.is_traced {
            println!("{:.120}", event.to_string());
        }
    }

    /// Cycles the power, and boots.
    fn reboot(&mut self) {
        self.sim.power_on();
        if self.faults.kinds.contains(&Fault::WeakPrograms) && !self.is_in_job && self.rng.u8(..16) == 0 {
            self.boot_on_a_low_supply();
        }
        self.restart_firmware();
    }

    /// Boots with the chip as it is, perhaps with a fault in the mount.
    fn restart_firmware(&mut self) {
        self.handles.clear();
        self.boots += 1;
        self.trace(format_args!("Boot"));
        self.ring_cells = Default::default();
        self.stack = boot(self.sim, &self.setup, &self.faults);
        if self.is_in_job {
            return;
        }
        // What is misread now must not be believed by the calls that follow.
        if self.faults.plan.is_none() && self.rng.u8(..3) == 0 {
            self.attempt(&[], |life| call!(life.stack, it => it.mount())).unwrap();
        }
        call!(self.stack, it => it.mount()).unwrap();
    }

    /// All regions must open although no program works. Only the first such boot may try to mend a folder.
    fn boot_on_a_low_supply(&mut self) {
        self.sim.weaken_programs(0, u64::MAX);
        for may_write in [self.setup.regions.contains(&Region::Files), false] {
            let operations = self.sim.stats().operations;
            self.stack = boot(self.sim, &self.setup, &self.faults);
            call!(self.stack, it => it.mount()).unwrap();
            assert!(may_write || self.sim.stats().operations == operations, "a mount wrote");
        }
        self.sim.cancel_faults();
        self.sim.power_on();
        self.tally.low_supply_boots += 1;
    }

    /// Makes a call, perhaps with a fault, and then does what firmware would do about its error. The result
    /// is true if the call was acknowledged, and false if the fault interrupted it.
    fn attempt(
        &mut self,
        out_of_reach: &[Fault],
        call: impl FnOnce(&mut Self) -> Result<(), StoreError>,
    ) -> Result<bool, StoreError> {
        let operations = self.sim.stats().operations;
        self.faults.arm(out_of_reach);
        let result = call(self);
        let strike = self.faults.disarm();
        self.trace(format_args!(
            "  {result:?}, {strike:?}, {} writes",
            self.sim.stats().operations - operations
        ));
        self.may_be_torn = !strike.is_none() || self.may_be_torn && self.sim.stats().operations == operations;
        self.tally.refused_as_full += u64::from(result == Err(Error::Full));
        let error = if let Err(Error::Flash(error)) = result { Some(error) } else { None };
        assert!(error.is_none_or(|error| strike.explains(error)), "{error:?}, after {strike:?}");
        // Only its supply or its RESET pin frees a D part.
        let is_stuck = error == Some(FlashError::Timeout) && !part(self.setup.model).has_byte_writes();
        if !self.sim.is_powered() || is_stuck || error == Some(FlashError::WornOut) {
            self.reboot();
        } else if error.is_some() && self.rng.u8(..4) == 0 {
            self.restart_firmware();
        }
        if error.is_some() { Ok(false) } else { result.map(|()| true) }
    }

    /// Panics unless the public calls give what the model has, or an error.
    fn read_everything(&mut self) -> Result<(), StoreError> {
        self.rings.check_by_calls(&mut self.stack)?;
        if self.has_files() {
            files::check_by_calls(&mut self.stack, &self.tree)?;
        }
        Ok(())
    }

    fn blocks(&mut self) -> Vec<BlockHealth> {
        let blocks = match &mut self.stack {
            Either::Blocking(storage) => storage.flash().blocks().map(Iterator::collect),
            Either::Async(storage, patience) => {
                drive(storage.flash().blocks(), patience).map(Iterator::collect)
            }
        };
        blocks.unwrap()
    }

    /// The fewest blocks that can be free.
    fn free_blocks(&self) -> usize {
        self.regions[0].len().saturating_sub(self.owners.len().max(2) + self.held_blocks())
    }

    fn has_damage(&self) -> bool {
        self.tree.values().any(|node| node.damaged)
    }

    fn call_files(&mut self) {
        let (size, free) = (self.setup.habits.block_size, self.free_blocks());
        let (seed, tree) = (self.rng.u64(..), self.tree.clone());
        let call = FileCall::draw(&mut self.rng, self.setup.habits, &tree, free * size);
        self.trace(format_args!("{call:?}"));
        let new = call.apply(&tree, seed);
        call.targets().into_iter().for_each(|path| self.disturb_handles(path));
        let (start, was_calm) = (self.sim.now(), !self.may_be_torn);
        let out_of_reach = if call.reads_unverified() { &Fault::MISREADING[..] } else { &[] };
        let outcome = self.attempt(out_of_reach, |life| call.make(&mut life.stack, &tree, seed));
        if call.room(&tree) < size / 8 && was_calm && !self.may_be_torn {
            self.tally.slowest = self.tally.slowest.max(self.sim.now() - start);
        }

        // A file's blocks have pointers and a last one that is copied, and a damaged list can mark others.
        let needs = call.room(&tree) * 101 / 100 / size + 10;
        let may_be_full = free < needs || self.has_damage();
        let happened = match (outcome, &new) {
            (Ok(acknowledged), Some(_)) => acknowledged.then_some(true),
            (Err(Error::Full), Some(_)) if may_be_full && !matches!(call, FileCall::Remove(_)) => Some(false),
            (Ok(false) | Err(_), None) => Some(false),
            (outcome, _) => panic!("{outcome:?} from {call:?}, with {free} blocks free"),
        };
        self.expect_files(&format!("{call:?}"), new, happened);
        self.check_rings(None);
    }

    /// It must come to an end, and may cost nothing but the oldest block of a log that overwrites.
    fn maintain(&mut self) {
        let (operations, call) = (self.sim.stats().operations, RingCall::Maintain);
        self.rings.prepare(&mut self.stack, &call);
        self.attempt(&[], Self::maintain_to_the_end).unwrap();
        if self.sim.stats().operations > operations {
            self.check_rings(Some((&call, None)));
            self.check_files();
        }
    }

    fn maintain_to_the_end(&mut self) -> Result<(), StoreError> {
        for _ in 0..1_000 {
            if !call!(self.stack, it => it.maintain())? {
                return Ok(());
            }
            self.tally.maintenance_steps += 1;
        }
        panic!("maintain finds no end");
    }

    fn call_ring(&mut self, region: Region) {
        let call = self.rings.draw(region, &mut self.rng);
        self.trace(format_args!("{call:?}"));
        self.rings.prepare(&mut self.stack, &call);
        let happened = match self.attempt(&[], |life| call.make(&mut life.stack)) {
            Ok(acknowledged) => acknowledged.then_some(true),
            // A batch may have been cut short.
            Err(Error::Full) if self.rings.may_be_full(&call) => (region == Region::Kv).then_some(false),
            Err(error) => panic!("{error} from {call:?}"),
        };
        self.check_rings(Some((&call, happened)));
        self.check_files();
    }
}

/// The logical blocks of the files, the store and the log.
fn regions(setup: &Setup, total: u32) -> [Range<u32>; 3] {
    [Region::Files, Region::Kv, Region::Log].map(|region| setup.layout().blocks(region, total).unwrap())
}

fn boot<'a>(sim: &'a Sim<'static>, setup: &Setup, faults: &Scheduler<'_>) -> Stack<'a> {
    if setup.is_async {
        let flash = dataflash_core::asynch::DataFlash::with_config(quick_bus(sim), Any, setup.config());
        Either::Async(asynch::Storage::new(flash, setup.layout()).into(), faults.patience.clone())
    } else {
        let flash = DataFlash::with_config(quick_bus(sim), Any, setup.config());
        Either::Blocking(Storage::new(flash, setup.layout()).into())
    }
}
