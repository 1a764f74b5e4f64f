//! `cat`: a verified file goes to standard output.

use anyhow::{Context, Result, bail};

use super::groups::AtPath;
use crate::host::text;
use crate::image::entry;

pub fn run(at: &AtPath) -> Result<()> {
    let filesystem = at.target.snapshot()?.filesystem()?;
    if let Some(flaw) = filesystem.flaws.first() {
        text::remark(
            "warning",
            format!("the filesystem is damaged, so files may be missing or old ({flaw})"),
        );
    }
    let path = entry::normalise(&at.path);
    let entry = filesystem.entries.iter().find(|entry| entry.path == path);
    let entry = entry.with_context(|| format!("{}: no such file", at.path))?;
    if let Some(damage) = entry.damage() {
        bail!("{path}: {damage}; `dataflash extract` saves what is left of it");
    }
    text::write(entry.content.as_ref().with_context(|| format!("{path} is a folder"))?)
}
