//! Checks that a log is large enough, and changes the region sizes in an update. See `docs/regions.md`.

use dataflash_core::geometry::{At45db161, Geometry};
use dataflash_core::{Bus, DataFlash, Spi};
use dataflash_sim::{BusError, Config, Model, Sim};
use dataflash_storage::{Error, Layout, Storage, WhenFull};

/// Writes a week of records in batches of 24. Gives `Full` if the log is too small for them.
fn log_a_week<B: Bus, G: Geometry>(storage: &mut Storage<B, G>) -> Result<(), Error<B::Error>> {
    for _ in 0..10_080 / 24 {
        storage.log().append_all([[0u8; 12]; 24])?;
    }
    Ok(())
}

/// Mounts with the layout that `storage` was given, or with the chip's old layout if the data does not fit.
fn resize_and_mount<B: Bus, G: Geometry>(storage: &mut Storage<B, G>) -> Result<(), Error<B::Error>> {
    match storage.resize() {
        Ok(()) => {}
        Err(error @ Error::Flash(_)) => return Err(error),
        Err(_) => {
            // The chip has not changed, so continue with the old sizes.
            let stored = storage.stored_layout()?.unwrap_or_default();
            storage.set_layout(stored.when_full(WhenFull::Overwrite));
        }
    }
    storage.mount()
}

/// Starts the firmware anew on the simulated chip.
fn boot(chip: &Sim<'_>, layout: Layout) -> Storage<impl Bus<Error = BusError>, At45db161> {
    let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
    Storage::new(flash, layout)
}

fn main() -> Result<(), Error<BusError>> {
    let chip = Sim::new(Config::new(Model::At45db161d));
    let mut storage = boot(&chip, Layout::new().log_blocks(55, WhenFull::Refuse));
    log_a_week(&mut storage)?;
    assert_eq!(storage.log().next_sequence()?, 10_080);
    let free = storage.log().free_space()?;
    assert!(free < 2 * 4190);
    println!("On an AT45DB161D, the week fits in 55 blocks with {free} bytes left.");

    // The old firmware has a small store and no log.
    let chip = Sim::new(Config::new(Model::At45db161e));
    boot(&chip, Layout::new().kv_blocks(4)).kv().set("serial", &1234u32)?;

    let mut storage = boot(&chip, Layout::new().kv_blocks(8).log_blocks(32, WhenFull::Overwrite));
    resize_and_mount(&mut storage)?;
    assert_eq!(storage.kv().get::<u32>("serial")?, Some(1234));
    assert_eq!(storage.log().append("resized")?, 0);
    println!("The update has added a log, and has kept the serial number.");
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
