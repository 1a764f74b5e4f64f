//! `cat`: a verified file goes to standard output.

use anyhow::{Context, Result, bail, ensure};

use super::groups::AtPath;
use crate::host::text;
use crate::image::entry;
use crate::image::littlefs::Scope;
use crate::image::snapshot::MAP_NOT_USED;

pub fn run(at: &AtPath) -> Result<()> {
    let path = entry::normalise(&at.path);
    let filesystem = at.target.snapshot()?.part_of_filesystem(Scope::Path(&path))?;
    if let Some(flaw) = filesystem.flaws.first() {
        text::remark(
            "warning",
            format!("the filesystem is damaged, so files may be missing or old ({flaw})"),
        );
    }
    let entry = filesystem.entries.iter().find(|entry| entry.path == path);
    let entry = entry.with_context(|| format!("{}: no such file", at.path))?;
    if let Some(damage) = entry.damage() {
        bail!("{path}: {damage}; `dataflash extract` saves what is left of it");
    }
    text::write(entry.content.as_ref().with_context(|| format!("{path} is a folder"))?)?;
    ensure!(!filesystem.flaws.iter().any(|flaw| flaw == MAP_NOT_USED), "{path} may be old: {MAP_NOT_USED}");
    Ok(())
}
