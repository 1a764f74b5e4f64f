//! A battery logger that boots for each sample. It sets a key, appends a record and rewrites a small file.

use dataflash_sim::Sim;

use crate::files::Stack;
use crate::{Setup, timed};
use dataflash_tests::logger;

const BOOTS: u32 = 2_000;
/// The 161E's typical current in amperes while it erases or programs, or reads at 50 MHz. A slower read takes about
/// 7 mA, so the charge is an upper bound.
const ACTIVE_CURRENT: f64 = 0.012;

/// What one boot costs.
#[derive(Clone, Copy, Debug)]
pub struct Boot {
    /// The median chip time.
    pub time: f64,
    /// The mean charge, in coulombs.
    pub charge: f64,
}

/// The logger on our storage.
pub fn ours(setup: Setup) -> Boot {
    measure(setup, |sim, number| logger::boot(setup.flash(sim), number))
}

/// The logger on littlefs2 and the bare chip, with a file for the key and one for the log.
pub fn littlefs2(setup: Setup) -> Boot {
    measure(setup, |sim, number| Stack::Bare.logger_boot(setup, sim, number))
}

fn measure(setup: Setup, boot: impl Fn(&Sim<'static>, u32)) -> Boot {
    let sim = setup.sim();
    boot(&sim, 0);
    let mut times: Vec<_> = (1..=BOOTS).map(|number| timed(&sim, || boot(&sim, number))).collect();
    let mean = times.iter().sum::<f64>() / f64::from(BOOTS);
    times.sort_by(f64::total_cmp);
    Boot { time: times[times.len() / 2], charge: mean * ACTIVE_CURRENT }
}
