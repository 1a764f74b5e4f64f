//! `rm`: a file or a folder is removed.

use anyhow::{Context, Result};
use dataflash_storage::Region;

use super::groups::AtPath;
use crate::image::entry;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    at: AtPath,
    /// Remove a folder with all that it holds
    #[arg(short, long)]
    recursive: bool,
}

pub fn run(Args { at, recursive }: &Args) -> Result<()> {
    let path = entry::checked_path(&at.path)?;
    at.target.edit(Region::Files, |storage| {
        let mut files = storage.files();
        let is_tree = *recursive && files.stat(&path).with_context(|| path.clone())?.is_dir;
        if is_tree { files.remove_dir_all(&path) } else { files.remove(&path) }.with_context(|| path.clone())
    })
}
