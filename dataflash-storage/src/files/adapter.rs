//! The block device for littlefs2's own `Filesystem`.

use core::borrow::BorrowMut;
use core::ops::Add;

use dataflash_core::Error::WriteFailed;
use dataflash_core::geometry::{self, Fixed};
use dataflash_core::{Bus, DataFlash};
use littlefs2::consts::{U8, U32, U256, U264, U512, U528, U1024};
use littlefs2::io;

use super::Result;
use super::disk::{Disk, Failure, Outcome, unless_read_only};
use super::mount::{Loan, Memory};
use super::recovery::DISK_VERSIONS;
use crate::encoding::record::BLOCK_HEADER_SIZE;
use crate::volume::header::BlockHeader;
use crate::{Error, Region, Storage};

type FlashError<B> = dataflash_core::Error<<B as Bus>::Error>;

/// A [`littlefs2::driver::Storage`] of `BLOCKS` blocks, on any fixed geometry: the file region from
/// [`Storage::littlefs2`], or a whole `DataFlash` from [`new`](Self::new).
///
/// It keeps the rewrite rule, levels wear, verifies each write and confirms each read. Making one
/// also clears up after a power cut, so make a new one before you mount again after an `IO` error.
/// [`Files`](crate::Files) has more guards, which the guide lists.
pub struct Littlefs2<B: Bus, G: Fixed, const BLOCKS: usize, F = DataFlash<B, G>> {
    flash: F,
    left: Left,
    error: Option<FlashError<B>>,
    report: fn(&FlashError<B>),
    geometry: core::marker::PhantomData<G>,
}

impl<B: Bus, G: Fixed, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// The file region for littlefs2's own `Filesystem`. A blank one is formatted, and any
    /// [`Handle`](crate::Handle) is closed.
    ///
    /// A wrong `BLOCKS` gives [`Error::WrongBlockCount`], which has the right one.
    pub fn littlefs2<const BLOCKS: usize>(
        &mut self,
    ) -> Result<Littlefs2<B, G, BLOCKS, &mut DataFlash<B, G>>, B> {
        check_blocks(BLOCKS, self.volume.blocks(Region::Files)?.end)?;
        match self.files.mount(&mut self.volume) {
            Ok(()) | Err(Error::Unreadable(_)) => {}
            Err(error) => return Err(error),
        }
        self.files.forget();
        Littlefs2::prepare(&mut self.volume.flash)
    }
}

impl<B: Bus, G: Fixed, const BLOCKS: usize, F: BorrowMut<DataFlash<B, G>>> Littlefs2<B, G, BLOCKS, F> {
    /// All of a `DataFlash`, owned or borrowed. Formatting a blank one is left to littlefs2.
    ///
    /// A wrong `BLOCKS` gives [`Error::WrongBlockCount`], which has the right one. A filesystem that
    /// littlefs2 would refuse, and your code might then format, gives [`Error::ForeignFilesystem`]. A
    /// volume with a store or a log gives that or [`Error::LayoutMismatch`]. To keep the flash after an
    /// error, try with a borrowed one first.
    pub fn new(flash: F) -> Result<Self, B> {
        let whole = flash.borrow();
        check_blocks(BLOCKS, whole.capacity() as u32 / whole.block_size())?;
        Self::prepare(flash)
    }

    fn prepare(mut flash: F) -> Result<Self, B> {
        // On a supply that is too low, each try would age the chip. So only the first boot makes one.
        let may_write = flash.borrow_mut().mount().map(|()| !flash.borrow().has_failed_to_write())?;
        let left = match clear_up::<B, G>(flash.borrow_mut(), BLOCKS, may_write) {
            Err(Error::Flash(WriteFailed)) => clear_up(flash.borrow_mut(), BLOCKS, false)?,
            left => left?,
        };
        Ok(Self { flash, left, error: None, report: |_| {}, geometry: core::marker::PhantomData })
    }

    /// Comes before each change by littlefs.
    fn finish_clearing_up(&mut self) -> core::result::Result<(), FlashError<B>> {
        if self.left == Left::Nothing {
            return Ok(());
        }
        if let Err(error) = clear_up::<B, G>(self.flash(), BLOCKS, true) {
            return Err(if let Error::Flash(error) = error { error } else { WriteFailed });
        }
        if self.left == Left::Change {
            // littlefs has mounted the folders as they were, and must mount again.
            return Err(WriteFailed);
        }
        self.left = Left::Nothing;
        Ok(())
    }

    /// The driver's error behind the last `IO` error.
    pub fn take_error(&mut self) -> Option<FlashError<B>> {
        self.error.take()
    }

    /// Has each of the driver's errors passed to `report` too, since a mounted `Filesystem` does not
    /// let go of its device.
    pub fn on_error(self, report: fn(&FlashError<B>)) -> Self {
        Self { report, ..self }
    }

    /// The flash beneath, for `maintain`, `health` and `sleep`.
    pub fn flash(&mut self) -> &mut DataFlash<B, G> {
        self.flash.borrow_mut()
    }

    /// Gives back the flash.
    pub fn release(self) -> F {
        self.flash
    }

    fn serve(
        &mut self,
        offset: usize,
        len: usize,
        call: impl FnOnce(&mut Self, u32) -> core::result::Result<(), FlashError<B>>,
    ) -> io::Result<usize> {
        // The store and the log lie behind the files.
        let result = match offset.checked_add(len) {
            Some(end) if end <= BLOCKS * G::BLOCK_SIZE => call(self, offset as u32),
            _ => Err(dataflash_core::Error::OutOfBounds),
        };
        // Never `CORRUPTION`: littlefs would take it for the end of a log, and roll back.
        result.map(|()| len).map_err(|error| {
            (self.report)(self.error.insert(error));
            io::Error::IO
        })
    }
}

/// What is still to be cleared up after a power cut.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Left {
    Nothing,
    /// Torn commits, which littlefs does not see either.
    Remains,
    /// A change to two pairs.
    Change,
}

/// littlefs would build on a torn commit, and can lose a file as it ends a rename that was cut.
#[inline(never)]
fn clear_up<B: Bus, G: Fixed>(
    flash: &mut DataFlash<B, G>,
    blocks: usize,
    may_write: bool,
) -> Result<Left, B> {
    let (memory, page, mut left) = (&mut { Memory::NEW }, &mut { G::ZERO_PAGE }, Left::Nothing);
    memory.lend(flash, blocks as u32, page, &mut [], &mut |loan| {
        let Loan { mut filesystem, fault, .. } = loan;
        filesystem.disk.is_writing = may_write;
        match filesystem.mount() {
            Err(Failure::Damaged) => match holds_a_ring(&mut filesystem.disk) {
                Ok(false) => Ok(()),
                Ok(true) => Err(Error::LayoutMismatch),
                Err(failure) => Err(fault.explain(failure)),
            },
            Err(failure) => Err(fault.explain(failure)),
            Ok(Some(field)) => Err(Error::ForeignFilesystem { field }),
            Ok(None) if filesystem.state.limits.disk_version != DISK_VERSIONS[0] => {
                Err(Error::ForeignFilesystem { field: "disk_version" })
            }
            Ok(None) if may_write => {
                unless_read_only(filesystem.tidy()).map_err(|failure| fault.explain(failure))
            }
            Ok(None) => {
                let is_changing = filesystem.state.global != [0; 3] || filesystem.disk.inverted.is_some();
                left = if is_changing { Left::Change } else { Left::Remains };
                Ok(())
            }
        }
    })?;
    Ok(left)
}

fn holds_a_ring(disk: &mut Disk<'_>) -> Outcome<bool> {
    let mut bytes = [0; BLOCK_HEADER_SIZE as usize];
    for block in 0..disk.blocks {
        disk.read(block, 0, &mut bytes)?;
        if BlockHeader::decode(&bytes).is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn check_blocks<E>(named: usize, blocks: u32) -> core::result::Result<(), Error<E>> {
    if named == blocks as usize { Ok(()) } else { Err(Error::WrongBlockCount { blocks: blocks as u16 }) }
}

/// littlefs2 wants its cache, which is one page, as a type.
macro_rules! devices {
    ($($page:ty: $($geometry:ident)*;)*) => {$($(
        impl<B: Bus, const BLOCKS: usize, F: BorrowMut<DataFlash<B, geometry::$geometry>>>
            littlefs2::driver::Storage for Littlefs2<B, geometry::$geometry, BLOCKS, F>
        {
            const READ_SIZE: usize = 1;
            const WRITE_SIZE: usize = geometry::$geometry::PAGE_SIZE;
            const BLOCK_SIZE: usize = geometry::$geometry::BLOCK_SIZE;
            const BLOCK_COUNT: usize = BLOCKS;
            type CACHE_SIZE = $page;
            type LOOKAHEAD_SIZE = U8;

            fn read(&mut self, offset: usize, bytes: &mut [u8]) -> io::Result<usize> {
                self.serve(offset, bytes.len(), |this, offset| this.flash().read_confirmed(offset, bytes))
            }

            fn write(&mut self, offset: usize, pages: &[u8]) -> io::Result<usize> {
                self.serve(offset, pages.len(), |this, offset| {
                    this.finish_clearing_up()?;
                    this.flash().write_and_read_back(offset, pages)
                })
            }

            fn erase(&mut self, offset: usize, len: usize) -> io::Result<usize> {
                self.serve(offset, len, |this, offset| {
                    this.finish_clearing_up()?;
                    this.flash().erase(offset, offset + len as u32)
                })
            }
        }
    )*)*};
}

devices! {
    U256: At45db011Binary At45db021Binary At45db041Binary At45db081Binary At45db641Binary;
    U264: At45db011 At45db021 At45db041 At45db081 At45db641;
    U512: At45db161Binary At45db321Binary;
    U528: At45db161 At45db321;
    U1024: At45db642Binary;
    <U1024 as Add<U32>>::Output: At45db642;
}

crate::opaque::opaque! {
    Littlefs2 [B: Bus, G: Fixed, const BLOCKS: usize, F] [B, G, BLOCKS, F];
}
