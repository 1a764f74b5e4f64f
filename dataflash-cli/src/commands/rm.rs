//! `rm`: a file or an empty folder is removed.

use anyhow::{Context, Result};
use dataflash_storage::Region;

use super::groups::AtPath;
use crate::image::entry;

pub fn run(at: &AtPath) -> Result<()> {
    let path = entry::checked_path(&at.path)?;
    at.target.edit(Region::Files, |storage| storage.files().remove(&path).with_context(|| path.clone()))
}
