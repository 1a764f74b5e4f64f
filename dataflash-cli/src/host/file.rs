//! Reading and replacing files on the host.

use std::fs::{self, File, Metadata};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};

/// The largest input file. It is thirty times the largest chip, to allow littlefs images of other flash.
pub const MAX_FILE: u64 = 256 << 20;

pub fn read(path: &Path) -> Result<Vec<u8>> {
    read_at_most(path, MAX_FILE)
}

pub fn read_at_most(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let attempt = || {
        let file = File::open(path)?;
        let len = file.metadata()?.len();
        let mut bytes = Vec::new();
        if len <= limit {
            bytes.reserve(len as usize);
            // A pipe reports no length, so the read itself must be bounded too.
            file.take(limit + 1).read_to_end(&mut bytes)?;
        }
        ensure!(len.max(bytes.len() as u64) <= limit, "it is over the limit of {} MiB", limit >> 20);
        Ok(bytes)
    };
    attempt().with_context(|| format!("cannot read {}", path.display()))
}

/// Replaces a file atomically, so that a failure leaves the old file or the new one. If `path` is a symlink,
/// the file that it points to is replaced.
pub fn replace(path: &Path, bytes: &[u8]) -> Result<()> {
    let attempt = || {
        let (path, mut file) = start_replacing(path)?;
        file.write_all(bytes)?;
        file.as_file().sync_all()?;
        file.persist(&path)?;
        anyhow::Ok(())
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// Fails if [`replace`] would fail. Call it before spending minutes on reading a chip.
pub fn check_writable(path: &Path) -> Result<()> {
    start_replacing(path).map(drop).with_context(|| format!("cannot write {}", path.display()))
}

/// The file that `path` leads to, and an empty temporary file beside it.
fn start_replacing(path: &Path) -> Result<(PathBuf, tempfile::NamedTempFile)> {
    let path = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
    let old = fs::metadata(&path).ok();
    if let Some(old) = &old {
        ensure!(old.is_file(), "it is not a regular file");
        ensure!(!old.permissions().readonly(), "it is read-only");
    }
    let folder = path.parent().filter(|folder| folder.is_dir()).context("its folder does not exist")?;
    let file =
        tempfile::Builder::new().prefix(".dataflash-").make_in(folder, |path| File::create_new(path))?;
    if let Some(old) = old {
        file.as_file().set_permissions(old.permissions())?;
    }
    Ok((path, file))
}

/// Keeps the file at `path`, if there is one, under the first free name such as `unit.1.bin`.
pub fn keep_earlier(path: &Path) -> Result<Option<PathBuf>> {
    if !fs::metadata(path).is_ok_and(|old| old.is_file() && old.len() > 0 && !old.permissions().readonly()) {
        return Ok(None);
    }
    let extension = path.extension().map(|text| format!(".{}", text.display())).unwrap_or_default();
    let names = (1..).map(|number| path.with_extension(format!("{number}{extension}")));
    let mut free = names.filter(|name| name.symlink_metadata().is_err());
    let name = free.next().context("no name is free")?;
    replace(&name, &read(path)?).map(|()| Some(name))
}

/// Whether two paths lead to one file.
pub fn is_same(one: &Path, other: &Path) -> bool {
    one.canonicalize().is_ok_and(|one| other.canonicalize().is_ok_and(|other| one == other))
}

/// Makes other edits of `path` wait until the result is dropped, where the system can. The lock
/// is on the folder, as the file itself gets replaced.
pub fn lock(path: &Path) -> Option<File> {
    let folder = File::open(fs::canonicalize(path).ok()?.parent()?).ok()?;
    #[cfg(unix)]
    rustix::fs::flock(&folder, rustix::fs::FlockOperation::LockExclusive).ok()?;
    Some(folder)
}

/// The modification time, in seconds since 1970.
pub fn modified(metadata: &Metadata) -> Option<u64> {
    Some(metadata.modified().ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs())
}
