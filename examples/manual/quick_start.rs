//! The program in the README: a key, a log record and a file.

use dataflash_core::{DataFlash, Spi, geometry::At45db161};
use dataflash_sim::{Config, Model, Sim};
use dataflash_storage::{Error, Layout, Storage, WhenFull};
use embedded_hal::{delay::DelayNs, spi::SpiDevice};

fn firmware<S: SpiDevice>(spi: S, delay: impl DelayNs) -> Result<u32, Error<S::Error>> {
    let flash = DataFlash::new(Spi::new(spi, delay), At45db161); // a 161D, a 161E or a DQ161
    let layout = Layout::new().kv_blocks(16).log_blocks(32, WhenFull::Overwrite);
    let mut storage: Storage<_, _> = Storage::new(flash, layout);
    storage.mount()?; // formats the chip only if it is blank

    let boots = storage.kv().get::<u32>("boots")?.unwrap_or(0) + 1;
    storage.kv().set("boots", &boots)?;
    storage.log().append(&("started", boots))?;
    storage.files().replace("hello.txt", b"old or new, never half")?;
    Ok(boots)
}

fn main() {
    // On a board, pass the SPI device and the delay of your HAL instead.
    let chip = Sim::new(Config::new(Model::At45db161e));
    for boot in 1..=2 {
        assert_eq!(firmware(chip.spi(), chip.delay()), Ok(boot));
        println!("The chip has counted boot {boot}.");
    }
}

#[test]
fn runs() {
    main();
}
