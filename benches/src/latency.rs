//! The mean and the worst time of each call, with and without `maintain`, across reboots.

use dataflash_core::geometry::At45db161;
use dataflash_sim::Sim;
use dataflash_storage::{Layout, Storage, WhenFull};
use dataflash_tests::{SimBus, noise};

use crate::records::VALUE;
use crate::{BLOCK, Setup, timed};

const BLOCKS: u16 = 16;
/// Enough for each block to be refreshed, at the part's own limit.
const ROUNDS: usize = 60_000;
/// A boot has up to so many rounds.
const LONGEST_BOOT: usize = 2_000;
/// A file is written, and the log is discarded, in one round of so many.
const SELDOM: usize = 25;

/// The names of the calls, in the order of [`measure`]'s results.
const CALLS: [&str; 7] =
    ["Set", "Remove", "Append", "Discard", "Rewrite a 600-byte file", "Mount", "A step of `maintain`"];

/// The times of one kind of call.
#[derive(Clone, Copy, Debug, Default)]
pub struct Times {
    /// The longest.
    pub worst: f64,
    total: f64,
    count: u32,
}

impl Times {
    /// The mean.
    pub fn mean(self) -> f64 {
        self.total / f64::from(self.count.max(1))
    }

    fn add(&mut self, time: f64) {
        *self = Self { worst: self.worst.max(time), total: self.total + time, count: self.count + 1 };
    }
}

type Stack<'a> = Storage<SimBus<'a>, At45db161, 1_300>;

fn open<'a>(setup: Setup, sim: &'a Sim<'_>) -> Box<Stack<'a>> {
    Box::new(Storage::new(
        setup.flash(sim),
        Layout::new().kv_blocks(BLOCKS).log_blocks(BLOCKS, WhenFull::Overwrite),
    ))
}

/// Runs `maintain` until it is idle, and notes the time of each step.
pub fn until_idle<B: dataflash_core::Bus, const KEYS: usize, const CACHE: usize>(
    sim: &Sim<'_>,
    storage: &mut Storage<B, At45db161, KEYS, CACHE>,
    steps: &mut Times,
) {
    let mut more = true;
    while more {
        let time = timed(sim, || more = storage.maintain().unwrap());
        if more {
            steps.add(time);
        }
    }
}

/// All calls on one part: without `maintain` and with it, at 50% and then at 90% full.
pub struct Table(Setup, [[Times; 7]; 4]);

impl Table {
    /// The head of the table that [`rows`](Self::rows) fill.
    pub const HEAD: &str = "| Part | Call, in ms: mean, worst | 50% full | with `maintain` | 90% full | with `maintain` |\n\
                            |---|---|--:|--:|--:|--:|";

    /// Runs the four lives.
    pub fn measure(setup: Setup) -> Self {
        Self(
            setup,
            [(50, false), (50, true), (90, false), (90, true)]
                .map(|(full, maintains)| measure(setup, full, maintains)),
        )
    }

    /// The lives with `maintain`.
    pub fn maintained(&self) -> [[Times; 7]; 2] {
        [self.1[1], self.1[3]]
    }

    /// A set at 90% full, without `maintain`.
    pub fn set_when_nearly_full(&self) -> Times {
        self.1[2][0]
    }

    /// A line of Markdown for each call.
    pub fn rows(&self) -> impl Iterator<Item = String> {
        let cell = |times: Times| match times.mean() * 1e3 {
            0.0 => String::new(),
            mean => format!("{mean:.*}, {:.0}", if mean < 10.0 { 2 } else { 0 }, (times.worst * 1e3).ceil()),
        };
        let part = &self.0.model.name()[6..];
        CALLS.iter().enumerate().map(move |(call, name)| {
            format!("| {part} | {name} | {} |", self.1.map(|life| cell(life[call])).join(" | "))
        })
    }
}

/// With the store and the files so many `percent` full. Each round sets a key and appends a record.
fn measure(setup: Setup, percent: usize, maintains: bool) -> [Times; 7] {
    let (sim, mut rng, mut times) = (setup.sim(), fastrand::Rng::with_seed(1), [Times::default(); 7]);
    let keys = (usize::from(BLOCKS) - 1) * (BLOCK - 34) * percent / 100 / (VALUE + 17);
    let key = |number: usize| format!("key{number:05}");
    let mut storage = open(setup, &sim);
    let free = storage.files().free_space().unwrap() as usize;
    storage.files().replace("static", &noise(1, free * percent / 100)).unwrap();
    (0..keys).for_each(|number| storage.kv().set_raw(&key(number), &[0; VALUE]).unwrap());

    // A D part takes a page for each commit, and so needs fewer rounds.
    let (rounds, mut left_in_boot) = (if setup.is_e() { ROUNDS } else { ROUNDS / 10 }, 0);
    for round in 0..rounds {
        let mut call = |storage: &mut Stack<'_>, kind: usize, work: &mut dyn FnMut(&mut Stack<'_>)| {
            times[kind].add(timed(&sim, || work(storage)));
            if maintains {
                until_idle(&sim, storage, &mut times[6]);
            }
        };
        if left_in_boot == 0 {
            sim.power_cycle();
            // Half of the boots are very short.
            let most = if rng.bool() { 4 } else { LONGEST_BOOT };
            (storage, left_in_boot) = (open(setup, &sim), rng.usize(1..most));
            call(&mut storage, 5, &mut |storage| storage.mount().unwrap());
        }
        left_in_boot -= 1;
        let (key, value) = (key(rng.usize(..keys)), noise(rng.u64(..), VALUE));
        if round % SELDOM == 0 {
            call(&mut storage, 1, &mut |storage| assert!(storage.kv().remove(&key).unwrap()));
            call(&mut storage, 3, &mut |storage| storage.log().discard_before(round as u64 / 2).unwrap());
            call(&mut storage, 4, &mut |storage| {
                storage.files().replace("hot", &noise(round as u64, 600)).unwrap()
            });
        }
        call(&mut storage, 0, &mut |storage| storage.kv().set_raw(&key, &value).unwrap());
        call(&mut storage, 2, &mut |storage| storage.log().append_raw(&value).map(drop).unwrap());
    }
    sim.assert_clean();
    times
}
