//! Lending out the filesystem: mounting it when it is needed, and formatting it when it is blank.

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;

use super::disk::{Disk, Driver, Failure, Fault, Outcome};
use super::filesystem::{Filesystem, State};
use super::space::Map;
use super::{Files, Result};
use crate::blocking::Volume;
use crate::{Error, Region};

/// All of the filesystem's memory.
pub(crate) struct FileState<G: Geometry, const CACHE: usize> {
    memory: Memory<G>,
    /// For the file that is being written.
    buffer: [G::Page; CACHE],
}

pub(super) struct Memory<G: Geometry> {
    pub state: State,
    map: G::BlockBits,
    program_cache: G::Page,
}

impl<G: Geometry, const CACHE: usize> FileState<G, CACHE> {
    pub const NEW: Self = {
        assert!(matches!(CACHE, 1 | 2 | 4 | 8), "CACHE must be 1, 2, 4 or 8 pages");
        let memory = Memory { state: State::NEW, map: G::ZERO_BLOCK_BITS, program_cache: G::ZERO_PAGE };
        Self { memory, buffer: [G::ZERO_PAGE; CACHE] }
    };

    pub fn forget(&mut self) {
        self.memory.state = State::NEW;
    }

    pub fn mount<B: Bus>(&mut self, volume: &mut Volume<B, G>) -> Result<(), B> {
        self.borrow(volume).mount()
    }

    pub(super) fn borrow<'a, B>(&'a mut self, volume: &'a mut Volume<B, G>) -> Files<'a, B, G> {
        Files { volume, memory: &mut self.memory, buffer: &mut self.buffer }
    }
}

/// What a call may use.
pub(super) struct Loan<'a, E> {
    pub filesystem: Filesystem<'a>,
    pub buffer: &'a mut [u8],
    pub fault: &'a Fault<E>,
}

type Work<'a, E> = dyn FnMut(Loan<'_, E>) -> core::result::Result<(), Error<E>> + 'a;

impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Runs `work` on the mounted filesystem.
    pub(super) fn with<R>(&mut self, work: impl FnOnce(Loan<'_, B::Error>) -> Result<R, B>) -> Result<R, B> {
        self.mount()?;
        self.with_unmounted(work)
    }

    /// Like [`with`](Self::with), for work that needs no more than the folders.
    pub(super) fn reading<R>(
        &mut self,
        work: impl FnOnce(&mut Filesystem<'_>) -> Outcome<R>,
    ) -> Result<R, B> {
        self.with(|mut loan| work(&mut loan.filesystem).map_err(|failure| loan.fault.explain(failure)))
    }

    pub(super) fn writing(&mut self, work: impl FnOnce(&mut Filesystem<'_>) -> Outcome) -> Result<(), B> {
        self.reading(|filesystem| filesystem.tidy().and_then(|()| work(filesystem)))
    }

    fn with_unmounted<R>(&mut self, work: impl FnOnce(Loan<'_, B::Error>) -> Result<R, B>) -> Result<R, B> {
        // Through `dyn`, so that each caller's closure does not get a copy of `lend`.
        let (mut work, mut result) = (Some(work), None);
        self.lend(&mut |loan| {
            result = Some(work.take().ok_or(Error::Invalid)?(loan)?);
            Ok(())
        })?;
        result.ok_or(Error::Invalid)
    }

    fn lend(&mut self, work: &mut Work<'_, B::Error>) -> Result<(), B> {
        let blocks = self.volume.blocks(Region::Files)?.end;
        let Volume { flash, page, .. } = &mut *self.volume;
        let (page_size, block_size) = (flash.page_size(), flash.block_size());
        let (page_len, buffer_len) = (page_size as usize, page_size as usize * self.buffer.len());
        let fault = &Fault::new();
        let filesystem = Filesystem {
            disk: Disk {
                medium: &mut Driver { flash, fault },
                page_size,
                block_size,
                blocks,
                inverted: None,
            },
            state: &mut self.memory.state,
            map: Map(self.memory.map.as_mut()),
            read_cache: &mut page.as_mut()[..page_len],
            program_cache: &mut self.memory.program_cache.as_mut()[..page_len],
            uncommitted: [None; 3],
        };
        work(Loan { filesystem, buffer: &mut G::flatten(self.buffer)[..buffer_len], fault })
    }

    fn mount(&mut self) -> Result<(), B> {
        if self.memory.state.mounted {
            return self.volume.blocks(Region::Files).map(drop);
        }
        let mount = |mut loan: Loan<'_, B::Error>| match loan.filesystem.mount() {
            Ok(None) => Ok(()),
            Ok(Some(field)) => Err(Error::ForeignFilesystem { field }),
            Err(Failure::Damaged) => Err(Error::Unreadable(Region::Files)),
            Err(failure) => Err(loan.fault.explain(failure)),
        };
        match self.with_unmounted(mount) {
            Err(Error::Unreadable(_)) => {}
            result => return result,
        }
        let blocks = self.volume.blocks(Region::Files)?;
        let block_size = self.volume.flash.block_size();
        if !self.volume.is_blank(Region::Files, blocks)? {
            let foreign =
                self.volume.superblocks()?.iter().flatten().any(|found| found.block_size != block_size);
            return Err(if foreign {
                Error::ForeignFilesystem { field: "block_size" }
            } else {
                Error::Unreadable(Region::Files)
            });
        }
        self.with_unmounted(|mut loan| {
            loan.filesystem.format().map_err(|failure| loan.fault.explain(failure))
        })?;
        self.with_unmounted(mount)
    }
}
