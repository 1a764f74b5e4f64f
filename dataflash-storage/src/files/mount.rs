//! Mounting littlefs when it is needed, and formatting it when it is blank.

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;

use super::lfs::{Lfs, Memory, Settings, State};
use super::path::Path;
use super::{Files, Result};
use crate::blocking::io::Volume;
use crate::{Error, Region};

/// littlefs2 writes 2.0, so that is what is formatted. Other tools default to 2.1.
const DISK_VERSIONS: [u32; 2] = [0x0002_0000, 0x0002_0001];

/// All of littlefs's memory.
pub(crate) struct FileState<G: Geometry, const CACHE: usize> {
    state: State,
    /// For reading, for programming and for the open file.
    caches: [[G::Page; CACHE]; 3],
    status: Status,
}

pub(super) struct Status {
    /// The disk version, while littlefs's state matches the chip.
    mounted: Option<u32>,
    /// No temporary file is left.
    tidy: bool,
}

impl<G: Geometry, const CACHE: usize> FileState<G, CACHE> {
    pub const NEW: Self = {
        assert!(matches!(CACHE, 1 | 2 | 4 | 8), "CACHE must be 1, 2, 4 or 8 pages");
        Self {
            state: State::NEW,
            caches: [[G::ZERO_PAGE; CACHE]; 3],
            status: Status { mounted: None, tidy: false },
        }
    };

    pub fn forget(&mut self) {
        self.status.mounted = None;
    }

    pub fn mount<B: Bus>(&mut self, volume: &mut Volume<B, G>) -> Result<(), B> {
        self.borrow(volume).ready().map(drop)
    }

    pub(super) fn borrow<'a, B>(&'a mut self, volume: &'a mut Volume<B, G>) -> Files<'a, B, G> {
        let memory = Memory { state: &mut self.state, caches: self.caches.as_flattened_mut() };
        Files { volume, memory, status: &mut self.status }
    }
}

impl<B: Bus, G: Geometry> Files<'_, B, G> {
    pub(super) fn reading<R>(
        &mut self,
        work: impl FnOnce(&mut Lfs<'_, B::Error>) -> Result<R, B>,
    ) -> Result<R, B> {
        let settings = self.ready()?;
        // After a fault on the flash, or a panic, littlefs's state cannot be trusted.
        self.status.mounted = None;
        let (result, faulted) = self.memory.with(self.volume, settings, work);
        if !faulted {
            self.status.mounted = Some(settings.disk_version);
        }
        result
    }

    pub(super) fn writing<R>(
        &mut self,
        work: impl FnOnce(&mut Lfs<'_, B::Error>) -> Result<R, B>,
    ) -> Result<R, B> {
        self.tidy()?;
        let result = self.reading(work);
        if result.is_err() {
            // littlefs keeps a failed rename in RAM, and its next commit would then remove
            // whichever entry has the source's place.
            self.status.mounted = None;
        }
        result
    }

    /// Removes what a failure or a power cut left of a new file.
    pub(super) fn tidy(&mut self) -> Result<(), B> {
        self.ready()?;
        if !self.status.tidy {
            match self.reading(|lfs| lfs.remove(Path::temporary())) {
                Ok(()) | Err(Error::NotFound) => self.status.tidy = true,
                Err(error) => {
                    self.status.mounted = None;
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    /// Until a rename is finished, littlefs 2.9 hides the entry that follows its source. Firmware
    /// would take that file for missing, and might write a default over it.
    fn finish_move(&mut self, settings: Settings) -> Result<(), B> {
        use dataflash_core::Error::{Protected, WornOut};
        if !self.memory.state.has_pending_move() {
            return Ok(());
        }
        match self.memory.with(self.volume, settings, |lfs| lfs.finish_move()).0 {
            // Nothing can be overwritten then, and the other files must stay readable.
            Err(Error::Flash(Protected | WornOut) | Error::Full) => {
                self.memory.with(self.volume, settings, |lfs| lfs.mount()).0
            }
            result => result,
        }
    }

    fn ready(&mut self) -> Result<Settings, B> {
        let blocks = self.volume.blocks(Region::Files)?.end;
        let settings = |disk_version, settle| Settings { blocks, disk_version, settle };
        if let Some(disk_version) = self.status.mounted {
            return Ok(settings(disk_version, false));
        }
        self.status.tidy = false;
        for disk_version in DISK_VERSIONS {
            let mut result = self.memory.with(self.volume, settings(disk_version, true), |lfs| lfs.mount()).0;
            if matches!(result, Err(Error::Damaged)) {
                if !self.volume.is_blank(Region::Files, 0..blocks)? {
                    return Err(Error::Unreadable(Region::Files));
                }
                let format = |lfs: &mut Lfs<'_, _>| lfs.format().and_then(|()| lfs.mount());
                result = self.memory.with(self.volume, settings(disk_version, false), format).0;
            }
            if !matches!(result, Err(Error::Invalid)) {
                result?;
                self.finish_move(settings(disk_version, false))?;
                self.status.mounted = Some(disk_version);
                return Ok(settings(disk_version, false));
            }
        }
        let [first, second] = self.volume.superblocks()?;
        let field = match first.or(second) {
            Some(found) if !DISK_VERSIONS.contains(&found.version) => "disk_version",
            Some(found) if found.block_size != self.volume.flash.block_size() => "block_size",
            Some(found) if found.block_count != blocks => "block_count",
            Some(found) if found.name_max > 255 => "name_max",
            _ => "file_max or attr_max",
        };
        Err(Error::ForeignFilesystem { field })
    }
}
