//! A firmware update through a slot on a simulated AT45DB161E, on a Cortex-M in QEMU.
//!
//! The application takes in the update piece by piece while it logs, and embassy-boot swaps it in
//! through power cuts. QEMU's boards have no flash controller, so the MCU's flash is RAM here, and
//! each "firmware" in it is one function, which returns its version.

#![no_std]
#![no_main]

mod mcu;
#[path = "../../report.rs"]
mod report;

use core::cell::RefCell;

use cortex_m_rt::entry;
use dataflash_core::geometry::At45db161;
use dataflash_core::{Chip, Config, DataFlash, Partition, Spi};
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Cursor, Layout, Storage, WhenFull};
use embassy_boot::{
    BlockingFirmwareState, BlockingFirmwareUpdater, BootError, BootLoader, BootLoaderConfig,
    FirmwareUpdaterConfig, State,
};
use embassy_embedded_hal::flash::partition::BlockingPartition;
use embassy_sync::blocking_mutex::NoopMutex;
use rtt_target::rprintln;
use static_cell::ConstStaticCell;

use crate::mcu::{FIRMWARE_LEN, Mcu, PAGE};

type Bus<'a> = Spi<dataflash_sim::Spi<'a>, dataflash_sim::Delay<'a>>;

const SLOT: core::ops::Range<u8> = 0..2;
const VOLUME: Config = Config::new().sectors(2..16);
const PIECE: usize = 512;
const CHIP: dataflash_sim::Config = dataflash_sim::Config::new(Model::At45db161e);

static MEMORY: ConstStaticCell<[u8; CHIP.memory_size()]> = ConstStaticCell::new([0; CHIP.memory_size()]);

#[entry]
fn main() -> ! {
    rtt_target::rtt_init_print!(rtt_target::ChannelMode::BlockIfFull, 256);
    let (sim, mut mcu) = (Sim::with_memory(CHIP, MEMORY.take()).unwrap(), Mcu::with_version(1));
    assert_eq!((boot(&sim, &mut mcu), mcu.run()), (State::Boot, 1));

    download(&sim, &mut mcu, 2);
    assert_eq!((boot(&sim, &mut mcu), mcu.run()), (State::Swap, 2));
    BlockingFirmwareState::new(&mut mcu.state, &mut [0; 4]).mark_booted().unwrap();

    // This one never marks itself as good.
    download(&sim, &mut mcu, 3);
    assert_eq!((boot(&sim, &mut mcu), mcu.run()), (State::Swap, 3));
    assert_eq!((boot(&sim, &mut mcu), mcu.run()), (State::Swap, 2));

    let (mut storage, mut cursor, mut records) = (storage(&sim), Cursor::oldest(), 0);
    while storage.log().read::<(u8, u32)>(&mut cursor).unwrap().is_some() {
        records += 1;
    }
    assert_eq!(records, 2 * FIRMWARE_LEN / PIECE);
    sim.assert_clean();
    rprintln!("all {} log records are there", records);
    report::pass()
}

fn storage<'a>(sim: &'a Sim<'_>) -> Storage<Bus<'a>, At45db161> {
    let flash = DataFlash::with_config(Spi::new(sim.spi(), sim.delay()), At45db161, VOLUME);
    Storage::new(flash, Layout::new().log_blocks(16, WhenFull::Overwrite))
}

/// The application's part. The updater and the log share the chip.
fn download(sim: &Sim<'_>, mcu: &mut Mcu, version: u8) {
    let shared = NoopMutex::new(RefCell::new(Partition::new(storage(sim), SLOT)));
    let dfu = BlockingPartition::new(&shared, 0, (FIRMWARE_LEN + PAGE) as u32);
    let (config, word) = (FirmwareUpdaterConfig { dfu, state: &mut mcu.state }, &mut [0; 4]);
    let mut updater = BlockingFirmwareUpdater::new(config, word);
    for offset in (0..FIRMWARE_LEN).step_by(PIECE) {
        let piece: [u8; PIECE] = core::array::from_fn(|at| mcu::firmware_byte(version, offset + at));
        updater.write_firmware(offset, &piece).unwrap();
        shared.lock(|slot| {
            let mut slot = slot.borrow_mut();
            slot.host().log().append(&(version, offset as u32)).unwrap();
            slot.host().flash().sleep().unwrap();
        });
    }
    updater.mark_updated().unwrap();
    rprintln!("version {} has arrived, in {} pieces", version, FIRMWARE_LEN / PIECE);
}

/// The bootloader's part, which needs no wear layer.
fn bootloader(sim: &Sim<'_>, mcu: &mut Mcu) -> Result<State, BootError> {
    let dfu = Partition::new(Chip::new(Spi::new(sim.spi(), sim.delay()), At45db161), SLOT);
    BootLoader::new(BootLoaderConfig { active: &mut mcu.active, dfu, state: &mut mcu.state })
        .prepare_boot(&mut [0; PIECE])
}

/// Runs the bootloader on a supply that keeps failing, until it gets through.
fn boot(sim: &Sim<'_>, mcu: &mut Mcu) -> State {
    let mut cuts = 0;
    loop {
        sim.cut_power(Cut::InOperation(20), Tear::ALL[cuts % Tear::ALL.len()]);
        let result = bootloader(sim, mcu);
        sim.cancel_cut();
        if sim.is_powered() {
            rprintln!("version {} runs, after {} power cuts in the bootloader", mcu.run(), cuts);
            return result.unwrap();
        }
        sim.power_on();
        cuts += 1;
    }
}
