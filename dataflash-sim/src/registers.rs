//! Protection, lockdown, security and configuration (161E sections 7, 8 and 11).

use crate::{
    chip::{State, micros},
    command::Setting,
    model::{BLOCK_PAGES, MAX_SECTORS, Series},
    operation::Job,
};
use fastrand::Rng;

/// The one-time programmable half of the security register.
pub(crate) const USER_BYTES: usize = 64;

#[derive(Clone)]
pub(crate) struct Registers {
    pub protection: [u8; MAX_SECTORS],
    pub lockdown: [u8; MAX_SECTORS],
    pub security: [u8; 2 * USER_BYTES],
    security_programmed: bool,
    pub frozen: bool,
    pub binary_pages: bool,
    pub quad: bool,
    /// Whether software protection is on. This field and the following fields are volatile.
    pub protect: bool,
    /// The COMP bit.
    pub mismatch: bool,
    /// The EPE bit.
    pub failed: bool,
}

impl Registers {
    pub fn new(binary_pages: bool, rng: &mut Rng) -> Self {
        let mut security = [0xFF; 2 * USER_BYTES];
        rng.fill(&mut security[USER_BYTES..]);
        Self {
            protection: [0; MAX_SECTORS],
            lockdown: [0; MAX_SECTORS],
            security,
            security_programmed: false,
            frozen: false,
            binary_pages,
            quad: false,
            protect: false,
            mismatch: false,
            failed: false,
        }
    }
}

impl State {
    /// Quad mode turns WP into a data line.
    #[inline]
    pub fn wp_asserted(&self) -> bool {
        self.wp_low && !self.registers.quad
    }

    #[inline]
    pub fn protection_on(&self) -> bool {
        self.registers.protect || self.wp_asserted()
    }

    /// The byte and bits that stand for a page's sector in the protection and lockdown registers.
    fn sector_bits(&self, page: u32) -> (usize, u8) {
        match self.part.sector_of(page) {
            0 if page < BLOCK_PAGES => (0, 0xC0),
            0 => (0, 0x30),
            sector => (sector, 0xFF),
        }
    }

    /// Whether a page is locked down, or marked for protection with `protection_on`.
    pub fn is_read_only(&self, page: u32, protection_on: bool) -> bool {
        let (byte, bits) = self.sector_bits(page);
        self.registers.lockdown[byte] & bits != 0
            || protection_on && self.registers.protection[byte] & bits != 0
    }

    /// Starts a register write, unless the chip would ignore it. Only a lockdown uses `page`.
    pub fn start_setting(&mut self, setting: Setting, page: u32) {
        let (part, old) = (self.part, self.part.series == Series::D);
        let time = match setting {
            Setting::EraseProtection | Setting::ProgramProtection if self.wp_asserted() => return,
            Setting::Lockdown if self.registers.frozen => return,
            Setting::ProgramSecurity if self.registers.security_programmed => return,
            Setting::EraseProtection => self.time(part.page_erase),
            Setting::ProgramProtection | Setting::Lockdown => self.time(part.program),
            Setting::ProgramSecurity | Setting::BinaryPages(_) if old => self.time(part.program),
            // The datasheet calls this time tOTPP.
            Setting::ProgramSecurity => self.time([200, 500]),
            Setting::BinaryPages(_) => self.time(part.erase_program),
            Setting::Freeze => micros(part.series.delays().freeze),
            // The datasheet calls this time tWRCR.
            Setting::Quad(_) => self.time([15_000, 35_000]),
        };
        self.run(Job::Write { setting, page }, time);
    }

    pub fn finish_setting(&mut self, setting: Setting, page: u32) {
        let (byte, bits) = self.sector_bits(page);
        let (registers, data) = (&mut self.registers, &self.buffers[0]);
        match setting {
            Setting::EraseProtection => registers.protection.fill(0xFF),
            Setting::ProgramProtection => {
                registers.protection.iter_mut().zip(data).for_each(|(cell, byte)| *cell &= byte);
            }
            Setting::Lockdown => registers.lockdown[byte] |= bits,
            Setting::Freeze => registers.frozen = true,
            Setting::ProgramSecurity => {
                registers.security[..USER_BYTES].copy_from_slice(&data[..USER_BYTES]);
                registers.security_programmed = true;
            }
            Setting::Quad(on) => registers.quad = on,
            Setting::BinaryPages(on) => {
                registers.binary_pages = on;
                // A D part changes its page size only at its next power-up.
                if self.part.series != Series::D {
                    self.apply_page_mode();
                }
            }
        }
    }
}
