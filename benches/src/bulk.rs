//! Erasing, writing and reading a mebibyte.

use std::time::Duration;

use dataflash_tests::noise;

use crate::bare::Bare;
use crate::{BLOCK, PAGE, Setup, timed};

/// A mebibyte, rounded up to whole sectors.
pub const BYTES: usize = 256 * BLOCK;

/// Erase plus write, and read, through `DataFlash` on a new chip. If `scattered`, a block of each
/// sector has been moved first, as on a used chip, which rules out sector erases.
pub fn ours(setup: Setup, scattered: bool) -> (f64, f64) {
    let (sim, data, mut found) = (setup.sim(), noise(1, BYTES), vec![0; BYTES]);
    let start = 32 * BLOCK as u32;
    if scattered {
        let mut flash = setup.flash(&sim);
        (start..start + BYTES as u32)
            .step_by(32 * BLOCK)
            .for_each(|block| flash.truncate_block(block).unwrap());
    }
    let mut flash = setup.flash(&sim);
    flash.mount().unwrap();
    let write = timed(&sim, || {
        flash.erase(start, start + BYTES as u32).unwrap();
        flash.write(start, &data).unwrap();
    });
    let read = timed(&sim, || flash.read(start, &mut found).unwrap());
    assert_eq!(found, data);
    sim.assert_clean();
    (write, read)
}

/// One read command on the bare chip.
pub fn bare_read(setup: Setup) -> f64 {
    let sim = setup.sim();
    timed(&sim, || Bare(&sim).read_at(0, &mut vec![0; BYTES]))
}

/// Erase plus write with the command sequences of other drivers. These are models, not their code.
/// A driver whose write erases by itself is spared the erase.
pub fn driver_models(setup: Setup) -> Vec<(&'static str, f64)> {
    // The erase's opcode and size, the write's opcode, and the sleep between polls in microseconds.
    let models = [
        ("Linux (model)", None, 0x82, 3_000, true),
        ("Zephyr (model)", None, 0x58, 0, setup.is_e()),
        ("Zephyr with 02h (model)", Some((0x7C, 32 * BLOCK)), 0x02, 0, setup.is_e()),
        ("Mbed (model)", Some((0x81, PAGE)), 0x02, 17_000, setup.is_e()),
    ];
    let run = |erase: Option<(u8, usize)>, write: u8, sleep_us: u64| {
        let (sim, data, start) = (setup.sim(), noise(1, BYTES), 32 * BLOCK);
        let command = |opcode, offset, data| {
            Bare(&sim).send(opcode, offset, data);
            Bare(&sim).wait(Duration::from_micros(sleep_us));
        };
        let time = timed(&sim, || {
            if let Some((opcode, size)) = erase {
                (start..start + BYTES).step_by(size).for_each(|offset| command(opcode, offset, &[]));
            }
            data.chunks(PAGE)
                .enumerate()
                .for_each(|(page, bytes)| command(write, start + page * PAGE, bytes));
        });
        assert_eq!(sim.image()[start..start + BYTES], data);
        time
    };
    models
        .into_iter()
        .filter(|model| model.4)
        .map(|(name, erase, write, sleep, _)| (name, run(erase, write, sleep)))
        .collect()
}
