//! What a logger does between two samples: it calls `maintain`, or it switches the chip off. See
//! `docs/latency.md` and `docs/sleep.md`.

use std::time::Duration;

use dataflash_core::geometry::{At45db161, Geometry};
use dataflash_core::{Bus, DataFlash, Spi};
use dataflash_sim::{BusError, Config, Cut, Model, Sim, Tear};
use dataflash_storage::{Error, Layout, Storage, WhenFull};

/// Does all the slow work that the next write would otherwise wait for.
fn use_idle_time<B: Bus, G: Geometry>(
    storage: &mut Storage<B, G>,
    mut feed_watchdog: impl FnMut(),
) -> Result<(), Error<B::Error>> {
    while storage.maintain()? {
        feed_watchdog();
    }
    Ok(())
}

/// Logs one sample. The chip has power only during this call.
fn log_sample<B: Bus, G: Geometry>(
    storage: &mut Storage<B, G>,
    sample: f32,
    mut set_supply: impl FnMut(bool),
) -> Result<(), Error<B::Error>> {
    set_supply(true);
    storage.log().append(&sample)?; // wakes the chip
    storage.flash().sleep()?;
    set_supply(false);
    Ok(())
}

/// Starts the firmware anew on the simulated chip.
fn boot(chip: &Sim<'_>, when_full: WhenFull) -> Storage<impl Bus<Error = BusError>, At45db161> {
    let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
    Storage::new(flash, Layout::new().log_blocks(8, when_full))
}

fn maintain_between_samples() -> Result<(), Error<BusError>> {
    let chip = Sim::new(Config::new(Model::At45db161e));
    let mut storage = boot(&chip, WhenFull::Overwrite);
    storage.mount()?;

    let mut slowest = Duration::ZERO;
    for sample in 0..2_000u32 {
        use_idle_time(&mut storage, || ())?;
        let start = chip.now();
        storage.log().append(&sample)?;
        slowest = slowest.max(chip.now() - start);
    }
    assert!(slowest < Duration::from_millis(25));
    println!("With `maintain`, the slowest of 2,000 appends took {slowest:.1?} of simulated time.");
    Ok(())
}

fn switch_off_between_samples() -> Result<(), Error<BusError>> {
    let chip = Sim::new(Config::new(Model::At45db161e));
    let set_supply = |on| if on { chip.power_on() } else { chip.cut_power(Cut::Now, Tear::Partial) };
    let mut storage = boot(&chip, WhenFull::Refuse);

    let before = storage.log().free_space()?;
    storage.flash().sleep()?;
    set_supply(false);
    for _ in 0..10 {
        log_sample(&mut storage, 21.5, set_supply)?;
    }
    set_supply(true);
    let after = storage.log().free_space()?;
    assert_eq!(before - after, 10 * 12); // each record has 4 bytes of content and 8 of overhead

    // After a reboot, the log does not use the rest of its page.
    let mut storage = boot(&chip, WhenFull::Refuse);
    storage.log().append(&21.5f32)?;
    let cost = after - storage.log().free_space()?;
    assert!(cost > 300);
    chip.assert_clean();
    println!("A sample took 12 bytes of the log after a sleep, and {cost} bytes after a reboot.");
    Ok(())
}

fn main() -> Result<(), Error<BusError>> {
    maintain_between_samples()?;
    switch_off_between_samples()
}

#[test]
fn runs() {
    main().unwrap();
}
