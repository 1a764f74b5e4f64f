//! littlefs2's own `Filesystem` on our flash. This file is its block device.

mod metadata;

pub use metadata::Littlefs2Metadata;

use core::borrow::BorrowMut;

use dataflash_core::Error::{Protected, WornOut, WriteFailed};
use dataflash_core::geometry::Fixed;
use dataflash_core::{Bus, DataFlash};
use littlefs2::consts::U8;
use littlefs2::io;

use crate::blocking::{Disk, Filesystem, Medium};
use crate::encoding::record::BLOCK_HEADER_SIZE;
use crate::files::failure::{Failure, Outcome};
use crate::files::state::Memory;
use crate::littlefs::pair::{GlobalState, Rollback};
use crate::littlefs::superblock::VERSIONS;
use crate::volume::Reading;
use crate::volume::header::BlockHeader;
use crate::volume::job::{self, Job};
use crate::{Error, Region, Storage};

type Result<T, B> = core::result::Result<T, Error<<B as Bus>::Error>>;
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
    /// [`Layout::file_blocks`](crate::Layout::file_blocks) computes `BLOCKS`. A wrong one gives
    /// [`Error::WrongBlockCount`], which has the right one.
    pub fn littlefs2<const BLOCKS: usize>(
        &mut self,
    ) -> Result<Littlefs2<B, G, BLOCKS, &mut DataFlash<B, G>>, B> {
        check_blocks(BLOCKS, self.volume.blocks(Region::Files)?.end)?;
        match self.mount_files() {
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
        // Only a `Storage` can finish its format or its resize.
        let job = Job(*flash.borrow_mut().job()?);
        if job.phase() > job::FORMAT || job.formats(Region::Files) {
            return Err(Error::LayoutMismatch);
        }
        // On a supply that is too low, each try would age the chip. So only the first boot makes one.
        let may_write = !flash.borrow().has_failed_to_write();
        let left = match clear_up::<B, G>(flash.borrow_mut(), BLOCKS, may_write) {
            Err(Error::Flash(WriteFailed | Protected | WornOut)) => {
                clear_up(flash.borrow_mut(), BLOCKS, false)?
            }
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
    let (memory, page) = (&mut { Memory::NEW }, &mut { G::ZERO_PAGE });
    memory.state.blocks = blocks as u32;
    flash.mount()?;
    let mut filesystem = Filesystem::new(flash, page, memory);
    if may_write {
        filesystem.disk.start_writing();
    }
    let outcome = match filesystem.mount() {
        Err(Failure::Unreadable) => match holds_a_ring(&mut filesystem.disk) {
            Ok(true) => return Err(Error::LayoutMismatch),
            outcome => outcome.map(|_| Left::Nothing),
        },
        Err(failure) => Err(failure),
        Ok(()) if filesystem.state.version != VERSIONS[0] => {
            return Err(Error::ForeignFilesystem { field: "disk_version" });
        }
        Ok(()) if may_write => filesystem
            .prepare_change()
            .and_then(|()| filesystem.relink_strays(Rollback::Damage))
            .map(|_| Left::Nothing),
        Ok(()) if filesystem.state.global != GlobalState::ZERO || filesystem.disk.has_corrections() => {
            Ok(Left::Change)
        }
        Ok(()) => Ok(Left::Remains),
    };
    outcome.map_err(|failure| filesystem.explain(failure))
}

fn holds_a_ring(disk: &mut Disk<'_, impl Medium>) -> Outcome<bool> {
    let mut bytes = [0; BLOCK_HEADER_SIZE as usize];
    for block in 0..disk.blocks {
        disk.read(block, 0, &mut bytes, Reading::Confirmed)?;
        if BlockHeader::decode(&bytes).is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}

fn check_blocks<E>(named: usize, blocks: u32) -> core::result::Result<(), Error<E>> {
    if named == blocks as usize { Ok(()) } else { Err(Error::WrongBlockCount { blocks: blocks as u16 }) }
}

impl<B: Bus, G: Fixed, const BLOCKS: usize, F: BorrowMut<DataFlash<B, G>>> littlefs2::driver::Storage
    for Littlefs2<B, G, BLOCKS, F>
{
    const READ_SIZE: usize = 1;
    const WRITE_SIZE: usize = G::PAGE_SIZE;
    const BLOCK_SIZE: usize = G::BLOCK_SIZE;
    const BLOCK_COUNT: usize = BLOCKS;
    type CACHE_SIZE = G::PageLength;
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

crate::opaque::opaque! {
    Littlefs2 [B: Bus, G: Fixed, const BLOCKS: usize, F] [B, G, BLOCKS, F];
}
