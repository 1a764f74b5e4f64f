//! What a life is like: its chip, its layout, its habits and its faults.

use dataflash_core::Config;
use dataflash_sim::{Model, Sim, Timing};
use dataflash_storage::{Layout, Region, WhenFull};
use fastrand::Rng;

use super::files::Habits;
use super::lifecycle::RareCall;
use crate::faults::{Fault, draw_board, draw_kinds};
use crate::part;

/// All that is fixed for one life.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub struct Setup {
    pub seed: u64,
    pub model: Model,
    pub binary_pages: bool,
    pub timing: Timing,
    /// The sectors of the volume, from the first on.
    pub sectors: u8,
    pub kv_blocks: u16,
    pub log_blocks: u16,
    pub when_full: WhenFull,
    /// The regions that the calls go to.
    pub regions: Vec<Region>,
    pub is_async: bool,
    /// The faults, and the percentage of calls that get one.
    pub faults: Vec<Fault>,
    pub fault_percent: u8,
    /// Bits decay, and the device sleeps and boots for no reason.
    pub is_eventful: bool,
    /// Out of four calls, so many are followed by `maintain`.
    pub idle_odds: u8,
    /// Out of 400 calls, so many are drawn from `rare_calls`.
    pub rare_odds: u16,
    pub rare_calls: Vec<RareCall>,
    /// Each call is printed, with its faults and its result.
    pub is_traced: bool,
    pub habits: Habits,
}

impl Setup {
    /// Two sectors with a small store and a small log, and no faults.
    pub fn plain(model: Model, regions: &[Region], seed: u64) -> Self {
        Self {
            seed,
            model,
            binary_pages: false,
            timing: Timing::Typical,
            sectors: 2,
            kv_blocks: 3,
            log_blocks: 3,
            when_full: WhenFull::Overwrite,
            regions: regions.to_vec(),
            is_async: false,
            faults: vec![],
            fault_percent: 70,
            is_eventful: false,
            idle_odds: 0,
            rare_odds: 0,
            rare_calls: RareCall::mix(),
            is_traced: false,
            habits: Habits { names: 4, name_len: 1, small: 100, large: 3, removals: 8, block_size: 0 },
        }
    }

    /// A life without faults that soon has folders, large files, and rings that have gone round.
    pub fn for_rare_calls(model: Model, seed: u64) -> Self {
        let plain = Self::plain(model, &[Region::Files, Region::Kv, Region::Log], seed);
        let sectors = (64 * 8 / part(model).sector_pages()).max(1) as u8;
        Self {
            sectors,
            habits: Habits { names: 20, large: 1, removals: 4, ..plain.habits },
            is_async: seed.is_multiple_of(2),
            ..plain
        }
    }

    /// The life that `make soak` gives this seed.
    pub fn draw(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let model = Model::ALL[rng.usize(..Model::ALL.len())];
        let (sector_blocks, page) =
            (part(model).sector_pages() / 8, part(model).standard_page_size() as usize);
        let blocks = [32, 32, 64, 64, 128][rng.usize(..5)].max(sector_blocks).min(part(model).pages() / 8);
        // The journal and the spares take four blocks each.
        let (kv, total) = (rng.u32(2..6), blocks - 8);
        let files = rng.u32(2..=total - kv - 3).max(rng.u32(2..=total - kv - 3));
        let is_async = rng.u8(..3) == 0;
        Self {
            binary_pages: rng.u8(..4) == 0,
            timing: if rng.u8(..16) == 0 { Timing::Maximum } else { Timing::Typical },
            sectors: (blocks / sector_blocks) as u8,
            kv_blocks: kv as u16,
            log_blocks: (total - kv - files).min(6) as u16,
            when_full: if rng.bool() { WhenFull::Overwrite } else { WhenFull::Refuse },
            is_async,
            faults: draw_kinds(&mut rng, is_async),
            fault_percent: [12, 70, 90, 90][rng.usize(..4)],
            is_eventful: true,
            idle_odds: [0, 0, 1, 4][rng.usize(..4)],
            habits: Habits {
                names: [4, 20, 200][rng.usize(..3)],
                name_len: [1, 1, 12, 250][rng.usize(..4)],
                small: [4, 100, 100, page + 8][rng.usize(..4)],
                large: [0, 1, 2, 6][rng.usize(..4)],
                removals: [4, 12, 20][rng.usize(..3)],
                block_size: 0,
            },
            rare_odds: [0, 2, 6, 16][rng.usize(..4)],
            ..Self::plain(model, &[Region::Files, Region::Kv, Region::Log], seed)
        }
    }

    /// A new chip, which reports an age above the limit that the driver is to keep.
    pub fn chip(&self) -> Sim<'static> {
        let config = dataflash_sim::Config::new(self.model).binary_pages(self.binary_pages);
        Sim::new(config.timing(self.timing).rewrite_limit(self.limit()).seed(self.seed))
    }

    /// The same on a board that the seed draws. Also returns whether its bus has gaps.
    pub(super) fn chip_on_a_board(&self) -> (Sim<'static>, bool) {
        let sim = self.chip();
        let has_gaps = draw_board(&sim, &mut Rng::with_seed(!self.seed));
        (sim, has_gaps)
    }

    pub(super) fn config(&self) -> Config {
        Config::new().part(part(self.model)).sectors(0..self.sectors).rewrite_limit(self.limit())
    }

    pub(super) fn layout(&self) -> Layout {
        Layout::new().kv_blocks(self.kv_blocks).log_blocks(self.log_blocks, self.when_full)
    }

    /// It is near the lowest that the driver takes, so that blocks fall due within a life.
    fn limit(&self) -> u32 {
        (20 * part(self.model).sector_pages()).max(5_000)
    }
}
