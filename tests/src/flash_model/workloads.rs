//! Workloads that try to make a page pass the rewrite limit, or wear out early.

use std::time::Duration;

use dataflash_core::geometry::Any;
use dataflash_core::{Bus, Config, DataFlash, Error};
use dataflash_sim::{BusError, Model, Sim};
use fastrand::Rng;

use crate::faults::arm_random_cut;
use crate::flash_model::{Call, FlashModel};
use crate::{chip, mounted, noise, part, payload, quick_flash};

/// A way to hammer the flash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workload {
    /// Erase one block and fill it, a page at a time.
    HotBlock,
    /// Erase one block.
    ErasesOnly,
    /// Fill one block with short byte writes.
    ByteWrites,
    /// Hammer whichever blocks lie in the journal's sector at the time.
    JournalSector,
    /// Any call, mostly on a few blocks.
    Mixed,
}

impl Workload {
    /// The calls of one round.
    pub fn round(self, model: &FlashModel, flash: &mut DataFlash<impl Bus, Any>, rng: &mut Rng) -> Vec<Call> {
        let seed = rng.u64(..);
        let bytes = |at: u32, len: u32| Call::WriteBytes(at, noise(seed ^ u64::from(at), len as usize));
        match self {
            Self::HotBlock => [model.erase(5)]
                .into_iter()
                .chain((0..8).map(|page| model.write(5, page, 1, seed + u64::from(page))))
                .collect(),
            Self::ErasesOnly => vec![model.erase(5)],
            Self::ByteWrites => [model.erase(5)]
                .into_iter()
                .chain((0..model.block / 16).map(|n| bytes(5 * model.block + n * 16, 16)))
                .collect(),
            Self::JournalSector => {
                let blocks = flash.blocks().unwrap().take(model.blocks() as usize);
                let (last, _) = (0..).zip(blocks).max_by_key(|(_, block)| block.block).unwrap();
                vec![model.erase(last), model.write(last, 0, 8, seed)]
            }
            Self::Mixed => vec![model.draw_call(flash.chip().identify().unwrap().has_byte_writes(), rng)],
        }
    }
}

impl FlashModel {
    /// Any call, mostly on a few blocks.
    pub fn draw_call(&self, has_byte_writes: bool, rng: &mut Rng) -> Call {
        let block = if rng.u8(..8) == 0 { rng.u32(..self.blocks() - 1) } else { rng.u32(..3) };
        let (start, within, seed) = (block * self.block, rng.u32(..self.block), rng.u64(..));
        let pages = payload(seed, (rng.u32(1..4) * self.page) as usize);
        match rng.u8(..20) {
            0..6 => self.erase(block),
            6..8 => Call::Maintain,
            8 => Call::Replace(start + within, payload(seed, rng.u32(..=self.block - within) as usize)),
            9..14 if has_byte_writes => Call::WriteBytes(start + within, payload(seed, rng.usize(1..700))),
            14..17 => Call::WriteAndReadBack(start + within / self.page * self.page, pages),
            _ => Call::Write(start + within / self.page * self.page, pages),
        }
    }
}

/// What happens to the power meanwhile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    /// It stays on.
    Steady,
    /// The device boots afresh before every call.
    ColdStarts,
    /// It is cut within so many operations of each boot, with any kind of tear.
    Cuts(u64),
}

/// Runs a workload among static data until the user has asked for so many operations, and checks
/// all data and the referee. Returns the number of cuts.
pub fn hammer(
    sim: &Sim<'_>,
    config: Config,
    workload: Workload,
    power: Power,
    operations: u64,
    seed: u64,
) -> u64 {
    let mut model = FlashModel::preload(sim, config);
    let mut rng = Rng::with_seed(seed);
    let mut flash = quick_flash(sim, config);
    let (mut done, mut cuts) = (0, 0);
    while done < operations {
        sim.cancel_cut();
        flash.mount().unwrap();
        let calls = workload.round(&model, &mut flash, &mut rng);
        if let Power::Cuts(within) = power {
            arm_random_cut(sim, &mut rng, within);
        }
        for call in calls {
            if power == Power::ColdStarts {
                sim.power_cycle();
                flash = quick_flash(sim, config);
            }
            match model.run(&mut flash, &call) {
                Ok(()) => done += if matches!(call, Call::Erase(_)) { 8 } else { 1 },
                Err(error) => {
                    assert_eq!(error, Error::Bus(BusError::PowerOff));
                    cuts += 1;
                    sim.power_on();
                    flash = quick_flash(sim, config);
                    if workload == Workload::Mixed || cuts % 64 == 0 {
                        model.check(&mut flash);
                    }
                }
            }
        }
    }
    sim.cancel_cut();
    model.check_cold(sim, config);
    sim.assert_clean();
    assert_eq!(flash.health().unwrap().retired_blocks, 0, "a healthy block was retired");
    cuts
}

/// Erases and writes one block among static ones until a page has been erased `endurance` times.
/// Returns the user's erases, as a share of blocks × endurance.
pub fn life(model: Model, endurance: u32) -> f64 {
    let sim = Sim::new(dataflash_sim::Config::new(model).endurance(endurance + 100));
    let config = Config::new().part(part(model));
    let mut contents = FlashModel::preload(&sim, config);
    let mut flash = quick_flash(&sim, config);
    let (erase, write) = (contents.erase(5), contents.write(5, 0, 1, 7));
    let mut erases = 0u64;
    // Looking costs a scan of the chip, and wear rises by at most one for each round.
    while let left @ 1.. = endurance.saturating_sub(sim.max_wear()) {
        for _ in 0..left.div_ceil(2) {
            contents.run(&mut flash, &erase).unwrap();
            contents.run(&mut flash, &write).unwrap();
            erases += 1;
        }
    }
    contents.check_cold(&sim, config);
    sim.assert_clean();
    erases as f64 / (f64::from(sim.pages() / 8) * f64::from(endurance))
}

/// Boots and makes one write each time (an erase first when the block is full), until a page has
/// been erased `endurance` times. A write of fewer than `page` bytes is a byte write. Returns the
/// number of boots.
pub fn cold_starts(model: Model, endurance: u32, len: u32) -> u64 {
    let sim = Sim::new(dataflash_sim::Config::new(model).endurance(endurance + 100));
    let config = Config::new().part(part(model));
    let mut contents = FlashModel::preload(&sim, config);
    let per_block = u64::from(contents.block / len);
    let mut boots = 0;
    while let left @ 1.. = endurance.saturating_sub(sim.max_wear()) {
        for _ in 0..left.div_ceil(2) {
            sim.power_cycle();
            let mut flash = quick_flash(&sim, config);
            if boots % per_block == 0 {
                contents.run(&mut flash, &contents.erase(5)).unwrap();
            }
            let (at, data) =
                (5 * contents.block + (boots % per_block) as u32 * len, noise(boots, len as usize));
            let call = if len < contents.page { Call::WriteBytes(at, data) } else { Call::Write(at, data) };
            contents.run(&mut flash, &call).unwrap();
            boots += 1;
        }
    }
    contents.check_cold(&sim, config);
    sim.assert_clean();
    boots
}

/// The price of the layer on one hot block.
pub struct Cost {
    /// Chip time beyond the same verified erases and writes on `Chip`, as a share of those.
    pub extra: f64,
    /// The slowest one-block erase or one-page write.
    pub slowest: Duration,
}

/// Erases one block and writes `pages` of it, one by one, for 20 times the limit in operations.
pub fn cost(model: Model, limit: u32, pages: u32) -> Cost {
    let sim = Sim::new(dataflash_sim::Config::new(model).rewrite_limit(limit));
    let config = Config::new().part(part(model)).rewrite_limit(limit);
    let mut contents = FlashModel::preload(&sim, config);
    let calls: Vec<_> =
        [contents.erase(5)].into_iter().chain((0..pages).map(|page| contents.write(5, page, 1, 7))).collect();

    let bare = chip(model);
    let mut plain = dataflash_core::Chip::new(crate::bus(&bare), dataflash_core::geometry::Any);
    let mut round = || {
        let start = bare.now();
        for call in &calls {
            match call {
                Call::Erase(range) => plain.erase(range.start, range.end).unwrap(),
                Call::Write(at, data) => plain.write(*at, data).unwrap(),
                _ => unreachable!(),
            }
        }
        bare.now() - start
    };
    round(); // The first one includes start-up.
    let baseline = round();

    let mut flash = mounted(&sim, config);
    let (start, rounds, mut slowest) = (sim.now(), 20 * limit / (8 + pages), Duration::ZERO);
    for call in calls.iter().cycle().take(rounds as usize * calls.len()) {
        let before = sim.now();
        contents.run(&mut flash, call).unwrap();
        slowest = slowest.max(sim.now() - before);
    }
    let extra = (sim.now() - start).as_secs_f64() / (baseline * rounds).as_secs_f64() - 1.0;
    sim.assert_clean();
    Cost { extra, slowest }
}
