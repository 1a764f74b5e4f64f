//! Lives of a `DataFlash` on a poor board: every kind of fault, mixed, while cells fail.

use std::time::Duration;

use dataflash_core::geometry::Any;
use dataflash_core::{BlockRole, Config, DataFlash, Error};
use dataflash_sim::{Breach, Cut, Model, Restart, Sim, Tear};
use fastrand::Rng;

use crate::flash_model::{Call, FlashModel};
use crate::wear::{Workload, arm_random_cut};
use crate::{QuickBus, part, quick_flash};

/// One life.
#[derive(Clone, Copy, Debug)]
pub struct Life {
    /// The part.
    pub model: Model,
    /// Two sectors and a low limit, or else the whole chip.
    pub small: bool,
    /// The erases that a page survives.
    pub endurance: u32,
    /// It ends after so many faults, or when the chip is worn out.
    pub faults: u64,
    /// It decides all else.
    pub seed: u64,
}

/// How a life went.
#[derive(Clone, Copy, Debug, Default)]
pub struct Report {
    /// The faults that struck.
    pub faults: u64,
    /// The calls that gave an error.
    pub errors: u64,
    /// The chip wore out.
    pub worn_out: bool,
    /// The good blocks that were retired at the end, before a `refresh`.
    pub wrongly_retired: u32,
}

struct Board<'a> {
    sim: &'a Sim<'static>,
    config: Config,
    flash: Box<DataFlash<QuickBus<'a>, Any>>,
    contents: FlashModel,
    rng: Rng,
    bad_pages: Vec<u32>,
    report: Report,
}

impl Life {
    /// Panics if a completed write is lost, the volume does not mount, the rule is broken, or a good
    /// block stays retired.
    pub fn run(self) -> Report {
        let (part, limit) = (part(self.model), if self.small { 6_000 } else { 10_000 });
        let sim = Sim::new(
            dataflash_sim::Config::new(self.model)
                .rewrite_limit(limit)
                .endurance(self.endurance)
                .seed(self.seed),
        );
        let mut config = Config::new().part(part).rewrite_limit(limit);
        if self.small {
            config = config.sectors(2..4);
        }
        let (contents, flash) = (FlashModel::preload(&sim, config), Box::new(quick_flash(&sim, config)));
        let rng = Rng::with_seed(self.seed);
        let mut board =
            Board { sim: &sim, config, flash, contents, rng, bad_pages: vec![], report: Report::default() };
        let (blocks, ring) = if self.small {
            (2 * part.sector_pages()..4 * part.sector_pages(), 32)
        } else {
            (0..sim.pages(), 64)
        };
        while board.report.faults < self.faults && !board.report.worn_out {
            if board.bad_pages.len() < 3 && board.rng.u64(..self.faults) < 3 {
                let pages = if board.rng.bool() { blocks.clone() } else { blocks.end - ring..blocks.end };
                board.spoil(pages);
            }
            board.step();
        }
        board.finish(self)
    }
}

impl Board<'_> {
    fn spoil(&mut self, pages: std::ops::Range<u32>) {
        let page = self.rng.u32(pages);
        self.bad_pages.push(page);
        match self.rng.u8(..3) {
            0 => self.sim.fail_erases(page),
            1 => self.sim.fail_programs(page),
            _ => {
                // As it is now, so that it costs no stored data.
                let within = if self.rng.bool() { 16 } else { 256 };
                let (byte, bit, mut cell) = (self.rng.u32(..within), self.rng.u8(..8), [0]);
                self.sim.peek(page as usize * self.sim.page_size() + byte as usize, &mut cell);
                self.sim.stick_bit(page, byte, bit, cell[0] >> bit & 1 == 1);
            }
        }
    }

    fn arm(&mut self) {
        let (sim, rng) = (self.sim, &mut self.rng);
        let frames = [20, 150, 900][rng.usize(..3)];
        let (frame, tear) = (rng.u64(..frames), Tear::ALL[rng.usize(..4)]);
        match rng.u8(..16) {
            0..2 => arm_random_cut(sim, rng, 12),
            2..4 => sim.cut_power(Cut::After(Duration::from_micros(rng.u64(..120_000))), tear),
            4..6 => sim.restart(frame, Restart::Reset),
            6..9 => sim.restart(frame, Restart::Supply(tear)),
            9..12 => sim.misread_bit(frame, rng.u32(..)),
            12 => sim.weaken_programs(
                rng.u64(..6),
                if rng.u8(..32) == 0 { rng.u64(..400) } else { rng.u64(1..4) },
            ),
            13 => sim.drop_frame(frame),
            14 => sim.fail_frame(frame),
            _ if rng.u8(..8) == 0 => sim.hang(rng.u64(..4)),
            _ => {
                self.flash.sleep().unwrap();
                sim.power_cycle();
                self.report.faults += 1;
            }
        }
    }

    fn places(&mut self) -> Vec<u32> {
        let blocks = self.contents.blocks() as usize;
        self.flash.blocks().expect("the volume mounts").take(blocks).map(|health| health.block.0).collect()
    }

    fn step(&mut self) {
        let before = self.places();
        let call = Workload::Mixed.round(&self.contents, &mut self.flash, &mut self.rng).remove(0);
        let struck = self.sim.stats().passing_faults;
        // Some calls go well, or a move could never end.
        let faulty = self.rng.u8(..8) > 0;
        if faulty {
            self.arm();
            // A supply that dips is a low one too. On a D part, `write` takes faults one at a time.
            let one_at_a_time =
                matches!(call, Call::Write(..)) && !self.flash.chip().identify().unwrap().has_byte_writes();
            if self.rng.u8(..8) == 0 && !one_at_a_time {
                self.sim.weaken_programs(self.rng.u64(..3), self.rng.u64(1..6));
            }
        }
        let result = self.contents.run(&mut self.flash, &call);
        let cut = !self.sim.is_powered();
        self.sim.cancel_cut();
        self.sim.cancel_faults();
        self.report.faults += u64::from(cut || self.sim.stats().passing_faults > struck || result.is_err());
        self.report.errors += u64::from(result.is_err());
        match result {
            Err(Error::WornOut) => self.report.worn_out = true,
            // At the end of life, it is not always plain whether the supply or the chip is at fault.
            Err(Error::WriteFailed) if !faulty => self.report.worn_out = true,
            Err(error) => assert!(faulty, "{error} with no fault"),
            Ok(()) => {}
        }
        // Only its supply or its RESET pin frees a D part.
        if cut
            || result == Err(Error::Timeout) && self.rng.bool()
            || self.flash.mount().is_err()
            || self.rng.u8(..16) == 0
        {
            self.sim.power_on();
            *self.flash = quick_flash(self.sim, self.config);
        }

        // Other breaches come with the faults. The rule is only owed to pages that can hold data.
        for breach in self.sim.breaches() {
            if let Breach::RewriteLimit { page, .. } = breach {
                assert!(self.report.worn_out || self.is_beside_a_bad_page(page), "{breach}");
            }
        }
        self.sim.clear_breaches();

        let size = self.contents.block;
        // A blank page that fails its erase is only put right if the call ends.
        if let (Call::WriteBytes(at, _), Err(_)) = (&call, result)
            && self.bad_pages.iter().any(|page| page / 8 == before[(at / size) as usize])
            && self.contents.run(&mut self.flash, &self.contents.erase(at / size)).is_err()
        {
            self.report.worn_out = true;
        }
        let named = match call {
            Call::Erase(range) => range.start / size,
            Call::Write(at, _) | Call::WriteBytes(at, _) | Call::Replace(at, _) => at / size,
            Call::Maintain => 0,
        };
        let everything = self.rng.u32(..8 * self.contents.blocks()) == 0;
        for (block, (old, new)) in (0u32..).zip(before.into_iter().zip(self.places())) {
            if everything || old != new || block.wrapping_sub(named) < 2 {
                self.contents.check_block(&mut self.flash, block);
            }
        }
    }

    fn finish(mut self, life: Life) -> Report {
        self.sim.power_on();
        self.contents.check_cold(self.sim, self.config);
        assert!(!self.report.worn_out || self.sim.max_wear() > life.endurance, "{life:?} ended early");
        if !self.report.worn_out && self.sim.max_wear() + 8 < life.endurance {
            *self.flash = quick_flash(self.sim, self.config);
            self.report.wrongly_retired = self.good_but_retired();
            self.flash.refresh().unwrap();
            assert_eq!(self.good_but_retired(), 0, "{life:?}");
            self.contents.check_cold(self.sim, self.config);
        }
        self.report
    }

    fn good_but_retired(&mut self) -> u32 {
        let retired = self.flash.blocks().unwrap().filter(|health| health.role == BlockRole::Retired);
        retired.filter(|health| !self.bad_pages.iter().any(|page| page / 8 == health.block.0)).count() as u32
    }

    /// Whether it is in a block that is no longer used, as one of its pages is bad.
    fn is_beside_a_bad_page(&mut self, page: u32) -> bool {
        let holds_data = self.places().contains(&(page / 8));
        !holds_data && self.bad_pages.iter().any(|bad| bad / 8 == page / 8)
    }
}
