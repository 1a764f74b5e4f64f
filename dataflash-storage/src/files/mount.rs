//! Lending out the filesystem: mounting it when it is needed, and formatting it when it is blank.

use dataflash_core::geometry::Geometry;
use dataflash_core::{Bus, DataFlash};

use super::content::{Content, Editor};
use super::disk::{Disk, Driver, Failure, Fault, Outcome};
use super::file::{File, Progress};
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
        Self { memory: Memory::NEW, buffer: [G::ZERO_PAGE; CACHE] }
    };

    pub fn forget(&mut self) {
        self.memory.state.pins.clear();
        self.memory.state = State::NEW;
    }

    pub fn mount<B: Bus>(&mut self, volume: &mut Volume<B, G>) -> Result<(), B> {
        self.borrow(volume).mount()
    }

    pub fn maintain<B: Bus>(&mut self, volume: &mut Volume<B, G>) -> Result<bool, B> {
        let was_mounted = self.memory.state.mounted;
        self.borrow(volume).reading(|filesystem| Ok(!was_mounted || filesystem.maintain()?))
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

impl<E> Loan<'_, E> {
    pub fn file<'a>(&'a mut self, content: &'a mut Content, progress: &'a mut Progress) -> File<'a, E> {
        let editor = Editor { filesystem: self.filesystem.reborrow(), content, buffer: self.buffer };
        File { editor, progress, fault: self.fault }
    }
}

type Work<'a, E> = dyn FnMut(Loan<'_, E>) -> core::result::Result<(), Error<E>> + 'a;

impl<G: Geometry> Memory<G> {
    pub const NEW: Self = Self { state: State::NEW, map: G::ZERO_BLOCK_BITS, program_cache: G::ZERO_PAGE };

    /// Runs `work` on the first `blocks` of the flash.
    pub fn lend<B: Bus>(
        &mut self,
        flash: &mut DataFlash<B, G>,
        blocks: u32,
        read_cache: &mut G::Page,
        buffer: &mut [G::Page],
        work: &mut Work<'_, B::Error>,
    ) -> Result<(), B> {
        let (page_size, block_size) = (flash.page_size(), flash.block_size());
        let (page_len, buffer_len) = (page_size as usize, page_size as usize * buffer.len());
        let fault = &Fault::new();
        let filesystem = Filesystem {
            disk: Disk {
                medium: &mut Driver { flash, fault },
                page_size,
                block_size,
                blocks,
                inverted: None,
                is_writing: false,
            },
            state: &mut self.state,
            map: Map(self.map.as_mut()),
            read_cache: &mut read_cache.as_mut()[..page_len],
            program_cache: &mut self.program_cache.as_mut()[..page_len],
            uncommitted: [None; 3],
        };
        work(Loan { filesystem, buffer: &mut G::flatten(buffer)[..buffer_len], fault })
    }
}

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
        let blocks = self.volume.blocks(Region::Files)?.end;
        let Volume { flash, page, .. } = &mut *self.volume;
        self.memory.lend(flash, blocks, page, self.buffer, &mut |loan| {
            result = Some(work.take().ok_or(Error::Invalid)?(loan)?);
            Ok(())
        })?;
        result.ok_or(Error::Invalid)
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
                self.volume.superblocks()?.iter().flatten().any(|found| found.block_size() != block_size);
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
