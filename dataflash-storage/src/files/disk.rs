//! The file region, with the types of the bus and the geometry erased.

use core::cell::Cell;

use dataflash_core::geometry::Geometry;
use dataflash_core::{Bus, DataFlash};

use crate::Error;

/// An [`Error`] in a byte. The driver's own error waits in a [`Fault`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    Flash,
    /// The chip is worn out or protected.
    ReadOnly,
    Damaged,
    Full,
    NotFound,
    AlreadyExists,
    NotADirectory,
    IsADirectory,
    DirectoryNotEmpty,
    BadPath,
    Invalid,
}

pub type Outcome<T = ()> = Result<T, Failure>;

/// The driver's last error.
pub struct Fault<E>(Cell<Option<dataflash_core::Error<E>>>);

impl<E> Fault<E> {
    pub const fn new() -> Self {
        Self(Cell::new(None))
    }

    pub fn explain(&self, failure: Failure) -> Error<E> {
        match failure {
            Failure::Flash | Failure::ReadOnly => self.0.take().map_or(Error::Aborted, Error::Flash),
            Failure::Damaged => Error::Damaged,
            Failure::Full => Error::Full,
            Failure::NotFound => Error::NotFound,
            Failure::AlreadyExists => Error::AlreadyExists,
            Failure::NotADirectory => Error::NotADirectory,
            Failure::IsADirectory => Error::IsADirectory,
            Failure::DirectoryNotEmpty => Error::DirectoryNotEmpty,
            Failure::BadPath => Error::BadPath,
            Failure::Invalid => Error::Invalid,
        }
    }
}

/// A call to the driver.
pub enum Request<'a> {
    Read(&'a mut [u8]),
    ReadConfirmed(&'a mut [u8]),
    Write(&'a [u8]),
    /// So many blocks, unless the first is known to be erased.
    Erase(u32),
    Replace(u8),
    /// The same for a call that only reads. It counts as read-only on a supply that is too low.
    Mend(u8),
    TruncateBlock,
    /// Notes whether the page now reads differently.
    Settle(&'a mut bool),
}

/// The driver, for one call.
pub struct Driver<'a, B: Bus, G: Geometry> {
    pub flash: &'a mut DataFlash<B, G>,
    pub fault: &'a Fault<B::Error>,
}

pub trait Medium {
    fn serve(&mut self, address: u32, request: Request<'_>) -> Outcome;
}

impl<B: Bus, G: Geometry> Medium for Driver<'_, B, G> {
    fn serve(&mut self, address: u32, request: Request<'_>) -> Outcome {
        use dataflash_core::Error::{Protected, WornOut, WriteFailed};
        let flash = &mut *self.flash;
        let is_optional = matches!(request, Request::Mend(_));
        let result = match request {
            Request::Read(bytes) => flash.read(address, bytes),
            Request::ReadConfirmed(bytes) => flash.read_confirmed(address, bytes),
            Request::Write(pages) => flash.write_and_read_back(address, pages),
            Request::Erase(_) if flash.is_erased(address) => Ok(()),
            Request::Erase(blocks) => flash.erase(address, address + blocks * flash.block_size()),
            Request::Mend(_) if flash.has_failed_to_write() => Err(WriteFailed),
            Request::Replace(byte) | Request::Mend(byte) => flash.replace(address, &[byte]),
            Request::TruncateBlock => flash.truncate_block(address),
            Request::Settle(rewritten) => {
                flash.settle_reads(address, u32::MAX).map(|moved| *rewritten |= moved)
            }
        };
        result.map_err(|error| {
            let is_read_only =
                matches!(error, Protected | WornOut) || is_optional && matches!(error, WriteFailed);
            let failure = if is_read_only { Failure::ReadOnly } else { Failure::Flash };
            self.fault.0.set(Some(error));
            failure
        })
    }
}

/// For a repair: a chip that cannot be written stays readable without it.
pub fn unless_read_only(outcome: Outcome) -> Outcome {
    if outcome == Err(Failure::ReadOnly) { Ok(()) } else { outcome }
}

/// One bit of the region.
#[derive(Clone, Copy)]
pub struct Bit {
    pub address: u32,
    pub mask: u8,
}

pub struct Disk<'a> {
    pub medium: &'a mut dyn Medium,
    pub page_size: u32,
    pub block_size: u32,
    pub blocks: u32,
    /// A bit that confirmed reads give inverted, while it is not mended on the chip.
    pub inverted: Option<Bit>,
    /// The call is to change the filesystem, so it must not go on without a repair.
    pub is_writing: bool,
}

impl Disk<'_> {
    pub fn reborrow(&mut self) -> Disk<'_> {
        Disk { medium: &mut *self.medium, ..*self }
    }

    /// A damaged filesystem must not reach into the other regions.
    pub fn address(&self, block: u32, offset: u32) -> Outcome<u32> {
        if block < self.blocks { Ok(block * self.block_size + offset) } else { Err(Failure::Damaged) }
    }

    pub fn request(&mut self, block: u32, offset: u32, request: Request<'_>) -> Outcome {
        self.medium.serve(self.address(block, offset)?, request)
    }

    /// Reads bytes that a write may depend on.
    pub fn read(&mut self, block: u32, offset: u32, bytes: &mut [u8]) -> Outcome {
        let start = self.address(block, offset)?;
        self.medium.serve(start, Request::ReadConfirmed(bytes))?;
        if let Some(bit) = self.inverted
            && let Some(byte) = bytes.get_mut(bit.address.wrapping_sub(start) as usize)
        {
            *byte ^= bit.mask;
        }
        Ok(())
    }

    pub fn words<const N: usize>(&mut self, block: u32, offset: u32) -> Outcome<[u32; N]> {
        let mut bytes = [[0; 4]; N];
        self.read(block, offset, bytes.as_flattened_mut())?;
        Ok(bytes.map(u32::from_le_bytes))
    }

    pub fn word(&mut self, block: u32, offset: u32) -> Outcome<u32> {
        self.words(block, offset).map(|[word]| word)
    }
}

/// Reads a block forwards, a byte at a time, in few frames.
pub struct Reader {
    block: u32,
    start: u32,
    window: [u8; Self::WINDOW as usize],
}

impl Reader {
    /// It divides every block size.
    const WINDOW: u32 = 32;

    pub const fn new(block: u32) -> Self {
        Self { block, start: u32::MAX, window: [0; Self::WINDOW as usize] }
    }

    pub fn byte(&mut self, disk: &mut Disk<'_>, offset: u32) -> Outcome<u8> {
        let start = offset - offset % Self::WINDOW;
        if start != self.start {
            disk.read(self.block, start, &mut self.window)?;
            self.start = start;
        }
        Ok(self.window[(offset % Self::WINDOW) as usize])
    }
}
