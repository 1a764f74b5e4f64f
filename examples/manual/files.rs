//! Mounts a chip and works with files. See `docs/guide.md` and `docs/files.md`.

use dataflash_core::geometry::{At45db161, Geometry};
use dataflash_core::{Bus, DataFlash, Spi};
use dataflash_sim::{Config, Model, Sim};
use dataflash_storage::{Attributes, Error, Layout, Storage, WhenFull};
use embedded_hal::{delay::DelayNs, spi::SpiDevice};

const LAYOUT: Layout = Layout::new().kv_blocks(16).log_blocks(32, WhenFull::Refuse);

type BoardStorage<S, D> = Storage<Spi<S, D>, At45db161>;

fn mount<S: SpiDevice, D: DelayNs>(spi: S, delay: D) -> Result<BoardStorage<S, D>, Error<S::Error>> {
    // With the clock stated, the driver refuses a clock that is too fast for the chip.
    let bus = Spi::new(spi, delay).with_clock_hz(8_000_000);
    let mut storage = Storage::new(DataFlash::new(bus, At45db161), LAYOUT);
    storage.mount()?;
    Ok(storage)
}

/// Writes a table of squares piece by piece. The file appears when the closure has returned `Ok`.
fn write_table<B: Bus, G: Geometry>(storage: &mut Storage<B, G>, now: u64) -> Result<(), Error<B::Error>> {
    let mut files = storage.files();
    files.create_dir_all("tables")?;
    files.replace_with("tables/squares.bin", Attributes::new().time(now), |file| {
        for number in 0..1_000u32 {
            file.write(&(number * number).to_le_bytes())?;
        }
        Ok(())
    })
}

/// Reads one entry of the table. This does not check the file's checksum.
fn look_up<B: Bus, G: Geometry>(storage: &mut Storage<B, G>, number: u32) -> Result<u32, Error<B::Error>> {
    storage.files().open("tables/squares.bin", |file| {
        let mut bytes = [0; 4];
        file.seek(4 * number)?;
        file.read(&mut bytes)?;
        Ok(u32::from_le_bytes(bytes))
    })
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let chip = Sim::new(Config::new(Model::At45db161e));
    let mut storage = mount(chip.spi(), chip.delay())?;

    storage.files().replace("motd.txt", b"hello")?;
    assert_eq!(storage.files().read("motd.txt", &mut [0; 16])?, b"hello");

    write_table(&mut storage, 1_800_000_000)?;
    assert_eq!(look_up(&mut storage, 12)?, 144);
    assert_eq!(storage.files().stat("tables/squares.bin")?.time, Some(1_800_000_000));
    storage.files().list("tables", |entry| println!("tables/{} has {} bytes.", entry.name, entry.len))?;
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
