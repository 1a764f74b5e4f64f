//! Receives a firmware update into a slot, and lets embassy-boot swap it in. See `docs/updates.md`.

use core::cell::RefCell;

use dataflash_core::{Chip, Config, DataFlash, Partition, Spi, geometry::At45db161};
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Layout, Storage, WhenFull};
use embassy_boot::{BlockingFirmwareUpdater, BootLoader, BootLoaderConfig, FirmwareUpdaterConfig, State};
use embassy_embedded_hal::flash::partition::BlockingPartition;
use embassy_sync::blocking_mutex::NoopMutex;

const SLOT: core::ops::Range<u8> = 0..2;
const VOLUME: Config = Config::new().sectors(2..16);

fn main() {
    let chip = Sim::new(dataflash_sim::Config::new(Model::At45db161e));

    // On a board, `active` and `state` are in the MCU's own flash. Here a second chip stands in for it.
    let mcu = Sim::new(dataflash_sim::Config::new(Model::At45db161e));
    let mut active = Partition::new(Chip::new(Spi::new(mcu.spi(), mcu.delay()), At45db161), 0..1);
    let mut state = Partition::new(Chip::new(Spi::new(mcu.spi(), mcu.delay()), At45db161), 1..2);

    // The application gives its `Storage` to the partition, and reaches it again through `host`.
    let flash = DataFlash::with_config(Spi::new(chip.spi(), chip.delay()), At45db161, VOLUME);
    let storage: Storage<_, _> = Storage::new(flash, Layout::new().log_blocks(8, WhenFull::Overwrite));
    let shared = NoopMutex::new(RefCell::new(Partition::new(storage, SLOT)));

    // It writes the new firmware page by page, and logs its progress.
    let dfu = BlockingPartition::new(&shared, 0, 256 * 1024);
    let mut buffer = [0; 512];
    let config = FirmwareUpdaterConfig { dfu, state: &mut state };
    let mut updater = BlockingFirmwareUpdater::new(config, &mut buffer);
    for offset in (0..16 * 1024).step_by(512) {
        updater.write_firmware(offset, &[0xA5; 512]).unwrap();
        shared.lock(|slot| slot.borrow_mut().host().log().append(&offset)).unwrap();
    }
    updater.mark_updated().unwrap();

    // After a reset, the bootloader opens the same sectors on a `Chip`, and swaps the firmware in.
    let dfu = Partition::new(Chip::new(Spi::new(chip.spi(), chip.delay()), At45db161), SLOT);
    let mut loader = BootLoader::new(BootLoaderConfig { active: &mut active, dfu, state: &mut state });
    assert_eq!(loader.prepare_boot(&mut [0; 512]), Ok(State::Swap));

    let mut first = [0];
    active.read(0, &mut first).unwrap();
    assert_eq!(first, [0xA5]);
    println!("The bootloader has swapped the new firmware in.");
}

#[test]
fn runs() {
    main();
}
