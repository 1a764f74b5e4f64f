//! The real embassy-boot, with its update slot on a `Partition` beside files and keys.

use std::cell::{Cell, RefCell};

use dataflash_core::geometry::At45db161;
use dataflash_core::{Chip, Config, DataFlash, Partition, Spi};
use dataflash_sim::{Cut, Model, Sim, Tear};
use dataflash_storage::{Layout, Storage};
use dataflash_tests::{D_AND_E, QuickBus, SlowTick, chip, noise};
use embassy_boot::{BlockingFirmwareUpdater, BootLoader, BootLoaderConfig, FirmwareUpdaterConfig, State};
use embassy_embedded_hal::flash::partition::BlockingPartition;
use embassy_sync::blocking_mutex::NoopMutex;
use embedded_storage::nor_flash::{ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};

const PAGE: usize = 4096;
const FIRMWARE: usize = 3 * PAGE;

/// A board whose MCU holds the running firmware and the bootloader's state.
struct Board {
    sim: Sim<'static>,
    active: RefCell<Vec<u8>>,
    state: RefCell<Vec<u8>>,
    /// The MCU's erases and writes until the power fails in one.
    fuse: Cell<Option<u64>>,
}

struct McuFlash<'a>(&'a Board, &'a RefCell<Vec<u8>>);

impl ErrorType for McuFlash<'_> {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for McuFlash<'_> {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Self::Error> {
        bytes.copy_from_slice(&self.1.borrow()[offset as usize..][..bytes.len()]);
        Ok(())
    }

    fn capacity(&self) -> usize {
        self.1.borrow().len()
    }
}

impl NorFlash for McuFlash<'_> {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = PAGE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        self.write(from, &vec![0xFF; (to - from) as usize])
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        let fails = self.0.fuse.replace(self.0.fuse.get().and_then(|left| left.checked_sub(1))) == Some(0);
        let len = if fails { bytes.len() / 2 } else { bytes.len() };
        self.1.borrow_mut()[offset as usize..][..len].copy_from_slice(&bytes[..len]);
        if fails { Err(NorFlashErrorKind::Other) } else { Ok(()) }
    }
}

impl Board {
    fn new(model: Model) -> Self {
        let (active, state) = (noise(1, FIRMWARE).into(), vec![0xFF; PAGE].into());
        let board = Self { sim: chip(model), active, state, fuse: None.into() };
        board.storage().files().replace("file", &noise(3, 9_000)).unwrap();
        board.storage().kv().set("serial", &42u8).unwrap();
        board
    }

    fn fork(&self) -> Self {
        Self {
            sim: self.sim.fork(),
            active: self.active.clone(),
            state: self.state.clone(),
            fuse: None.into(),
        }
    }

    fn bus(&self) -> QuickBus<'_> {
        Spi::new(self.sim.spi(), SlowTick(self.sim.delay()))
    }

    fn storage(&self) -> Storage<QuickBus<'_>, At45db161> {
        let flash = DataFlash::with_config(self.bus(), At45db161, Config::new().sectors(1..3));
        Storage::new(flash, Layout::new().kv_blocks(4))
    }

    /// The application takes in an update, and sets a key after each piece.
    fn download(&self) -> Option<()> {
        let shared = NoopMutex::new(RefCell::new(Partition::new(self.storage(), 0..1)));
        let dfu = BlockingPartition::new(&shared, 0, (FIRMWARE + PAGE) as u32);
        let (config, word) = (FirmwareUpdaterConfig { dfu, state: McuFlash(self, &self.state) }, &mut [0; 4]);
        let mut updater = BlockingFirmwareUpdater::new(config, word);
        for (number, piece) in noise(2, FIRMWARE).chunks(1024).enumerate() {
            updater.write_firmware(number * 1024, piece).ok()?;
            shared.lock(|slot| slot.borrow_mut().host().kv().set("pieces", &number)).ok()?;
        }
        updater.mark_updated().ok()
    }

    fn bootloader(&self) -> Option<State> {
        let (active, state) = (McuFlash(self, &self.active), McuFlash(self, &self.state));
        let dfu = Partition::new(Chip::new(self.bus(), At45db161), 0..1);
        BootLoader::new(BootLoaderConfig { active, dfu, state }).prepare_boot(&mut [0; 512]).ok()
    }

    /// Cuts `step` at each operation of the chip and of the MCU. After `recover`, the MCU must hold the
    /// firmware with this `seed`. Returns the cuts.
    fn cut_everywhere(&self, step: fn(&Self) -> Option<()>, recover: fn(&Self), seed: u64) -> u32 {
        let mut cuts = 0;
        for tear in Tear::ALL.map(Some).into_iter().chain([None]) {
            for operation in 0.. {
                let board = self.fork();
                match tear {
                    Some(tear) => board.sim.cut_power(Cut::InOperation(operation), tear),
                    None => board.fuse.set(Some(operation)),
                }
                if step(&board).is_some() {
                    break;
                }
                board.sim.power_on();
                recover(&board);
                assert!(*board.active.borrow() == noise(seed, FIRMWARE), "{tear:?} in {operation}");
                let mut storage = board.storage();
                assert_eq!(storage.files().read("file", &mut [0; 9_000]).unwrap(), noise(3, 9_000));
                assert_eq!(storage.kv().get("serial"), Ok(Some(42u8)));
                board.sim.assert_clean();
                cuts += 1;
            }
        }
        cuts
    }
}

#[test]
fn embassy_boot_swaps_and_reverts_through_a_cut_at_every_operation() {
    let boot = |board: &Board| board.bootloader().map(drop);
    let boot_again = |board: &Board| assert!(board.bootloader().is_some());
    let download_again = |board: &Board| {
        assert_eq!((board.bootloader(), &*board.active.borrow()), (Some(State::Boot), &noise(1, FIRMWARE)));
        board.download().unwrap();
        assert_eq!(board.bootloader(), Some(State::Swap));
    };
    for model in D_AND_E {
        let board = Board::new(model);
        assert!(board.cut_everywhere(Board::download, download_again, 2) > 150);
        board.download().unwrap();
        assert!(board.cut_everywhere(boot, boot_again, 2) > 130);
        board.bootloader().unwrap();
        // The new firmware does not mark itself as good.
        assert!(board.cut_everywhere(boot, boot_again, 1) > 130);
    }
}
