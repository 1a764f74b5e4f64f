//! The contents of the chip's registers.

use crate::{Buffer, Sector};

/// The status register (161E §9.4). D parts have only its first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct Status(pub(crate) [u8; 2]);

impl Status {
    /// Both bytes. On a D part the second is zero.
    pub const fn bytes(self) -> [u8; 2] {
        self.0
    }

    /// No operation is running.
    pub const fn is_ready(self) -> bool {
        self.0[0] & 0x80 != 0
    }

    /// The last compare found the page and the buffer equal.
    pub const fn compare_matched(self) -> bool {
        self.0[0] & 0x40 == 0
    }

    /// Sector protection is on, by command or by the WP pin.
    pub const fn protection_enabled(self) -> bool {
        self.0[0] & 0x02 != 0
    }

    /// Pages have the power-of-two size.
    pub const fn binary_pages(self) -> bool {
        self.0[0] & 0x01 != 0
    }

    /// The last erase or program failed (EPE). Never set on a D part.
    pub const fn write_failed(self) -> bool {
        self.0[1] & 0x20 != 0
    }

    /// Lockdown has not been frozen (SLE). Never set on a D part.
    pub const fn lockdown_enabled(self) -> bool {
        self.0[1] & 0x08 != 0
    }

    /// The buffer whose program is suspended.
    pub const fn program_suspended(self) -> Option<Buffer> {
        match self.0[1] & 0x06 {
            0 => None,
            2 => Some(Buffer::One),
            _ => Some(Buffer::Two),
        }
    }

    /// An erase is suspended.
    pub const fn erase_suspended(self) -> bool {
        self.0[1] & 0x01 != 0
    }

    pub(crate) const fn is_suspended(self) -> bool {
        self.0[1] & 0x07 != 0
    }

    pub(crate) const fn density(self) -> u8 {
        self.0[0] >> 2 & 0x0F
    }
}

/// A set of sectors, as in the protection and lockdown registers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
pub struct SectorSet {
    pub(crate) bytes: [u8; 64],
    /// A sector that no part has was added.
    pub(crate) invalid: bool,
}

impl SectorSet {
    /// No sector.
    pub const EMPTY: Self = Self { bytes: [0; 64], invalid: false };

    /// This set and `sector`.
    pub const fn with(mut self, sector: Sector) -> Self {
        match Self::place(sector) {
            Some((byte, bits)) => self.bytes[byte] |= bits,
            None => self.invalid = true,
        }
        self
    }

    /// Whether `sector` is in the set.
    pub const fn contains(&self, sector: Sector) -> bool {
        match Self::place(sector) {
            Some((byte, bits)) => self.bytes[byte] & bits != 0,
            None => false,
        }
    }

    /// The byte and the bits that stand for `sector` (161E tables 7-4 and 7-5).
    const fn place(sector: Sector) -> Option<(usize, u8)> {
        match sector {
            Sector::ZeroA => Some((0, 0xC0)),
            Sector::ZeroB => Some((0, 0x30)),
            Sector::Number(n @ 1..64) => Some((n as usize, 0xFF)),
            Sector::Number(_) => None,
        }
    }
}
