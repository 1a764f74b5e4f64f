//! A whole bootloader: embassy-boot, with its update slot on a `Partition` of the bare chip. It is
//! never run.

#![no_std]
#![no_main]

use core::hint::black_box;

use dataflash_core::geometry::At45db161;
use dataflash_core::{Chip, Partition, Spi};
use embassy_boot::{BootLoader, BootLoaderConfig};
use embedded_storage::nor_flash::{ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};
use size::Wire;
use static_cell::ConstStaticCell;

#[path = "../unwired.rs"]
mod unwired;

/// As many as an nRF52840 has. Without a device, cortex-m-rt would reserve 240.
#[unsafe(link_section = ".vector_table.interrupts")]
#[unsafe(no_mangle)]
static __INTERRUPTS: [u32; 48] = [0; 48];

/// Stands for a HAL's driver of so many bytes of the MCU's own flash.
struct McuFlash(usize);

#[inline(never)]
fn opaque(offset: u32, bytes: *const u8, len: usize) -> Result<(), NorFlashErrorKind> {
    black_box((offset, bytes, len));
    black_box(Ok(()))
}

impl ErrorType for McuFlash {
    type Error = NorFlashErrorKind;
}

impl ReadNorFlash for McuFlash {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Self::Error> {
        opaque(offset, bytes.as_mut_ptr(), bytes.len())
    }

    fn capacity(&self) -> usize {
        self.0
    }
}

impl NorFlash for McuFlash {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = 4096;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        opaque(from, core::ptr::null(), to as usize)
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        opaque(offset, bytes.as_ptr(), bytes.len())
    }
}

#[cortex_m_rt::entry]
fn main() -> ! {
    // Statics of zeros need no code to set them up.
    static CHIP: ConstStaticCell<Chip<Spi<Wire, Wire>, At45db161>> =
        ConstStaticCell::new(Chip::new(Spi::new(Wire, Wire), At45db161));
    static BUFFER: ConstStaticCell<[u8; 512]> = ConstStaticCell::new([0; 512]);
    let dfu = Partition::new(CHIP.take(), 0..2);
    let config = BootLoaderConfig { active: McuFlash(248 << 10), dfu, state: McuFlash(4096) };
    if BootLoader::new(config).prepare_boot(BUFFER.take()).is_err() {
        cortex_m::peripheral::SCB::sys_reset();
    }
    // SAFETY: on a board, the application's vector table lies there.
    unsafe { cortex_m::asm::bootload(0x2000 as *const u32) }
}
