//! The one scheduler of faults. It draws each passing fault in the design page's table, says which errors
//! that fault may cause, and checks the simulator's breaches afterwards.

use std::collections::BTreeMap;
use std::time::Duration;

use dataflash_core::{BlockHealth, BlockRole, Error};
use dataflash_sim::{Breach, BusError, Cut, Restart, Sim, Stats, Tear};
use fastrand::Rng;

use crate::FlashError;
use crate::either::Patience;

/// The longest gap between two frames.
pub const LONGEST_GAP: Duration = Duration::from_millis(100);

/// A fault that strikes once, during one call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[allow(missing_docs)]
pub enum Fault {
    CutInOperation,
    CutAtAnyTime,
    Reset,
    Dip,
    DipThatKeepsBuffers,
    WeakPrograms,
    Hang,
    MisreadBit,
    FlippedDataBit,
    FlippedReadOpcode,
    LostFrame,
    BouncingContact,
    OpenContact,
    BusError,
    DroppedFuture,
}

use Fault::*;

impl Fault {
    /// Every fault.
    pub const ALL: [Self; 15] = [
        CutInOperation,
        CutAtAnyTime,
        Reset,
        Dip,
        DipThatKeepsBuffers,
        WeakPrograms,
        Hang,
        MisreadBit,
        FlippedDataBit,
        FlippedReadOpcode,
        LostFrame,
        BouncingContact,
        OpenContact,
        Self::BusError,
        DroppedFuture,
    ];

    /// Those that make the bus give wrong bytes with no error.
    pub const MISREADING: [Self; 5] =
        [MisreadBit, FlippedReadOpcode, LostFrame, BouncingContact, OpenContact];

    /// Arms it for step `at`, in the unit that [`steps`](Self::steps) counts.
    fn arm(self, sim: &Sim<'_>, at: u64, tear: Tear, rng: &mut Rng, patience: &Patience) {
        match self {
            CutInOperation => sim.cut_power(Cut::InOperation(at), tear),
            CutAtAnyTime => sim.cut_power(Cut::AfterBytes(at), tear),
            Reset => sim.restart(at, Restart::Reset),
            Dip => sim.restart(at, Restart::Supply(tear)),
            DipThatKeepsBuffers => sim.restart(at, Restart::ShallowDip(tear)),
            WeakPrograms => {
                sim.weaken_programs(at, if rng.u8(..64) == 0 { rng.u64(1..400) } else { rng.u64(1..4) })
            }
            Hang => sim.hang(at),
            MisreadBit => sim.misread_bit(at, rng.u32(..)),
            FlippedDataBit => sim.flip_data_bit(at, rng.u32(..)),
            FlippedReadOpcode => sim.flip_read_opcode(at, rng.u32(..)),
            LostFrame => sim.drop_frame(at),
            BouncingContact => {
                // Every other frame is what a read and the status behind it make most dangerous.
                let pattern = [rng.u64(..), rng.u64(..) & rng.u64(..), 0x5555_5555_5555_5555][rng.usize(..3)];
                sim.drop_frames(at, pattern >> (2 * rng.u32(..31)) | 1);
                if rng.bool() {
                    sim.open_contact(at + rng.u64(..8), 1);
                }
            }
            OpenContact => sim.open_contact(at, 1 + (rng.u64(..256) >> rng.u32(..9))),
            Self::BusError => sim.fail_frame(at),
            DroppedFuture => patience.set(Some(at)),
        }
    }

    /// How many places to strike in there were between two totals.
    fn steps(self, from: &Stats, to: &Stats) -> u64 {
        match self {
            CutInOperation | Hang => to.operations - from.operations,
            WeakPrograms => to.programs - from.programs,
            CutAtAnyTime => to.bus_bytes - from.bus_bytes,
            // A frame yields twice, and a delay once.
            DroppedFuture => 3 * (to.frames - from.frames),
            _ => to.frames - from.frames,
        }
    }

    fn may_cause(self, error: FlashError) -> bool {
        let is_garbled = matches!(
            error,
            Error::NoChip
                | Error::UnknownChip { .. }
                | Error::WrongChip { .. }
                | Error::UnsupportedChip { .. }
        );
        match self {
            CutInOperation | CutAtAnyTime => error == Error::Bus(BusError::PowerOff),
            Self::BusError | DroppedFuture => error == Error::Bus(BusError::Injected),
            Hang => error == Error::Timeout,
            // A supply that is too low for long enough looks like the end of the chip's life.
            WeakPrograms => matches!(error, Error::WriteFailed | Error::WornOut),
            BouncingContact | OpenContact => {
                is_garbled || matches!(error, Error::WriteFailed | Error::Protected)
            }
            MisreadBit | FlippedReadOpcode => is_garbled,
            Reset | Dip | DipThatKeepsBuffers | FlippedDataBit | LostFrame => false,
        }
    }
}

/// The faults that were armed for a call, if one of them struck.
#[derive(Clone, Debug, Default)]
pub struct Strike {
    faults: Vec<Fault>,
    /// The chip restarted in the call before. If that was at its very end, this call's first write fails too.
    follows_a_restart: bool,
}

impl Strike {
    /// Whether the call ran without a fault.
    pub fn is_none(&self) -> bool {
        self.faults.is_empty()
    }

    /// Whether these faults can give this error.
    pub fn explains(&self, error: FlashError) -> bool {
        self.faults.iter().any(|fault| fault.may_cause(error))
            || self.follows_a_restart && !self.is_none() && error == Error::WriteFailed
    }
}

/// One fault at one place, for a sweep.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Plan {
    pub fault: Fault,
    pub at: u64,
    pub tear: Tear,
}

/// Arms faults for one call at a time.
pub struct Scheduler<'a> {
    sim: &'a Sim<'static>,
    rng: Rng,
    /// The faults to draw from, and the percentage of calls that get one.
    pub kinds: Vec<Fault>,
    percent: u8,
    /// It is followed instead, over as many calls as it takes, and is `None` again once it has struck.
    pub plan: Option<Plan>,
    /// For the async driver.
    pub patience: Patience,
    /// How often each fault has struck.
    pub struck: BTreeMap<Fault, u64>,
    armed: Vec<(Fault, u64)>,
    start: Stats,
    /// The totals before and after the latest calls, which say how far into a call a fault can lie.
    recent: Vec<[Stats; 2]>,
    /// The faults since the last check of the breaches.
    unchecked: Vec<Fault>,
    has_restarted: bool,
    /// The blocks whose erase a RESET aborted unseen, as they were blank, and their wear at that time.
    younger: BTreeMap<u32, u32>,
}

impl<'a> Scheduler<'a> {
    /// Gives `percent` of the calls one of these `kinds`.
    pub fn new(sim: &'a Sim<'static>, kinds: &[Fault], percent: u8, seed: u64) -> Self {
        Self {
            sim,
            rng: Rng::with_seed(seed),
            kinds: kinds.to_vec(),
            percent,
            plan: None,
            patience: Patience::default(),
            struck: BTreeMap::new(),
            armed: vec![],
            start: sim.stats(),
            recent: vec![],
            unchecked: vec![],
            has_restarted: false,
            younger: BTreeMap::new(),
        }
    }

    /// Perhaps arms a fault for the next call, but none that is `out_of_reach` for it.
    pub fn arm(&mut self, out_of_reach: &[Fault]) {
        self.start = self.sim.stats();
        if let Some(Plan { fault, at, tear }) = self.plan {
            if !out_of_reach.contains(&fault) {
                self.arm_one(fault, at, tear);
            }
        } else if self.rng.u8(..100) < self.percent && !self.kinds.is_empty() && !self.recent.is_empty() {
            let first = self.kinds[self.rng.usize(..self.kinds.len())];
            // A supply that dips or fails is a low one too.
            let is_low = matches!(first, CutInOperation | CutAtAnyTime | Dip | DipThatKeepsBuffers)
                && self.kinds.contains(&WeakPrograms)
                && self.rng.u8(..4) == 0;
            for fault in [first].into_iter().chain(is_low.then_some(WeakPrograms)) {
                let [from, to] = &self.recent[self.rng.usize(..self.recent.len())];
                let (at, tear) =
                    (self.rng.u64(..fault.steps(from, to).max(1)), Tear::ALL[self.rng.usize(..4)]);
                if !out_of_reach.contains(&fault) {
                    self.arm_one(fault, at, tear);
                }
            }
        }
    }

    fn arm_one(&mut self, fault: Fault, at: u64, tear: Tear) {
        fault.arm(self.sim, at, tear, &mut self.rng, &self.patience);
        self.armed.push((fault, at));
    }

    /// Ends a call, and says what struck.
    pub fn disarm(&mut self) -> Strike {
        let (from, to, patience) = (self.start, self.sim.stats(), self.patience.take());
        let has_struck = |&(fault, at): &(Fault, u64)| match fault {
            CutInOperation | CutAtAnyTime => !self.sim.is_powered(),
            DroppedFuture => patience.is_none(),
            MisreadBit | FlippedDataBit | FlippedReadOpcode => to.passing_faults > from.passing_faults,
            _ => fault.steps(&from, &to) > at,
        };
        let struck: Vec<_> = self.armed.drain(..).filter(has_struck).map(|(fault, _)| fault).collect();
        self.sim.cancel_cut();
        self.sim.cancel_faults();
        struck.iter().for_each(|&fault| *self.struck.entry(fault).or_default() += 1);
        // A dip at the very end of the call before makes the chip miss this call's first erase.
        self.unchecked.extend(struck.iter().chain(self.has_restarted.then_some(&Dip)));
        self.plan = self.plan.filter(|_| struck.is_empty()).map(|plan| Plan {
            at: patience.unwrap_or(plan.at.saturating_sub(plan.fault.steps(&from, &to))),
            ..plan
        });
        if to.frames > from.frames {
            self.recent.insert(0, [from, to]);
            self.recent.truncate(16);
        }
        let has_restarted = struck.iter().any(|fault| matches!(fault, Dip | DipThatKeepsBuffers));
        Strike {
            faults: struck,
            follows_a_restart: std::mem::replace(&mut self.has_restarted, has_restarted),
        }
    }

    /// Panics if the rule was broken, if the driver takes a block for younger than it is, or if the datasheet
    /// was breached in a way that no fault explains.
    ///
    /// `blocks` is what the driver reports. `is_bad` says whether a block has failing cells.
    pub fn check_breaches(&mut self, blocks: &[BlockHealth], is_bad: impl Fn(u32) -> bool) {
        let (sim, faults) = (self.sim, std::mem::take(&mut self.unchecked));
        for breach in sim.breaches() {
            let is_explained = match breach {
                Breach::RewriteLimit { page, .. } => {
                    self.younger.contains_key(&(page / 8)) || is_bad(page / 8)
                }
                // A RESET that aborts the erase of blank cells goes unseen, and they are programmed later.
                Breach::NotErased { .. } if self.struck.contains_key(&Reset) => true,
                // After an erase that the chip missed, a byte is programmed on purpose. The page is then erased
                // again, or its block becomes a spare, unless the call is interrupted first.
                Breach::NotErased { page, .. } => {
                    let is_spare = |it: &BlockHealth| it.block.0 == page / 8 && it.role == BlockRole::Spare;
                    !faults.is_empty()
                        && (!is_torn(sim, page) || blocks.iter().any(is_spare) || holds_one_byte(sim, page))
                        || is_bad(page / 8)
                }
                // One wrong bit turns the request for the ID into a write of the security register.
                Breach::WriteTooEarly { opcode } => opcode == 0x9B,
                _ => !faults.is_empty(),
            };
            assert!(is_explained, "{breach}, after {faults:?}");
        }
        sim.clear_breaches();

        // The tries of a record that all fail are only estimated, in the sector that holds the journal.
        let last = blocks.iter().map(|health| health.block.0).max().unwrap_or(0);
        for &BlockHealth { block, age, .. } in blocks.iter().filter(|health| !is_bad(health.block.0)) {
            let slack = match (last - block.0 < 128, self.struck.contains_key(&WeakPrograms)) {
                (false, _) => 0,
                (true, false) => 64,
                (true, true) => 256,
            };
            let real = sim.age(block.0 * 8);
            if real <= age.saturating_add(slack) {
                self.younger.retain(|&other, wear| other != block.0 || *wear == sim.wear(block.0 * 8));
            } else if faults.contains(&Reset) {
                self.younger.insert(block.0, sim.wear(block.0 * 8));
            } else {
                assert!(
                    self.younger.contains_key(&block.0),
                    "{block:?} has age {real}, not {age}, after {faults:?}"
                );
            }
        }
    }
}

/// Whether a page has torn cells, however they read. Only a program makes the simulator say so.
pub fn is_torn(sim: &Sim<'_>, page: u32) -> bool {
    use embedded_hal::spi::SpiDevice;
    let copy = sim.fork();
    copy.power_cycle();
    copy.advance(Duration::from_secs(1));
    copy.poke(page as usize * copy.page_size(), &vec![0xFF; copy.page_size()]);
    copy.clear_breaches();
    let [_, high, middle, low] = (page * copy.page_size().next_power_of_two() as u32).to_be_bytes();
    copy.spi().write(&[0x88, high, middle, low]).unwrap();
    copy.breach_count() > 0
}

/// Gives a chip the board that `rng` draws: how often other tasks take the bus, and what a dead line reads as.
/// Returns whether there are gaps.
pub fn draw_board(sim: &Sim<'_>, rng: &mut Rng) -> bool {
    let percent = [0, 2, 30, 100][rng.usize(..4)];
    sim.leave_gaps(percent, LONGEST_GAP);
    sim.float_line(if rng.u8(..3) == 0 { 0 } else { 0xFF });
    percent > 0
}

/// Some of the faults, or all. A life with few kinds meets their pairs more often.
pub fn draw_kinds(rng: &mut Rng, is_async: bool) -> Vec<Fault> {
    let percent = [100, 60, 25][rng.usize(..3)];
    let is_drawn = |&fault: &Fault| if fault == DroppedFuture { is_async } else { rng.u8(..100) < percent };
    Fault::ALL.into_iter().filter(is_drawn).collect()
}

/// Arms a cut within so many erases and programs, or about as many bus bytes as they take.
pub fn arm_random_cut(sim: &Sim<'_>, rng: &mut Rng, within: u64) {
    let (fault, at) = if rng.u8(..4) == 0 {
        (CutAtAnyTime, rng.u64(..within * 900))
    } else {
        (CutInOperation, rng.u64(..within))
    };
    fault.arm(sim, at, Tear::ALL[rng.usize(..4)], rng, &Patience::default());
}

fn holds_one_byte(sim: &Sim<'_>, page: u32) -> bool {
    let mut bytes = vec![0; sim.page_size()];
    sim.peek(page as usize * bytes.len(), &mut bytes);
    bytes.iter().filter(|&&byte| byte != 0xFF).eq([&0x5A])
}

/// Names the life and the call in which a model panics.
pub struct Witness<T: std::fmt::Debug>(pub T);

impl<T: std::fmt::Debug> Drop for Witness<T> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in {:?}", self.0);
        }
    }
}
