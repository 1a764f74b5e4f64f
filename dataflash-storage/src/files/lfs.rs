//! A safe face on littlefs's C API, which formats, compacts and changes folders.
//!
//! littlefs is set up anew for each call from what the mount found, so nothing of it lives between
//! calls. It is given no unfinished change to act on unless that is the call, and a map of the
//! blocks that it cannot run past, so it never scans for free ones.

use core::ffi::c_int;
use core::ptr;

use littlefs2::ll;

use super::content::Finished;
use super::device::Device;
use super::disk::{Failure, Outcome};
use super::filesystem::{Filesystem, Limits};
use super::folder::tag::{self, Tag};
use super::folder::{Blocks, Pair};
use super::metadata::ATTRIBUTE;
use super::path::Path;

const NO_BLOCK: u32 = u32::MAX;

/// A file's flags. C enums are narrower than this on some targets.
type Flags = u32;

/// How one call differs from the others.
#[derive(Clone, Copy, Default)]
struct Setup {
    /// The most that a pair may hold, if less than a block.
    metadata_max: u32,
    /// The global state as it is on the chip.
    global: [u32; 3],
    /// What the call's first commit is to add to it.
    difference: [u32; 3],
}

// For every `unsafe` block below: `run` passes a pointer that is valid, with all that it leads to,
// for the length of the closure. Paths end in a NUL, and each buffer is passed with its own length.
//
// What is not inlined would otherwise keep its paths on the stack beneath its caller's other calls.
impl Filesystem<'_> {
    pub fn format(&mut self) -> Outcome {
        (self.state.limits, self.state.scanned) = (Limits::MOST, false);
        self.run(Setup::default(), &mut |lfs| unsafe { ll::lfs_format(lfs, (*lfs).cfg) })?;
        self.state.mounted = false;
        Ok(())
    }

    #[inline(never)]
    pub fn lfs_mkdir(&mut self, path: Path<'_>) -> Outcome {
        // This call alone starts littlefs's count of the blocks anew, which only suits a whole map.
        self.has_free(0)?;
        let path = path.join();
        self.run(Setup::default(), &mut |lfs| unsafe { ll::lfs_mkdir(lfs, path.as_ptr()) })
    }

    #[inline(never)]
    pub fn lfs_remove(&mut self, path: Path<'_>, difference: [u32; 3]) -> Outcome {
        let path = path.join();
        self.run(Setup { difference, ..Setup::default() }, &mut |lfs| unsafe {
            ll::lfs_remove(lfs, path.as_ptr())
        })
    }

    #[inline(never)]
    pub fn lfs_rename(&mut self, from: Path<'_>, to: Path<'_>) -> Outcome {
        let (from, to) = (&from.join(), &to.join());
        self.run(Setup::default(), &mut |lfs| unsafe { ll::lfs_rename(lfs, from.as_ptr(), to.as_ptr()) })
    }

    pub fn lfs_setattr(&mut self, path: Path<'_>, id: u8, bytes: &[u8]) -> Outcome {
        let (path, data, len) = (&path.join(), bytes.as_ptr().cast(), bytes.len() as u32);
        self.run(Setup::default(), &mut |lfs| unsafe { ll::lfs_setattr(lfs, path.as_ptr(), id, data, len) })
    }

    /// Ends the rename, or removes the orphans, that `global` stands for.
    pub fn finish_change(&mut self, mut global: [u32; 3], difference: [u32; 3]) -> Outcome {
        // In memory, the lowest bits count the orphans.
        global[0] += u32::from(global[0] & tag::INVALID != 0);
        self.run(Setup { global, difference, ..Setup::default() }, &mut |lfs| unsafe {
            ll::lfs_fs_mkconsistent(lfs)
        })
    }

    /// Deletes an entry without following it, as the end of a rename does.
    pub fn drop_entry(&mut self, [a, b]: Blocks, id: u32) -> Outcome {
        let rename = [Tag::new(tag::DELETE, id, 0).0, a, b];
        self.finish_change(rename, rename)
    }

    /// Commits the content and the metadata of the file that `pair` was searched for, as one.
    pub fn update(&mut self, pair: &Pair, content: Finished<'_>, metadata: &[u8]) -> Outcome {
        let mut file = file_in(pair, pair.log.id);
        file.m.erased = pair.is_open(&self.disk);
        match content {
            Finished::Inline(bytes) => {
                (file.cache.buffer, file.ctz.size) = (bytes.as_ptr().cast_mut(), bytes.len() as u32)
            }
            Finished::List { head, len } => {
                (file.ctz.head, file.ctz.size) = (head, len);
                file.flags &= !(ll::lfs_open_flags_LFS_F_INLINE as Flags);
            }
        }
        let (buffer, size) = (metadata.as_ptr().cast_mut().cast(), metadata.len() as u32);
        self.sync(Setup::default(), file, &mut [ll::lfs_attr { type_: ATTRIBUTE, buffer, size }])
    }

    /// Compacts a pair, splits it until no part has over half of `limit`, and adds `difference` to
    /// the global state.
    pub fn compact(&mut self, pair: &Pair, limit: u32, difference: [u32; 3]) -> Outcome {
        // Compaction leaves out the tags of an id that no entry has.
        let setup = Setup { metadata_max: limit, difference, ..Setup::default() };
        self.sync(setup, file_in(pair, pair.log.entries), &mut [])
    }

    fn sync(&mut self, setup: Setup, mut file: ll::lfs_file_t, attributes: &mut [ll::lfs_attr]) -> Outcome {
        let (attrs, attr_count) = (attributes.as_mut_ptr(), attributes.len() as u32);
        let config = ll::lfs_file_config { buffer: ptr::null_mut(), attrs, attr_count };
        file.cfg = &raw const config;
        let file = &raw mut file;
        // The file is neither reading nor writing, so littlefs only reads its buffer and attributes.
        self.run(setup, &mut |lfs| unsafe {
            (*lfs).mlist = file.cast();
            ll::lfs_file_sync(lfs, file)
        })
    }

    #[inline(never)]
    fn run(&mut self, setup: Setup, call: &mut dyn FnMut(*mut ll::lfs_t) -> c_int) -> Outcome {
        let (limits, blocks) = (self.state.limits, self.disk.blocks);
        // littlefs does not write its padding, and expects this.
        self.program_cache.fill(0xFF);
        let (read, program) = (self.read_cache.as_mut_ptr(), self.program_cache.as_mut_ptr());
        let (map_len, map) = (self.map.0.len() as u32, self.map.0.as_mut_ptr());
        let window = if self.state.scanned { blocks } else { 0 };
        let cache = |buffer| ll::lfs_cache_t { block: NO_BLOCK, off: 0, size: 0, buffer };
        let state = |[tag, pair @ ..]: [u32; 3]| ll::lfs_gstate_t { tag, pair };
        let mut lfs = ll::lfs_t {
            rcache: cache(read),
            pcache: cache(program),
            root: self.state.root,
            gstate: state(setup.global),
            gdisk: state(setup.global),
            gdelta: state(setup.difference),
            lookahead: ll::lfs_lfs_lookahead {
                start: 0,
                size: window,
                next: 0,
                ckpoint: window,
                buffer: map,
            },
            block_count: blocks,
            name_max: limits.name,
            file_max: limits.file,
            attr_max: limits.attribute,
            ..Default::default()
        };
        let raw = &raw mut lfs;
        // SAFETY: `raw` points to the local above, which outlives the device.
        let mut device = Device::new(self.disk.reborrow(), unsafe { &raw mut (*raw).rcache });
        let config = ll::lfs_config {
            block_cycles: -1, // DataFlash levels wear, so no pair is ever relocated.
            lookahead_size: map_len,
            read_buffer: read.cast(),
            prog_buffer: program.cast(),
            lookahead_buffer: map.cast(),
            name_max: limits.name,
            metadata_max: setup.metadata_max,
            disk_version: limits.disk_version,
            ..device.config()
        };
        self.state.mounted = false;
        // SAFETY: as above.
        let (code, taken) = unsafe {
            (*raw).cfg = &raw const config;
            (call(raw), (*raw).lookahead.next)
        };
        device.outcome()?;
        // littlefs takes the lowest free blocks.
        (0..taken).for_each(|block| self.map.mark(block));
        let failure = match code as ll::lfs_error {
            _ if code >= 0 => Ok(()),
            // These come before anything is written.
            ll::lfs_error_LFS_ERR_NOENT => Err(Failure::NotFound),
            ll::lfs_error_LFS_ERR_EXIST => Err(Failure::AlreadyExists),
            ll::lfs_error_LFS_ERR_NOTDIR => Err(Failure::NotADirectory),
            ll::lfs_error_LFS_ERR_ISDIR => Err(Failure::IsADirectory),
            ll::lfs_error_LFS_ERR_NOTEMPTY => Err(Failure::DirectoryNotEmpty),
            ll::lfs_error_LFS_ERR_CORRUPT => return Err(Failure::Damaged),
            ll::lfs_error_LFS_ERR_NOSPC => return Err(Failure::Full),
            _ => return Err(Failure::Invalid),
        };
        self.state.mounted = true;
        failure
    }
}

/// An empty inline file with unsaved changes, in a pair that must be compacted.
fn file_in(pair: &Pair, id: u32) -> ll::lfs_file_t {
    let flags =
        ll::lfs_open_flags_LFS_O_WRONLY | ll::lfs_open_flags_LFS_F_DIRTY | ll::lfs_open_flags_LFS_F_INLINE;
    let m = ll::lfs_mdir_t {
        pair: pair.blocks,
        rev: pair.revision,
        off: pair.log.end,
        etag: pair.log.last_tag,
        count: pair.log.entries as u16,
        erased: false,
        split: pair.log.split,
        tail: pair.log.tail.unwrap_or([NO_BLOCK; 2]),
    };
    // Not a regular file's type, or littlefs might move its inline content to a block.
    ll::lfs_file_t { id: id as u16, type_: 0, m, flags: flags as Flags, ..Default::default() }
}
