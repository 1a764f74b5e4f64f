//! `mkdir`: a folder is made, with those above it.

use anyhow::{Context, Result};
use dataflash_storage::Region;

use super::groups::AtPath;
use crate::image::entry;

pub fn run(at: &AtPath) -> Result<()> {
    let path = entry::checked_path(&at.path)?;
    at.target
        .edit(Region::Files, |storage| storage.files().create_dir_all(&path).with_context(|| path.clone()))
}
