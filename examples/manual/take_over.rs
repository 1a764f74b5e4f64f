//! Moves the settings from another firmware's littlefs into the key-value store, through a power cut in
//! any write. See `docs/take-over.md`.

use dataflash_core::{Bus, Chip, DataFlash, Partition, Spi, geometry::At45db161};
use dataflash_sim::{Config, Cut, Model, Sim, Tear};
use dataflash_storage::{Error, ForeignFiles, ForeignLayout, Layout, Storage};
use embedded_storage::nor_flash::NorFlash;

const OLD_LAYOUT: ForeignLayout = ForeignLayout::new(4096).page_bytes(512);

/// The backup has two parts of this size. The first part holds the length of the settings and their
/// bytes. The second part is written afterwards, and marks the first part as complete.
const PART: usize = 512;
const COMPLETE: [u8; PART] = [0x5A; PART];

fn take_over<B: Bus>(
    storage: &mut Storage<B, At45db161>,
    backup: &mut impl NorFlash,
) -> Result<(), Error<B::Error>> {
    let backup_failed = |_| Error::Aborted;
    let mut mark = [0; PART];
    backup.read(PART as u32, &mut mark).map_err(backup_failed)?;

    // The take-over is done when the chip has a journal and the key. So never remove that key.
    let has_journal = match storage.flash().has_journal() {
        Err(dataflash_core::Error::JournalDamaged) => false,
        other => other?,
    };
    if has_journal && storage.kv().contains("settings")? {
        // Erase any backup, so that later damage to the chip cannot make this function format the chip.
        if mark != [0xFF; PART] {
            backup.erase(0, backup.capacity() as u32).map_err(backup_failed)?;
        }
        return storage.mount();
    }

    // Step 1: copy the settings to the backup. The chip does not change until the backup is complete.
    let mut data = [0xFF; PART];
    if mark != COMPLETE {
        let mut old_files = ForeignFiles::mount(storage.flash().chip(), OLD_LAYOUT)?;
        let len = old_files.read("etc/settings", &mut data[2..])?.len() as u16;
        data[..2].copy_from_slice(&len.to_le_bytes());
        backup.erase(0, backup.capacity() as u32).map_err(backup_failed)?;
        backup.write(0, &data).map_err(backup_failed)?;
        backup.write(PART as u32, &COMPLETE).map_err(backup_failed)?;
    }

    // Step 2: erase the chip, and copy the settings from the backup to the store.
    backup.read(0, &mut data).map_err(backup_failed)?;
    let len = u16::from_le_bytes([data[0], data[1]]);
    storage.flash().format()?;
    storage.mount()?;
    storage.kv().set_raw("settings", &data[2..][..len.into()])?;
    backup.erase(0, backup.capacity() as u32).map_err(backup_failed)
}

/// A simulated chip as the old firmware left it. Its file `etc/settings` holds `boots=199`.
fn old_chip() -> Sim<'static> {
    let compressed = include_bytes!("../../tests/images/foreign-2.1-4096.deflate");
    let image = miniz_oxide::inflate::decompress_to_vec(compressed).unwrap();
    let chip = Sim::new(Config::new(Model::At45db161e));
    for (page, bytes) in image.chunks(512).enumerate() {
        chip.poke(page * 528, bytes);
    }
    chip
}

fn main() {
    // The power fails in one write after another: first in those to the backup, then in those to the chip.
    let old_chip = old_chip();
    for (cuts_backup, writes) in [(true, 40), (false, 24)] {
        for write in 0..writes {
            let chip = old_chip.fork();
            let mcu = Sim::new(Config::new(Model::At45db161e)); // stands in for the MCU's own flash
            let boot = || {
                let flash = DataFlash::new(Spi::new(chip.spi(), chip.delay()), At45db161);
                let mut storage = Storage::new(flash, Layout::new().kv_blocks(4));
                let mut backup = Partition::new(Chip::new(Spi::new(mcu.spi(), mcu.delay()), At45db161), 0..1);
                take_over(&mut storage, &mut backup).map(|()| storage)
            };
            let victim = if cuts_backup { &mcu } else { &chip };
            victim.cut_power(Cut::InOperation(write), Tear::Partial);
            let _ = boot();
            victim.cancel_cut();
            victim.power_on();

            let mut storage = boot().unwrap();
            assert_eq!(storage.kv().get_raw("settings", &mut [0; 16]), Ok(Some(&b"boots=199"[..])));
        }
    }
    println!("The settings have reached the store in each of 64 runs.");
}

#[test]
fn runs() {
    main();
}
