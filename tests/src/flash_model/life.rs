//! Random lives of a `DataFlash`, blocking or async: every kind of fault, mixed, while cells fail.

use std::ops::Range;
use std::time::Duration;

use dataflash_core::geometry::Any;
use dataflash_core::{BlockHealth, BlockRole, Config, DataFlash, Error, asynch};
use dataflash_sim::{Model, Sim};
use fastrand::Rng;

use super::{Call, FlashModel};
use crate::either::{Either, drive};
use crate::faults::{Fault, Scheduler, Witness, draw_board, draw_kinds};
use crate::{FlashError, QuickBus, call, call_flash, part, quick_bus};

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

type Driver<'a> = Either<DataFlash<QuickBus<'a>, Any>, asynch::DataFlash<QuickBus<'a>, Any>>;

struct Board<'a> {
    life: Life,
    sim: &'a Sim<'static>,
    config: Config,
    flash: Driver<'a>,
    faults: Scheduler<'a>,
    contents: FlashModel,
    rng: Rng,
    bad_pages: Vec<u32>,
    report: Report,
}

impl Life {
    /// The life that `make soak` gives this seed. One in four runs until the chip is worn out.
    pub fn of(seed: u64) -> Self {
        let model =
            [Model::At45db161d, Model::At45db161e, Model::At45db041d, Model::At45db021e][seed as usize % 4];
        let (endurance, faults) =
            if (seed / 8).is_multiple_of(4) { (300, 200_000) } else { (100_000, 10_000) };
        Self { model, small: (seed / 4).is_multiple_of(2), endurance, faults, seed }
    }

    /// Panics if a completed write is lost, the volume does not mount, the rule is broken, or a good
    /// block stays retired.
    pub fn run(self) -> Report {
        let (part, limit) = (part(self.model), if self.small { 6_000 } else { 10_000 });
        let config = dataflash_sim::Config::new(self.model).rewrite_limit(limit);
        let sim = Sim::new(config.endurance(self.endurance).seed(self.seed));
        let config = Config::new().part(part).rewrite_limit(limit);
        let config = if self.small { config.sectors(2..4) } else { config };
        let (contents, mut rng) = (FlashModel::preload(&sim, config), Rng::with_seed(self.seed));
        draw_board(&sim, &mut rng);
        let is_async = rng.u8(..3) == 0;
        let kinds = [draw_kinds(&mut rng, is_async), vec![Fault::CutInOperation]].concat();
        // Some calls go well, or a move could never end.
        let faults = Scheduler::new(&sim, &kinds, 85, self.seed);
        let flash = boot(&sim, config, &faults, is_async);
        let report = Report::default();
        let mut board =
            Board { life: self, sim: &sim, config, flash, faults, contents, rng, bad_pages: vec![], report };
        let (blocks, ring) = if self.small {
            (2 * part.sector_pages()..4 * part.sector_pages(), 32)
        } else {
            (0..sim.pages(), 64)
        };
        for number in 0.. {
            let _witness = Witness((self, "call", number));
            if board.report.faults >= self.faults || board.report.worn_out {
                return board.finish();
            }
            if board.bad_pages.len() < 3 && board.rng.u64(..self.faults) < 3 {
                let pages = if board.rng.bool() { blocks.clone() } else { blocks.end - ring..blocks.end };
                board.spoil(pages);
            }
            board.step();
        }
        unreachable!()
    }
}

fn boot<'a>(sim: &'a Sim<'static>, config: Config, faults: &Scheduler<'_>, is_async: bool) -> Driver<'a> {
    if is_async {
        Either::Async(
            asynch::DataFlash::with_config(quick_bus(sim), Any, config).into(),
            faults.patience.clone(),
        )
    } else {
        Either::Blocking(DataFlash::with_config(quick_bus(sim), Any, config).into())
    }
}

impl Board<'_> {
    fn spoil(&mut self, pages: Range<u32>) {
        let page = self.rng.u32(pages);
        self.bad_pages.push(page);
        match self.rng.u8(..3) {
            0 => self.sim.fail_erases(page),
            1 => self.sim.fail_programs(page),
            _ => {
                // The bit sticks at the value that it has, so that no stored data is lost.
                let within = if self.rng.bool() { 16 } else { 256 };
                let (byte, bit, mut cell) = (self.rng.u32(..within), self.rng.u8(..8), [0]);
                self.sim.peek(page as usize * self.sim.page_size() + byte as usize, &mut cell);
                self.sim.stick_bit(page, byte, bit, cell[0] >> bit & 1 == 1);
            }
        }
    }

    fn reboot(&mut self) {
        self.flash = boot(self.sim, self.config, &self.faults, matches!(self.flash, Either::Async(..)));
    }

    fn blocks(&mut self) -> Vec<BlockHealth> {
        let blocks = match &mut self.flash {
            Either::Blocking(flash) => flash.blocks().map(Iterator::collect),
            Either::Async(flash, patience) => drive(flash.blocks(), patience).map(Iterator::collect),
        };
        blocks.expect("the volume mounts")
    }

    fn make(&mut self, call: &Call) -> Result<(), FlashError> {
        let result = match &mut self.flash {
            Either::Blocking(flash) => call_flash!(flash, call),
            Either::Async(flash, patience) => drive(async { call_flash!(flash, call, await) }, patience),
        };
        self.contents.note(call, result.is_ok());
        result
    }

    /// Makes a call with a fault, and then whatever firmware would do about its error.
    fn attempt(
        &mut self,
        out_of_reach: &[Fault],
        call: impl FnOnce(&mut Self) -> Result<(), FlashError>,
    ) -> bool {
        self.faults.arm(out_of_reach);
        let result = call(self);
        let strike = self.faults.disarm();
        self.report.faults += u64::from(!strike.is_none());
        self.report.errors += u64::from(result.is_err());
        match result {
            // At the end of life, it is not always plain whether the supply or the chip is at fault.
            Err(Error::WornOut | Error::WriteFailed) if self.sim.max_wear() > self.life.endurance => {
                self.report.worn_out = result == Err(Error::WornOut) || strike.is_none();
            }
            Err(error) => assert!(strike.explains(error), "{error}, after {strike:?}"),
            Ok(()) => {}
        }
        // Only its supply or its RESET pin frees a D part.
        let is_stuck = result == Err(Error::Timeout) && !part(self.life.model).has_byte_writes();
        if !self.sim.is_powered() || is_stuck || result == Err(Error::WornOut) || self.rng.u8(..32) == 0 {
            self.sim.power_on();
            self.reboot();
        } else if self.rng.u8(..if result.is_ok() { 32 } else { 4 }) == 0 {
            self.reboot();
        }
        result.is_ok()
    }

    fn step(&mut self) {
        let (before, has_byte_writes) = (self.blocks(), part(self.life.model).has_byte_writes());
        if self.rng.u8(..16) == 0 {
            call!(self.flash, it => it.sleep()).unwrap();
            self.sim.power_on_slowly(Duration::from_micros(self.rng.u64(..3_000)));
        }
        let (call, size) = (self.contents.draw_call(has_byte_writes, &mut self.rng), self.contents.block);
        let named = match call {
            Call::Erase(ref range) => range.start / size,
            Call::Write(at, _)
            | Call::WriteAndReadBack(at, _)
            | Call::WriteBytes(at, _)
            | Call::Replace(at, _) => at / size,
            Call::Maintain => 0,
        };
        let is_bad = self.has_bad_page(before[named as usize].block.0) || self.is_near_its_end();
        let out_of_reach = match call {
            // A compare only shows that the page is the buffer. A D part has no other sign of bad cells.
            Call::Write(..) if is_bad && !has_byte_writes => {
                vec![Fault::FlippedDataBit, Fault::Reset, Fault::BouncingContact]
            }
            Call::Write(..) => vec![Fault::FlippedDataBit],
            _ => vec![],
        };
        // A blank page that fails its erase is only put right if the call ends.
        if !self.attempt(&out_of_reach, |board| board.make(&call)) && matches!(call, Call::WriteBytes(..)) {
            for block in (named..named + 2).filter(|&block| is_bad || block > named) {
                if is_bad || self.has_bad_page(before[block as usize].block.0) {
                    self.report.worn_out |= self.make(&self.contents.erase(block)).is_err();
                }
            }
        }

        let (after, bad_pages, is_near_its_end) =
            (self.blocks(), self.bad_pages.clone(), self.is_near_its_end());
        // The rule is only owed to pages that can hold data.
        let holds_data =
            |block| after.iter().any(|it| it.block.0 == block && matches!(it.role, BlockRole::Data(_)));
        self.faults.check_breaches(&after, |block| {
            is_near_its_end || bad_pages.iter().any(|page| page / 8 == block) && !holds_data(block)
        });
        let everything = self.rng.u32(..8 * self.contents.blocks()) == 0;
        for (block, (old, new)) in (0..self.contents.blocks()).zip(before.iter().zip(&after)) {
            if everything || old.block != new.block || block.wrapping_sub(named) < 2 {
                self.check_block(block);
            }
        }
    }

    /// Now and then the read has a fault too, and must then be right or give an error.
    fn check_block(&mut self, block: u32) {
        let (offset, mut found) = (block * self.contents.block, vec![0; self.contents.block as usize]);
        let confirmed = |board: &mut Self| call!(board.flash, it => it.read_confirmed(offset, &mut found));
        if self.rng.u8(..16) > 0 || !self.attempt(&[], confirmed) {
            call!(self.flash, it => it.read(offset, &mut found)).unwrap();
        }
        self.contents.check_bytes(block, &found);
    }

    fn finish(&mut self) -> Report {
        self.sim.power_on();
        self.contents.check_cold(self.sim, self.config);
        if !self.report.worn_out && !self.is_near_its_end() {
            self.reboot();
            self.report.wrongly_retired = self.good_but_retired();
            call!(self.flash, it => it.refresh()).unwrap();
            assert_eq!(self.good_but_retired(), 0);
            self.contents.check_cold(self.sim, self.config);
        }
        self.report
    }

    fn is_near_its_end(&self) -> bool {
        self.life.endurance < 100_000 && self.sim.max_wear() + 8 >= self.life.endurance
    }

    fn good_but_retired(&mut self) -> u32 {
        let is_wrong = |it: &&BlockHealth| it.role == BlockRole::Retired;
        self.blocks().iter().filter(is_wrong).filter(|it| !self.has_bad_page(it.block.0)).count() as u32
    }

    fn has_bad_page(&self, block: u32) -> bool {
        self.bad_pages.iter().any(|page| page / 8 == block)
    }
}
