//! A stand-in for the MCU's own flash. On a board, use your HAL's.

use embedded_storage::nor_flash::{ErrorType, NorFlash, NorFlashErrorKind, ReadNorFlash};

pub const PAGE: usize = 4096;
pub const FIRMWARE_LEN: usize = 8 * PAGE;

/// A firmware is `movs r0, #version; bx lr`, and then filler that differs with the version.
pub fn firmware_byte(version: u8, offset: usize) -> u8 {
    let code = [version, 0x20, 0x70, 0x47];
    code.get(offset).copied().unwrap_or((offset % 251) as u8 ^ version)
}

pub struct Mcu {
    pub active: Flash<FIRMWARE_LEN>,
    pub state: Flash<PAGE>,
}

impl Mcu {
    pub fn with_version(version: u8) -> Self {
        Self {
            active: Flash(core::array::from_fn(|at| firmware_byte(version, at))),
            state: Flash([0xFF; PAGE]),
        }
    }

    /// Calls the active firmware, which must be whole.
    pub fn run(&self) -> u8 {
        let bytes = &self.active.0;
        assert!(
            bytes.iter().enumerate().all(|(at, &byte)| byte == firmware_byte(bytes[0], at)),
            "it is torn"
        );
        cortex_m::asm::dsb();
        cortex_m::asm::isb();
        // SAFETY: the bytes were just seen to be that Thumb function, and this RAM can be executed.
        let entry: extern "C" fn() -> u8 = unsafe { core::mem::transmute(bytes.as_ptr().add(1)) };
        entry()
    }
}

#[repr(align(4))]
pub struct Flash<const LEN: usize>([u8; LEN]);

impl<const LEN: usize> ErrorType for Flash<LEN> {
    type Error = NorFlashErrorKind;
}

impl<const LEN: usize> ReadNorFlash for Flash<LEN> {
    const READ_SIZE: usize = 1;

    fn read(&mut self, offset: u32, bytes: &mut [u8]) -> Result<(), Self::Error> {
        bytes.copy_from_slice(&self.0[offset as usize..][..bytes.len()]);
        Ok(())
    }

    fn capacity(&self) -> usize {
        LEN
    }
}

impl<const LEN: usize> NorFlash for Flash<LEN> {
    const WRITE_SIZE: usize = 4;
    const ERASE_SIZE: usize = PAGE;

    fn erase(&mut self, from: u32, to: u32) -> Result<(), Self::Error> {
        self.0[from as usize..to as usize].fill(0xFF);
        Ok(())
    }

    fn write(&mut self, offset: u32, bytes: &[u8]) -> Result<(), Self::Error> {
        self.0[offset as usize..].iter_mut().zip(bytes).for_each(|(cell, byte)| *cell &= byte);
        Ok(())
    }
}
