//! The only `unsafe` code: a safe face on littlefs's C API.
//!
//! littlefs keeps pointers to its configuration and its buffers. They are set again at the start
//! of each call, and nothing stays open between calls, so its state may move.

use core::cell::Cell;
use core::ffi::{CStr, c_int, c_void};
use core::{mem, ptr, slice};

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;
use littlefs2::ll;

use super::DirEntry;
use super::path::{MAX_PATH_LEN, Path};
use crate::Error;
use crate::blocking::io::Volume;

pub const MAX_ATTRIBUTE: usize = 1022;
/// It divides every page size, and keeps the read of a file's block pointer short.
const READ_SIZE: u32 = 8;
/// A bit for each block of a 16-Mbit part.
const LOOKAHEAD: usize = 64;

/// A file's flags. C enums are narrower than this on some targets.
type Flags = u32;

pub struct State {
    lfs: ll::lfs_t,
    lookahead: [u8; LOOKAHEAD],
}

// SAFETY: the pointers in `lfs` are only followed during a call, which sets them first.
unsafe impl Send for State {}

impl State {
    // SAFETY: the C struct is integers and nullable pointers.
    pub const NEW: Self = Self { lfs: unsafe { mem::zeroed() }, lookahead: [0; LOOKAHEAD] };

    /// A rename between two folders stopped halfway.
    pub fn has_pending_move(&self) -> bool {
        self.lfs.gdisk.tag & 0x7000_0000 != 0
    }
}

pub struct Memory<'a, G: Geometry> {
    pub state: &'a mut State,
    /// Three caches of equal size.
    pub caches: &'a mut [G::Page],
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub blocks: u32,
    pub disk_version: u32,
    /// Settle the end of each metadata log before it is read. littlefs would build on a torn
    /// commit that reads well once, and later drop all that follows it.
    pub settle: bool,
}

struct Device<'a, B: Bus, G: Geometry> {
    volume: &'a mut Volume<B, G>,
    fault: &'a Fault<B::Error>,
    settle: bool,
    /// The last pages that were settled, as littlefs reads each several times.
    settled: [u32; 4],
    file_cache: *const c_void,
    /// The address and length of the file data that was just programmed from that cache.
    just_verified: Option<(u32, u32)>,
}

/// The flash's own error, which littlefs can only pass on as a number.
struct Fault<E> {
    error: Cell<Option<Error<E>>>,
    happened: Cell<bool>,
}

impl<G: Geometry> Memory<'_, G> {
    /// Runs `work` on littlefs, and says whether it must be mounted again.
    pub fn with<B: Bus, R>(
        &mut self,
        volume: &mut Volume<B, G>,
        settings: Settings,
        work: impl FnOnce(&mut Lfs<'_, B::Error>) -> Result<R, Error<B::Error>>,
    ) -> (Result<R, Error<B::Error>>, bool) {
        let fault = Fault { error: Cell::new(None), happened: Cell::new(false) };
        let mut device = Device {
            volume,
            fault: &fault,
            settle: settings.settle,
            settled: [u32::MAX; 4],
            file_cache: ptr::null(),
            just_verified: None,
        };
        let (config, file_cache) = self.configure(&mut device, settings);
        self.state.lfs.cfg = &raw const config;
        let result =
            work(&mut Lfs { raw: &raw mut self.state.lfs, config: &config, file_cache, fault: &fault });
        (result, fault.happened.get() || self.state.has_pending_move())
    }

    #[inline(never)]
    fn configure<B: Bus>(
        &mut self,
        device: &mut Device<'_, B, G>,
        settings: Settings,
    ) -> (ll::lfs_config, *mut c_void) {
        let (page_size, block_size) = (device.volume.flash.page_size(), device.volume.flash.block_size());
        let pages = self.caches.len() / 3;
        // A `G::Page` is a byte array of at least a page, so each third is a whole cache.
        let base = self.caches.as_mut_ptr();
        let [read, program, file] = [0, 1, 2].map(|third| base.wrapping_add(third * pages).cast::<u8>());
        device.file_cache = file.cast();
        let lookahead = self.state.lookahead.as_mut_ptr();
        let lfs = &mut self.state.lfs;
        (lfs.rcache.buffer, lfs.pcache.buffer, lfs.lookahead.buffer) = (read, program, lookahead);
        lfs.mlist = ptr::null_mut();
        let config = ll::lfs_config {
            context: ptr::from_mut(device).cast(),
            read: Some(Device::<B, G>::read),
            prog: Some(Device::<B, G>::program),
            erase: Some(Device::<B, G>::erase),
            sync: Some(sync),
            read_size: READ_SIZE,
            prog_size: page_size,
            block_size,
            block_count: settings.blocks,
            block_cycles: -1, // DataFlash levels wear.
            cache_size: page_size * pages as u32,
            lookahead_size: LOOKAHEAD as u32,
            read_buffer: read.cast(),
            prog_buffer: program.cast(),
            lookahead_buffer: lookahead.cast(),
            name_max: MAX_PATH_LEN as u32,
            disk_version: settings.disk_version,
            ..Default::default()
        };
        (config, file.cast())
    }
}

/// Each write is durable when it returns.
extern "C" fn sync(_: *const ll::lfs_config) -> c_int {
    0
}

impl<B: Bus, G: Geometry> Device<'_, B, G> {
    /// # Safety
    /// `config` is the one that `Memory::with` made, and that call is still running.
    unsafe fn run(
        config: *const ll::lfs_config,
        block: u32,
        offset: u32,
        work: impl FnOnce(&mut Self, u32) -> Result<(), Error<B::Error>>,
    ) -> c_int {
        // SAFETY: its context is this `Device`, which nothing else uses meanwhile.
        let (device, blocks) = unsafe { (&mut *(*config).context.cast::<Self>(), (*config).block_count) };
        // A damaged filesystem must not reach into the other regions.
        if block >= blocks {
            return ll::lfs_error_LFS_ERR_CORRUPT as c_int;
        }
        // Never `CORRUPT` for a fault: littlefs would take it for the end of a log, and roll back.
        if !device.fault.happened.get() {
            let address = block * device.volume.flash.block_size() + offset;
            let Err(error) = work(device, address) else { return 0 };
            device.fault.error.set(Some(error));
            device.fault.happened.set(true);
        }
        ll::lfs_error_LFS_ERR_IO as c_int
    }

    unsafe extern "C" fn read(
        config: *const ll::lfs_config,
        block: u32,
        offset: u32,
        buffer: *mut c_void,
        len: u32,
    ) -> c_int {
        // SAFETY: littlefs passes our configuration, and a buffer of `len` bytes.
        unsafe {
            let buffer = slice::from_raw_parts_mut(buffer.cast::<u8>(), len as usize);
            Self::run(config, block, offset, |device, address| {
                // littlefs reads file data back before it reuses the cache. The driver just did.
                if device.just_verified.take() == Some((address, len))
                    && buffer.as_ptr().cast() != device.file_cache
                {
                    buffer.copy_from_slice(slice::from_raw_parts(device.file_cache.cast(), buffer.len()));
                    return Ok(());
                }
                if device.settle {
                    device.settle_ends(address, len)?;
                }
                device.volume.read(address, buffer)
            })
        }
    }

    unsafe extern "C" fn program(
        config: *const ll::lfs_config,
        block: u32,
        offset: u32,
        buffer: *const c_void,
        len: u32,
    ) -> c_int {
        // SAFETY: as for `read`.
        unsafe {
            let bytes = slice::from_raw_parts(buffer.cast(), len as usize);
            Self::run(config, block, offset, |device, address| {
                device.just_verified = (buffer == device.file_cache).then_some((address, len));
                Ok(device.volume.flash.write_and_read_back(address, bytes)?)
            })
        }
    }

    unsafe extern "C" fn erase(config: *const ll::lfs_config, block: u32) -> c_int {
        // SAFETY: littlefs passes our configuration.
        unsafe {
            Self::run(config, block, 0, |device, address| {
                device.just_verified = None;
                let flash = &mut device.volume.flash;
                Ok(flash.erase(address, address + flash.block_size())?)
            })
        }
    }

    /// Only a page with nothing written behind it can be the one that a cut tore.
    fn settle_ends(&mut self, address: u32, len: u32) -> Result<(), Error<B::Error>> {
        let (page_size, block_size) = (self.volume.flash.page_size(), self.volume.flash.block_size());
        for page in address / page_size..(address + len).div_ceil(page_size) {
            let next = (page + 1) * page_size;
            if !self.settled.contains(&page)
                && (next.is_multiple_of(block_size) || self.volume.starts_blank(next)?)
            {
                self.volume.settle(page * page_size)?;
                let [a, b, c, _] = self.settled;
                self.settled = [page, a, b, c];
            }
        }
        Ok(())
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Read,
    Edit,
    Replace,
}

/// littlefs, for the length of one [`Memory::with`].
///
/// For every `unsafe` block below: `raw` and the pointers in it are valid for that long, paths end
/// in a NUL, and each buffer is passed with its own length.
pub struct Lfs<'a, E> {
    raw: *mut ll::lfs_t,
    config: &'a ll::lfs_config,
    file_cache: *mut c_void,
    fault: &'a Fault<E>,
}

impl<E> Lfs<'_, E> {
    fn check(&self, code: c_int) -> Result<u32, Error<E>> {
        if let Some(error) = self.fault.error.take() {
            return Err(error);
        }
        u32::try_from(code).map_err(|_| match code as ll::lfs_error {
            ll::lfs_error_LFS_ERR_CORRUPT => Error::Damaged,
            ll::lfs_error_LFS_ERR_NOENT => Error::NotFound,
            ll::lfs_error_LFS_ERR_EXIST => Error::AlreadyExists,
            ll::lfs_error_LFS_ERR_NOTDIR => Error::NotADirectory,
            ll::lfs_error_LFS_ERR_ISDIR => Error::IsADirectory,
            ll::lfs_error_LFS_ERR_NOTEMPTY => Error::DirectoryNotEmpty,
            ll::lfs_error_LFS_ERR_NOSPC | ll::lfs_error_LFS_ERR_FBIG => Error::Full,
            ll::lfs_error_LFS_ERR_NAMETOOLONG => Error::BadPath,
            ll::lfs_error_LFS_ERR_IO => Error::Aborted,
            _ => Error::Invalid,
        })
    }

    pub fn format(&mut self) -> Result<(), Error<E>> {
        self.check(unsafe { ll::lfs_format(self.raw, self.config) }).map(drop)
    }

    pub fn mount(&mut self) -> Result<(), Error<E>> {
        self.check(unsafe { ll::lfs_mount(self.raw, self.config) }).map(drop)
    }

    pub fn finish_move(&mut self) -> Result<(), Error<E>> {
        self.check(unsafe { ll::lfs_fs_mkconsistent(self.raw) }).map(drop)
    }

    /// Whether it is a folder, and its size.
    #[inline(never)]
    pub fn stat(&mut self, path: &Path) -> Result<(bool, u32), Error<E>> {
        let mut info = ll::lfs_info::default();
        self.check(unsafe { ll::lfs_stat(self.raw, path.as_ptr(), &mut info) })?;
        Ok((is_dir(&info), info.size))
    }

    pub fn remove(&mut self, path: &Path) -> Result<(), Error<E>> {
        self.check(unsafe { ll::lfs_remove(self.raw, path.as_ptr()) }).map(drop)
    }

    pub fn rename(&mut self, from: &Path, to: &Path) -> Result<(), Error<E>> {
        self.check(unsafe { ll::lfs_rename(self.raw, from.as_ptr(), to.as_ptr()) }).map(drop)
    }

    pub fn create_dir(&mut self, path: &Path) -> Result<(), Error<E>> {
        self.check(unsafe { ll::lfs_mkdir(self.raw, path.as_ptr()) }).map(drop)
    }

    pub fn free_blocks(&mut self) -> Result<u32, Error<E>> {
        Ok(self.config.block_count.saturating_sub(self.check(unsafe { ll::lfs_fs_size(self.raw) })?))
    }

    /// Returns the attribute's whole length, which may be more than was read.
    pub fn attribute(&mut self, path: &Path, id: u8, buffer: &mut [u8]) -> Result<Option<usize>, Error<E>> {
        let len = buffer.len().min(MAX_ATTRIBUTE) as u32;
        match unsafe { ll::lfs_getattr(self.raw, path.as_ptr(), id, buffer.as_mut_ptr().cast(), len) } {
            code if code == ll::lfs_error_LFS_ERR_NOATTR as c_int => Ok(None),
            code => self.check(code).map(|len| Some(len as usize)),
        }
    }

    pub fn set_attribute(&mut self, path: &Path, id: u8, bytes: &[u8]) -> Result<(), Error<E>> {
        let (data, len) = (bytes.as_ptr().cast(), bytes.len() as u32);
        self.check(unsafe { ll::lfs_setattr(self.raw, path.as_ptr(), id, data, len) }).map(drop)
    }

    pub fn list(&mut self, path: &Path, visit: &mut dyn FnMut(DirEntry<'_>)) -> Result<(), Error<E>> {
        let mut dir = ll::lfs_dir_t::default();
        let dir = &raw mut dir;
        self.check(unsafe { ll::lfs_dir_open(self.raw, dir, path.as_ptr()) })?;
        let mut all_text = Ok(());
        let walk = || loop {
            let mut info = ll::lfs_info::default();
            if self.check(unsafe { ll::lfs_dir_read(self.raw, dir, &mut info) })? == 0 {
                return all_text;
            }
            let name = info.name.map(|byte| byte.to_ne_bytes()[0]);
            let name = CStr::from_bytes_until_nul(&name).ok().and_then(|name| name.to_str().ok());
            match name {
                Some(name) => visit(DirEntry { name, is_dir: is_dir(&info), len: info.size }),
                None => all_text = Err(Error::BadPath),
            }
        };
        let result = walk();
        unsafe { ll::lfs_dir_close(self.raw, dir) };
        result
    }

    /// Opens a file for the length of `work`. Nothing that it writes counts until it commits.
    pub fn open<R>(
        &mut self,
        path: &Path,
        mode: Mode,
        work: impl FnOnce(RawFile<'_, E>) -> Result<R, Error<E>>,
    ) -> Result<R, Error<E>> {
        let flags = match mode {
            Mode::Read => ll::lfs_open_flags_LFS_O_RDONLY,
            Mode::Edit => ll::lfs_open_flags_LFS_O_RDWR,
            Mode::Replace => {
                ll::lfs_open_flags_LFS_O_RDWR
                    | ll::lfs_open_flags_LFS_O_CREAT
                    | ll::lfs_open_flags_LFS_O_TRUNC
            }
        };
        let mut config = ll::lfs_file_config { buffer: self.file_cache, ..Default::default() };
        let mut file = ll::lfs_file_t::default();
        let (file, config) = (&raw mut file, &raw mut config);
        self.check(unsafe { ll::lfs_file_opencfg(self.raw, file, path.as_ptr(), flags as c_int, config) })?;
        let result = work(RawFile { lfs: self, file, config });
        // With this flag, closing writes nothing.
        unsafe {
            (*file).flags |= ll::lfs_open_flags_LFS_F_ERRED as Flags;
            ll::lfs_file_close(self.raw, file);
        }
        result
    }
}

fn is_dir(info: &ll::lfs_info) -> bool {
    info.type_ == ll::lfs_type_LFS_TYPE_DIR as u8
}

/// A file, for the length of one [`Lfs::open`], which keeps `file` and `config` in place.
pub struct RawFile<'a, E> {
    lfs: &'a Lfs<'a, E>,
    file: *mut ll::lfs_file_t,
    config: *mut ll::lfs_file_config,
}

impl<E> RawFile<'_, E> {
    pub fn size(&mut self) -> u32 {
        unsafe { ll::lfs_file_size(self.lfs.raw, self.file) }.max(0) as u32
    }

    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize, Error<E>> {
        let len = buffer.len().min(i32::MAX as usize) as u32;
        let code = unsafe { ll::lfs_file_read(self.lfs.raw, self.file, buffer.as_mut_ptr().cast(), len) };
        self.lfs.check(code).map(|len| len as usize)
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Error<E>> {
        let len = i32::try_from(bytes.len()).map_err(|_| Error::Full)? as u32;
        self.lfs
            .check(unsafe { ll::lfs_file_write(self.lfs.raw, self.file, bytes.as_ptr().cast(), len) })
            .map(drop)
    }

    pub fn seek(&mut self, position: u32) -> Result<(), Error<E>> {
        let position = i32::try_from(position).map_err(|_| Error::Invalid)?;
        let from_start = ll::lfs_whence_flags_LFS_SEEK_SET as c_int;
        self.lfs.check(unsafe { ll::lfs_file_seek(self.lfs.raw, self.file, position, from_start) }).map(drop)
    }

    pub fn truncate(&mut self, size: u32) -> Result<(), Error<E>> {
        self.lfs.check(unsafe { ll::lfs_file_truncate(self.lfs.raw, self.file, size) }).map(drop)
    }

    /// Commits the content and an attribute as one.
    pub fn commit(self, id: u8, bytes: &[u8]) -> Result<(), Error<E>> {
        let mut attribute =
            ll::lfs_attr { type_: id, buffer: bytes.as_ptr().cast_mut().cast(), size: bytes.len() as u32 };
        // littlefs reads the attribute through `config` when it syncs, and does not write to it.
        let code = unsafe {
            if (*self.file).flags & ll::lfs_open_flags_LFS_F_ERRED as Flags != 0 {
                return Err(Error::Aborted);
            }
            ((*self.config).attrs, (*self.config).attr_count) = (&raw mut attribute, 1);
            (*self.file).flags |= ll::lfs_open_flags_LFS_F_DIRTY as Flags;
            let code = ll::lfs_file_sync(self.lfs.raw, self.file);
            ((*self.config).attrs, (*self.config).attr_count) = (ptr::null_mut(), 0);
            code
        };
        self.lfs.check(code).map(drop)
    }
}
