//! `put`: a file of the host is copied to a target.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use dataflash_storage::{Attributes, Region};

use super::groups::TargetArgs;
use crate::host::file;
use crate::image::entry;
use crate::image::volume::StorageError;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    target: TargetArgs,
    /// The file to copy
    src: PathBuf,
    /// Its path on the target; one that ends in / takes the file's own name
    path: String,
    /// Store the file's modification time
    #[arg(long)]
    timestamps: bool,
}

pub fn run(Args { target, src: source, path, timestamps }: &Args) -> Result<()> {
    let content = file::read(source)?;
    let own_name =
        if path.ends_with('/') { source.file_name().unwrap_or_default().to_str() } else { Some("") };
    let own_name =
        own_name.with_context(|| format!("{}: firmware opens only UTF-8 names", source.display()))?;
    let path = entry::checked_path(&format!("{path}{own_name}"))?;
    let time = if *timestamps { file::modified(&source.metadata()?) } else { None };
    let attributes = time.map_or(Attributes::new(), |time| Attributes::new().time(time));
    let (folder, _) = path.rsplit_once('/').unwrap_or_default();
    target.edit(Region::Files, |storage| {
        let mut files = storage.files();
        let result = files
            .create_dir_all(folder)
            .and_then(|()| files.replace_with(&path, attributes, |file| file.write(&content)));
        match result {
            Err(StorageError::Full) => bail!(
                "{path} does not fit: it has {} bytes, and {} are free beside any old copy",
                content.len(),
                files.free_space()?
            ),
            Err(StorageError::AlreadyExists) => bail!("{path}: a file stands where a folder above it should"),
            result => result.with_context(|| path.clone()),
        }
    })
}
