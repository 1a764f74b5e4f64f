//! Keeps settings, and changes their types in a firmware update. See `docs/keys.md`.

use dataflash_core::geometry::{At45db161, Geometry};
use dataflash_core::{Bus, DataFlash, Spi};
use dataflash_sim::{Config, Model, Sim};
use dataflash_storage::{Change, Error, Layout, Storage};

/// Saves the name and the password of a network. A power cut cannot separate the two.
fn save_network<B: Bus, G: Geometry>(
    storage: &mut Storage<B, G>,
    name: &str,
    password: &str,
) -> Result<(), Error<B::Error>> {
    storage.kv().commit(&[Change::set("wifi/name", &name), Change::set("wifi/password", &password)])
}

/// Converts the `u16` of the old firmware to an `i16` under a new key.
fn migrate_offset<B: Bus, G: Geometry>(storage: &mut Storage<B, G>) -> Result<(), Error<B::Error>> {
    let mut kv = storage.kv();
    if let Some(old) = kv.get::<u16>("offset")? {
        let new = i16::try_from(old).unwrap_or(i16::MAX);
        kv.commit(&[Change::set("offset.2", &new), Change::remove("offset")])?;
    }
    Ok(())
}

#[derive(serde::Serialize, serde::Deserialize)]
enum Radio {
    V1 { channel: u8 },
    V2 { channel: u8, dbm: i8 }, // added in the second release
}

/// Returns the channel and the power, whichever release has stored them.
fn load_radio<B: Bus, G: Geometry>(storage: &mut Storage<B, G>) -> Result<(u8, i8), Error<B::Error>> {
    Ok(match storage.kv().get("radio")? {
        Some(Radio::V2 { channel, dbm }) => (channel, dbm),
        Some(Radio::V1 { channel }) => (channel, 0),
        None => (26, 0),
    })
}

/// `Radio` as the first release knew it.
#[derive(serde::Serialize)]
enum OldRadio {
    V1 { channel: u8 },
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let chip = Sim::new(Config::new(Model::At45db161e));
    let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
    let mut storage = Storage::new(flash, Layout::new().kv_blocks(4));

    save_network(&mut storage, "workshop", "correct horse")?;
    assert_eq!(storage.kv().get_with::<&str>("wifi/name", &mut [0; 64])?, Some("workshop"));

    // The old firmware stores two settings.
    storage.kv().set("offset", &100u16)?;
    storage.kv().set("radio", &OldRadio::V1 { channel: 11 })?;

    // The wrong type gives a wrong value, and no error.
    assert_eq!(storage.kv().get::<i16>("offset")?, Some(50));

    migrate_offset(&mut storage)?;
    assert_eq!(storage.kv().get::<i16>("offset.2")?, Some(100));
    assert!(!storage.kv().contains("offset")?);
    assert_eq!(load_radio(&mut storage)?, (11, 0));
    println!("The new firmware has read both settings of the old firmware.");
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
