//! What can go wrong.

use core::fmt::Debug;

use embedded_storage::nor_flash::{NorFlashError, NorFlashErrorKind};

use crate::Part;

/// An error from the driver. `E` is the bus's own error.
///
/// The driver stays usable after any error. The next call finds out what state the chip is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Error<E> {
    /// The bus failed.
    #[error("the bus failed: {0:?}")]
    Bus(E),
    /// The WP or RESET pin could not be driven.
    #[error("a control pin could not be driven")]
    Pin,
    /// Nothing answers, or the chip has stopped answering.
    #[error("no chip answers; check power, wiring and chip select")]
    NoChip,
    /// A chip answers, but it is not a known AT45.
    #[error("the chip with ID {id:02X?} is not a known AT45")]
    UnknownChip {
        /// The first bytes of the chip's answer to the ID command, 9Fh.
        id: [u8; 3],
    },
    /// The chip is an AT45, but not of the geometry or the part that was named.
    #[error("the chip is an {found}, which is not the one that was named")]
    WrongChip {
        /// The part that answered.
        found: Part,
    },
    /// The chip's page size differs from that of the geometry type, or from that of the data on the chip. The
    /// driver never changes the page size by itself.
    #[error("the chip has {found}-byte pages, but {}-byte pages were expected", other_page_size(*found))]
    WrongPageSize {
        /// The size that the chip is set to.
        found: u16,
    },
    /// The stated SPI clock is too fast for the part, or for the chosen read command.
    #[error("the SPI clock is over the limit of {max_mhz} MHz")]
    ClockTooFast {
        /// The fastest clock allowed.
        max_mhz: u8,
    },
    /// The chip stayed busy for far longer than the datasheet allows. The next call resets an E or DQ part. A
    /// D part needs a pulse on its RESET pin, or a power cycle.
    #[error("the chip stayed busy for too long")]
    Timeout,
    /// An offset or a length is not a multiple of the page (writes) or the block (erases).
    #[error("the offset and length must be multiples of {unit} bytes")]
    NotAligned {
        /// The size that they must be multiples of.
        unit: u16,
    },
    /// An address, length, page, block or sector is out of range.
    #[error("the address or length is out of range")]
    OutOfBounds,
    /// This part, or this bus, lacks the command. Nothing was sent.
    #[error("this part or bus lacks the command")]
    Unsupported,
    /// The command is not allowed while an operation is suspended. Nothing was sent.
    #[error("not allowed while an operation is suspended")]
    Suspended,
    /// Protection, lockdown or the WP pin made the chip ignore the command.
    #[error("the target is protected or locked down")]
    Protected,
    /// An erase or a program failed its verification.
    ///
    /// [`DataFlash`](crate::DataFlash) normally moves the data to another block instead. It gives this error
    /// only if writes fail all over the chip, as they do on a low supply. It retires no block in that case.
    #[error("an erase or program failed verification")]
    WriteFailed,
    /// The configured rewrite limit is too low to be kept.
    #[error("the rewrite limit must be at least {min} for this chip")]
    LimitTooLow {
        /// The lowest limit that can be kept.
        min: u16,
    },
    /// The configured rewrite limit is above the part's.
    #[error("the rewrite limit must be at most {max} for this chip; naming the part may raise that")]
    LimitTooHigh {
        /// The highest limit allowed.
        max: u16,
    },
    /// The chip holds a volume on other sectors than the configured ones. Nothing was written.
    #[error("the chip holds a volume on sectors {start}..{end}, not on the configured ones")]
    WrongSectors {
        /// The volume's first sector.
        start: u8,
        /// One past its last sector.
        end: u8,
    },
    /// The journal has lost too many records to be read safely, or other data lies in its place. The chip's
    /// content has not changed.
    #[error("the block journal is damaged, or other data lies in its place")]
    JournalDamaged,
    /// A later release wrote the journal. Nothing was written.
    #[error("the block journal has format version {version}, which is newer than this driver")]
    NewerFormat {
        /// The version on the chip.
        version: u8,
    },
    /// No spare block or no journal page works any more. All data stays readable, but nothing can be written.
    /// A poor supply can have the same effect, so try [`DataFlash::refresh`](crate::DataFlash::refresh) once
    /// on a good supply.
    #[error("the chip is worn out: no spare blocks are left, and it is now read-only")]
    WornOut,
    /// The chip is an AT45 that this driver cannot drive.
    #[error("the chip is an AT45DB{megabits:02}1{}, which is not supported", char::from(*series))]
    UnsupportedChip {
        /// The size of the chip.
        megabits: u8,
        /// The letter of its series, in ASCII. `B` also stands for the series before it.
        series: u8,
    },
    /// A partition's sectors overlap the configured volume, or the volume that is on the chip. Nothing was
    /// written.
    #[error("the partition overlaps the volume; keep its sectors out with `Config::sectors`")]
    InsideVolume,
}

// The driver's code is a tenth smaller when a `Result` fits in one register.
const _: () = assert!(size_of::<Result<(), Error<u8>>>() == 4);

fn other_page_size(size: u16) -> u16 {
    if size.is_power_of_two() { size / 32 * 33 } else { size / 33 * 32 }
}

impl<E: Debug> NorFlashError for Error<E> {
    fn kind(&self) -> NorFlashErrorKind {
        match self {
            Self::NotAligned { .. } => NorFlashErrorKind::NotAligned,
            Self::OutOfBounds => NorFlashErrorKind::OutOfBounds,
            _ => NorFlashErrorKind::Other,
        }
    }
}

/// Checks that `len` bytes at `offset` lie within `capacity` and on multiples of `unit`.
pub(crate) fn check_span<E>(offset: u32, len: usize, capacity: u32, unit: u32) -> Result<(), Error<E>> {
    if offset > capacity || len > (capacity - offset) as usize {
        Err(Error::OutOfBounds)
    } else if !offset.is_multiple_of(unit) || !(len as u32).is_multiple_of(unit) {
        Err(Error::NotAligned { unit: unit as u16 })
    } else {
        Ok(())
    }
}
