//! `put`: a file or a folder of the host is copied to a target.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use dataflash_storage::{Attributes, Region};

use super::folder::Folder;
use super::groups::TargetArgs;
use crate::host::file::{self, MAX_FILE};
use crate::image::entry;
use crate::image::volume::{Storage, StorageError};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: TargetArgs,
    /// The file or the folder to copy
    src: PathBuf,
    /// Its path on the target. One that ends in / takes the source's own name, and . is the root
    path: String,
    #[command(flatten)]
    folder: Folder,
}

struct Upload {
    path: String,
    /// The file's bytes, or `None` for a folder.
    content: Option<Vec<u8>>,
    time: Option<u64>,
}

pub fn run(Args { target, src: source, path, folder }: &Args) -> Result<()> {
    let own_name =
        if path.ends_with('/') { source.file_name().unwrap_or_default().to_str() } else { Some("") };
    let own_name =
        own_name.with_context(|| format!("{}: firmware opens only UTF-8 names", source.display()))?;
    let uploads = gather(source, entry::normalise(&format!("{path}{own_name}")), folder)?;
    uploads.iter().try_for_each(|upload| entry::check_path(&upload.path))?;
    target.edit(Region::Files, |storage| uploads.iter().try_for_each(|upload| write(storage, upload)))
}

fn gather(source: &Path, path: String, folder: &Folder) -> Result<Vec<Upload>> {
    // The source may be a pipe, so anything but a folder is read as a file.
    if !source.is_dir() {
        let content = Some(file::read(source)?);
        return Ok(vec![Upload { path, content, time: folder.time_of(&source.metadata()?) }]);
    }
    let found = folder.list(source)?;
    let len = found.iter().filter_map(|found| found.len).fold(0, u64::saturating_add);
    ensure!(len <= MAX_FILE, "{} does not fit: its files have {len} bytes", source.display());
    let top = (!path.is_empty()).then(|| Ok(Upload { path: path.clone(), content: None, time: None }));
    let within = found.iter().map(|found| {
        Ok(Upload { path: format!("{path}{}", found.path), content: found.content()?, time: found.time })
    });
    top.into_iter().chain(within).collect()
}

fn write(storage: &mut Storage, Upload { path, content, time }: &Upload) -> Result<()> {
    let mut files = storage.files();
    let attributes = time.map_or(Attributes::new(), |time| Attributes::new().time(time));
    let result = match content {
        None => files.create_dir_all(path),
        Some(content) => files
            .create_dir_all(path.rsplit_once('/').unwrap_or_default().0)
            .and_then(|()| files.replace_with(path, attributes, |file| file.write(content))),
    };
    match result {
        Err(StorageError::Full) => bail!(
            "{path} does not fit: it has {} bytes, and {} are free beside any old copy",
            content.as_ref().map_or(0, Vec::len),
            files.free_space()?
        ),
        Err(StorageError::AlreadyExists) => bail!("{path}: a file stands where a folder should"),
        result => result.with_context(|| path.clone()),
    }
}
