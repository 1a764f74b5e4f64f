//! The adapter that runs the littlefs2 crate's `Filesystem` on a `DataFlash`.
//!
//! To littlefs2, the adapter is a block device. littlefs's C code does not handle everything that a power cut
//! can leave on an AT45. So the adapter first mounts the filesystem with the code in `files`, and lets that
//! code recover it. After that, the adapter only passes reads, writes and erases to the driver.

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

/// A [`littlefs2::driver::Storage`] of `BLOCKS` blocks, for any fixed geometry. [`Storage::littlefs2`]
/// creates an adapter for the file region, and [`new`](Self::new) creates an adapter for a whole `DataFlash`.
///
/// The adapter keeps the rewrite rule, levels wear, verifies each write and confirms each read. Creating an
/// adapter also repairs what a power cut has left unfinished. So after an `IO` error, create a new adapter
/// before you mount again.
///
/// The filesystem on top of the adapter has littlefs's own limits and bugs, which [`Files`](crate::Files)
/// does not have. `docs/littlefs2.md` in the repository lists them.
pub struct Littlefs2<B: Bus, G: Fixed, const BLOCKS: usize, F = DataFlash<B, G>> {
    flash: F,
    pending: PendingRecovery,
    error: Option<FlashError<B>>,
    report: fn(&FlashError<B>),
    geometry: core::marker::PhantomData<G>,
}

impl<B: Bus, G: Fixed, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// Returns the file region as a block device for littlefs2's `Filesystem`. This call formats the region
    /// if it is blank, and closes every [`Handle`](crate::Handle).
    ///
    /// [`Layout::file_blocks`](crate::Layout::file_blocks) computes `BLOCKS`. A wrong value gives
    /// [`Error::WrongBlockCount`], which holds the right value.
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
    /// Creates an adapter for a whole `DataFlash`, which can be owned or borrowed. If the flash is blank,
    /// format it with littlefs2.
    ///
    /// - A wrong `BLOCKS` gives [`Error::WrongBlockCount`], which holds the right value.
    /// - A filesystem that littlefs2 would refuse gives [`Error::ForeignFilesystem`], so that your code does
    ///   not format it by mistake.
    /// - A volume with a store or a log gives [`Error::ForeignFilesystem`] or [`Error::LayoutMismatch`].
    ///
    /// An error drops `flash`. If you need the flash after an error, try with a borrowed flash first.
    pub fn new(flash: F) -> Result<Self, B> {
        let whole = flash.borrow();
        check_blocks(BLOCKS, whole.capacity() as u32 / whole.block_size())?;
        Self::prepare(flash)
    }

    fn prepare(mut flash: F) -> Result<Self, B> {
        // Only a `Storage` can finish an interrupted format or resize.
        let job = Job(*flash.borrow_mut().job()?);
        if job.phase() > job::FORMAT || job.formats(Region::Files) {
            return Err(Error::LayoutMismatch);
        }
        // If the supply is too low to write, each try ages the chip. So only the first such boot tries.
        let may_write = !flash.borrow().has_failed_to_write();
        let pending = match recover::<B, G>(flash.borrow_mut(), BLOCKS, may_write) {
            Err(Error::Flash(WriteFailed | Protected | WornOut)) => {
                recover(flash.borrow_mut(), BLOCKS, false)?
            }
            pending => pending?,
        };
        Ok(Self { flash, pending, error: None, report: |_| {}, geometry: core::marker::PhantomData })
    }

    /// Does the recovery that had to wait when the adapter was created. It runs before each write and erase.
    fn finish_recovery(&mut self) -> core::result::Result<(), FlashError<B>> {
        if self.pending == PendingRecovery::Nothing {
            return Ok(());
        }
        if let Err(error) = recover::<B, G>(self.flash(), BLOCKS, true) {
            return Err(if let Error::Flash(error) = error { error } else { WriteFailed });
        }
        if self.pending == PendingRecovery::VisibleChange {
            // Recovery has changed folders that littlefs has already read, so littlefs must mount again.
            return Err(WriteFailed);
        }
        self.pending = PendingRecovery::Nothing;
        Ok(())
    }

    /// Takes the driver's error that caused the last `IO` error.
    pub fn take_error(&mut self) -> Option<FlashError<B>> {
        self.error.take()
    }

    /// Makes the adapter also pass each error of the driver to `report`. This is useful because a mounted
    /// `Filesystem` borrows the adapter, so you cannot call [`take_error`](Self::take_error).
    pub fn on_error(self, report: fn(&FlashError<B>)) -> Self {
        Self { report, ..self }
    }

    /// Borrows the flash, so that you can call `maintain`, `health` or `sleep`.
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
        // littlefs must not reach the store and the log, which follow the file region.
        let result = match offset.checked_add(len) {
            Some(end) if end <= BLOCKS * G::BLOCK_SIZE => call(self, offset as u32),
            _ => Err(dataflash_core::Error::OutOfBounds),
        };
        // The error must never be `CORRUPTION`. littlefs would treat that as the end of a log, and would
        // return the folder to an earlier state.
        result.map(|()| len).map_err(|error| {
            (self.report)(self.error.insert(error));
            io::Error::IO
        })
    }
}

/// The recovery that is still needed, because the adapter could not write when it was created.
#[derive(Clone, Copy, PartialEq, Eq)]
enum PendingRecovery {
    Nothing,
    /// Pairs may end in torn commits. littlefs ignores those too, so removing them does not change what it
    /// sees.
    TornCommits,
    /// A change to two pairs is half done, or a decayed word is corrected only in RAM. Recovery will change
    /// what littlefs sees.
    VisibleChange,
}

/// Mounts the filesystem, and recovers it if `may_write` is set. This cannot be left to littlefs, which would
/// append to a torn commit, and can lose a file when it finishes an interrupted rename.
#[inline(never)]
fn recover<B: Bus, G: Fixed>(
    flash: &mut DataFlash<B, G>,
    blocks: usize,
    may_write: bool,
) -> Result<PendingRecovery, B> {
    let (memory, page) = (&mut { Memory::NEW }, &mut { G::ZERO_PAGE });
    memory.state.blocks = blocks as u32;
    flash.mount()?;
    let mut filesystem = Filesystem::new(flash, page, memory);
    if may_write {
        filesystem.disk.start_writing();
    }
    let outcome = match filesystem.mount() {
        Err(Failure::Unreadable) => match has_store_or_log(&mut filesystem.disk) {
            Ok(true) => return Err(Error::LayoutMismatch),
            outcome => outcome.map(|_| PendingRecovery::Nothing),
        },
        Err(failure) => Err(failure),
        Ok(()) if filesystem.state.version != VERSIONS[0] => {
            return Err(Error::ForeignFilesystem { field: "disk_version" });
        }
        Ok(()) if may_write => filesystem
            .prepare_change()
            .and_then(|()| filesystem.relink_unlisted(Rollback::Damage))
            .map(|_| PendingRecovery::Nothing),
        Ok(()) if filesystem.state.global != GlobalState::ZERO || filesystem.disk.has_corrections() => {
            Ok(PendingRecovery::VisibleChange)
        }
        Ok(()) => Ok(PendingRecovery::TornCommits),
    };
    outcome.map_err(|failure| filesystem.error_for(failure))
}

fn has_store_or_log(disk: &mut Disk<'_, impl Medium>) -> Outcome<bool> {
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
            this.finish_recovery()?;
            this.flash().write_and_read_back(offset, pages)
        })
    }

    fn erase(&mut self, offset: usize, len: usize) -> io::Result<usize> {
        self.serve(offset, len, |this, offset| {
            this.finish_recovery()?;
            this.flash().erase(offset, offset + len as u32)
        })
    }
}

dataflash_core::extension::opaque! {
    Littlefs2 [B: Bus, G: Fixed, const BLOCKS: usize, F] [B, G, BLOCKS, F];
}
