//! The block device that littlefs's C code calls.

use core::ffi::{c_int, c_void};
use core::{ptr, slice};

use littlefs2::ll;

use super::disk::{Disk, Outcome, Request};

/// The most that is read ahead. littlefs would read a whole page, of which a commit often uses a tenth.
const READ_AHEAD: u32 = 64;

pub struct Device<'a> {
    disk: Disk<'a>,
    read_cache: *mut ll::lfs_cache_t,
    /// littlefs can only pass on a number, and goes on after some errors.
    outcome: Outcome,
}

impl<'a> Device<'a> {
    /// `read_cache` is that of the littlefs that will call it.
    pub fn new(disk: Disk<'a>, read_cache: *mut ll::lfs_cache_t) -> Self {
        Self { disk, read_cache, outcome: Ok(()) }
    }

    /// The geometry and the callbacks. The device must stay in place while littlefs uses them.
    pub fn config(&mut self) -> ll::lfs_config {
        ll::lfs_config {
            read: Some(read),
            prog: Some(program),
            erase: Some(erase),
            sync: Some(sync),
            read_size: 1,
            prog_size: self.disk.page_size,
            cache_size: self.disk.page_size,
            block_size: self.disk.block_size,
            block_count: self.disk.blocks,
            context: ptr::from_mut(self).cast(),
            ..Default::default()
        }
    }

    pub fn outcome(&self) -> Outcome {
        self.outcome
    }
}

/// # Safety
/// `config` is from [`Device::config`], and nothing else uses that device meanwhile.
unsafe fn serve(config: *const ll::lfs_config, work: &mut dyn FnMut(&mut Device<'_>) -> Outcome) -> c_int {
    let device = unsafe { &mut *(*config).context.cast::<Device<'_>>() };
    if device.outcome.is_ok() {
        device.outcome = work(device);
    }
    // Never `CORRUPT`: littlefs would take it for the end of a log, and roll back.
    if device.outcome.is_ok() { 0 } else { ll::lfs_error_LFS_ERR_IO as c_int }
}

/// All reads are confirmed, since compaction copies what it reads under a new CRC.
unsafe extern "C" fn read(
    config: *const ll::lfs_config,
    block: u32,
    offset: u32,
    buffer: *mut c_void,
    mut len: u32,
) -> c_int {
    // SAFETY: littlefs passes our configuration and a buffer of `len` bytes. When that is its cache,
    // it looks at the cache's size again afterwards.
    unsafe {
        serve(config, &mut |device| {
            if buffer == (*device.read_cache).buffer.cast() {
                len = len.min(READ_AHEAD);
                (*device.read_cache).size = len;
            }
            // It may be uninitialised.
            buffer.write_bytes(0, len as usize);
            device.disk.read(block, offset, slice::from_raw_parts_mut(buffer.cast(), len as usize))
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
    // SAFETY: littlefs passes our configuration and a buffer of `len` bytes.
    unsafe {
        let pages = slice::from_raw_parts(buffer.cast(), len as usize);
        serve(config, &mut |device| device.disk.request(block, offset, Request::Write(pages)))
    }
}

unsafe extern "C" fn erase(config: *const ll::lfs_config, block: u32) -> c_int {
    // SAFETY: littlefs passes our configuration.
    unsafe { serve(config, &mut |device| device.disk.request(block, 0, Request::Erase(1))) }
}

/// Each write is durable when it returns.
extern "C" fn sync(_: *const ll::lfs_config) -> c_int {
    0
}
