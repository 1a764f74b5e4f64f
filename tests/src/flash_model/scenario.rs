//! A power cut at every erase and program of a scenario in which the layer does all its jobs.

use dataflash_core::{BlockHealth, Config, Error};
use dataflash_sim::{BusError, Cut, Model, Sim, Tear};

use crate::flash_model::{Call, FlashModel};
use crate::{mounted, noise, physical};

/// Two sectors and the lowest limit, so that everything happens often.
pub const SMALL: Config = Config::new().sectors(14..16).rewrite_limit(4096);
const HOT: u32 = 5;
const FAILING: u32 = 9;

/// A chip, its contents, and the calls to make on it.
pub struct Scenario {
    /// The chip before the calls.
    pub sim: Sim<'static>,
    /// Its contents.
    pub model: FlashModel,
    /// The calls.
    pub calls: Vec<Call>,
}

impl Scenario {
    /// Ages a chip until a few calls include a refresh, a levelling move, a retirement and a wrap
    /// of the journal.
    pub fn eventful(part: Model) -> Self {
        let sim = Sim::new(dataflash_sim::Config::new(part).rewrite_limit(4096));
        let mut model = FlashModel::preload(&sim, SMALL);
        let mut calls = vec![model.erase(FAILING), model.write(FAILING, 0, 3, 1), Call::Maintain];
        for round in 0..3 {
            calls.extend([model.erase(HOT), model.write(HOT, 0, 2, round)]);
        }
        calls.push(model.write(HOT + 1, 3, 1, 9));
        if crate::part(part).has_byte_writes() {
            calls.extend(
                [0, 20].map(|at| Call::WriteBytes(HOT * model.block + 2 * model.page + at, noise(2, 20))),
            );
        }

        let mut flash = mounted(&sim, SMALL);
        // Levelling then comes as late as it does among the calls.
        flash.maintain().unwrap();
        for round in 0..20_000 {
            model.run(&mut flash, &model.erase(HOT)).unwrap();
            model.run(&mut flash, &model.write(HOT, 0, 1, round)).unwrap();
            if flash.health().unwrap().max_wear >= 250 {
                let scenario = Self { sim: sim.fork(), model: model.clone(), calls: calls.clone() };
                scenario
                    .sim
                    .fail_programs(physical(&mut flash, FAILING * model.block) as u32 / model.page + 1);
                if scenario.has_every_event() {
                    return scenario;
                }
            }
        }
        panic!("no stretch of the workload has every event");
    }

    fn has_every_event(&self) -> bool {
        let (sim, mut model) = (self.sim.fork(), self.model.clone());
        let mut flash = mounted(&sim, SMALL);
        let before = (flash.health().unwrap(), flash.blocks().unwrap().collect::<Vec<BlockHealth>>());
        self.calls.iter().for_each(|call| model.run(&mut flash, call).unwrap());
        let after = (flash.health().unwrap(), flash.blocks().unwrap().collect::<Vec<BlockHealth>>());
        let moved = |block: u32| before.1[block as usize].block != after.1[block as usize].block;
        let old = |block: u32| before.1[block as usize].age > 1500;
        let refreshed = (FAILING + 1..model.blocks()).any(|block| moved(block) && old(block));
        let levelled =
            moved(HOT) && !old(HOT) && before.1[HOT as usize].wear > after.1[HOT as usize].wear + 100;
        refreshed && levelled && after.0.retired_blocks == 1 && after.0.journal_wear > before.0.journal_wear
    }

    /// Cuts at every operation with every tear. After each, it cuts again at every `stride`th of
    /// the first 40 operations of the recovery. Returns the number of first and second cuts.
    pub fn cut_everywhere(&self, stride: usize) -> (u64, u64) {
        let mut cuts = (0, 0);
        for tear in Tear::ALL {
            for first in 0.. {
                let (sim, mut model) = (self.sim.fork(), self.model.clone());
                let Some(resume) = run_until_cut(&sim, &mut model, &self.calls, first, tear) else { break };
                cuts.0 += 1;
                for second in (first % stride as u64..40).step_by(stride) {
                    let (sim, mut model) = (sim.fork(), model.clone());
                    let tear = Tear::ALL[(cuts.1 / 2) as usize % Tear::ALL.len()];
                    let rest = &self.calls[resume..];
                    let Some(again) = run_until_cut(&sim, &mut model, rest, second, tear) else { break };
                    cuts.1 += 1;
                    finish(&sim, &mut model, &rest[again..=again]);
                }
                finish(&sim, &mut model, &self.calls[resume..]);
            }
        }
        cuts
    }
}

/// Boots and makes the calls until the cut. Checks what is left, and returns the call that was cut.
fn run_until_cut(
    sim: &Sim<'_>,
    model: &mut FlashModel,
    calls: &[Call],
    operation: u64,
    tear: Tear,
) -> Option<usize> {
    let mut flash = mounted(sim, SMALL);
    sim.cut_power(Cut::InOperation(operation), tear);
    let (cut, error) =
        calls.iter().enumerate().find_map(|(n, call)| Some((n, model.run(&mut flash, call).err()?)))?;
    assert_eq!(error, Error::Bus(BusError::PowerOff));
    sim.power_on();
    model.check_cold(sim, SMALL);
    Some(cut)
}

fn finish(sim: &Sim<'_>, model: &mut FlashModel, calls: &[Call]) {
    let mut flash = mounted(sim, SMALL);
    calls.iter().for_each(|call| model.run(&mut flash, call).unwrap());
    model.check_cold(sim, SMALL);
    sim.assert_clean();
}
