//! A factory reset that survives a power cut in any of its writes, and a format in short steps. See
//! `docs/reset.md`.

use dataflash_core::geometry::{At45db161, Geometry};
use dataflash_core::{Bus, Config, DataFlash, Spi};
use dataflash_sim::{BusError, Cut, Model, Sim, Tear};
use dataflash_storage::{Error, Keys, Layout, Region, Storage, WhenFull};

fn start_reset<B: Bus, G: Geometry>(storage: &mut Storage<B, G>) -> Result<(), Error<B::Error>> {
    storage.kv().set("resetting", &())?;
    finish_reset(storage)
}

fn finish_reset<B: Bus, G: Geometry>(storage: &mut Storage<B, G>) -> Result<(), Error<B::Error>> {
    if !storage.kv().contains("resetting")? {
        return Ok(());
    }
    // If one commit cannot remove all these keys, remove them one by one. That is safe here,
    // because the next boot continues after a power cut.
    if storage.kv().remove_prefix("user/").is_err() {
        let mut keys = Keys::with_prefix("user/");
        while let Some(key) = storage.kv().next_key(&mut keys)? {
            storage.kv().remove(key)?;
        }
    }
    storage.files().remove_dir_all("user")?;
    storage.format_region(Region::Log)?;
    loop {
        match storage.purge() {
            Ok(true) => {} // Feed the watchdog here.
            Ok(false) => break,
            Err(error @ Error::Flash(_)) => return Err(error),
            Err(_) => {} // A damaged region may keep old bytes. Report that, and purge the other regions.
        }
    }
    storage.kv().remove("resetting")?;
    Ok(())
}

fn format_in_steps<B: Bus, G: Geometry>(storage: &mut Storage<B, G>) -> Result<(), Error<B::Error>> {
    storage.start_format()?;
    mount_in_steps(storage)
}

/// Call this at every boot, in place of `mount`.
fn mount_in_steps<B: Bus, G: Geometry>(storage: &mut Storage<B, G>) -> Result<(), Error<B::Error>> {
    while storage.maintain()? {
        // Feed the watchdog here.
    }
    storage.mount()
}

/// Starts the firmware anew on the simulated chip. It uses only sector 0, so that the example is fast.
fn boot(chip: &Sim<'_>) -> Storage<impl Bus<Error = BusError>, At45db161> {
    let config = Config::new().sectors(0..1);
    let flash = DataFlash::with_config(Spi::new(chip.spi(), chip.delay()), At45db161, config);
    Storage::new(flash, Layout::new().kv_blocks(3).log_blocks(3, WhenFull::Overwrite))
}

fn count_secrets(chip: &Sim<'_>) -> usize {
    chip.image()[..256 * 528].windows(6).filter(|bytes| bytes == b"SECRET").count()
}

fn main() -> Result<(), Error<BusError>> {
    let used = Sim::new(dataflash_sim::Config::new(Model::At45db161e));
    let mut storage = boot(&used);
    storage.kv().set("factory/serial", &1234u32)?;
    storage.kv().set("user/wifi", "SECRET")?;
    storage.files().create_dir_all("user")?;
    storage.files().replace("user/key.pem", b"SECRET")?;
    storage.log().append("SECRET")?;

    // On a copy of that chip, the power fails in each write of the reset in turn.
    for write in 0..60 {
        let chip = used.fork();
        chip.cut_power(Cut::InOperation(write), Tear::Partial);
        let _ = start_reset(&mut boot(&chip));
        chip.cancel_cut();
        chip.power_on();

        let mut storage = boot(&chip);
        finish_reset(&mut storage)?;
        assert_eq!(storage.kv().get::<u32>("factory/serial")?, Some(1234));
        let has_not_begun = storage.kv().contains("user/wifi")?;
        assert!(has_not_begun || count_secrets(&chip) == 0);
    }
    println!("Each of 60 resets had either not begun, or was finished at the next boot.");

    format_in_steps(&mut storage)?;
    assert_eq!(storage.kv().count()?, 0);
    assert_eq!(count_secrets(&used), 0);
    println!("The format has erased everything.");
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
