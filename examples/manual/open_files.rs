//! Keeps two files open while it also sets a key. See `docs/open-files.md`.

use dataflash_core::{DataFlash, Spi, geometry::At45db161};
use dataflash_sim::{Config, Model, Sim};
use dataflash_storage::{Attributes, Error, Layout, Open, Storage};
use embedded_io::Write;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let chip = Sim::new(Config::new(Model::At45db161e));
    let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
    let mut storage: Storage<_, _> = Storage::new(flash, Layout::new().kv_blocks(4));

    let mut download = storage.files().handle("map.bin", Open::Replace)?;
    let mut diary = storage.files().handle("diary.txt", Open::Append)?;
    for piece in 0..16u8 {
        storage.files().resume(&mut download).write(&[piece; 512])?;
        storage.kv().set("progress", &piece)?;
        writeln!(storage.files().resume(&mut diary), "piece {piece}")?;
    }
    storage.files().resume(&mut diary).commit()?; // the diary now survives a power cut

    // The download is not visible before its commit.
    assert_eq!(storage.files().stat("map.bin"), Err(Error::NotFound));
    storage.files().resume(&mut download).commit_with(Attributes::new().time(1_800_000_000))?;

    storage.files().copy("map.bin", "map.bak")?;
    assert_eq!(storage.files().stat("map.bak")?, storage.files().stat("map.bin")?);
    println!("map.bin and its copy have {} bytes each.", storage.files().stat("map.bak")?.len);
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
