//! How a command ends that has met damage.

use anyhow::{Result, ensure};

use crate::host::text;
use crate::image::records::ROLLED_BACK;

/// Ends a command that has shown what it could: names each problem, and fails if there is one.
pub fn conclude(target: &str, problems: &[String]) -> Result<()> {
    problems.iter().for_each(|problem| text::remark("damaged", problem));
    ensure!(problems.is_empty(), "{target} has {}", text::count(problems.len(), "problem"));
    Ok(())
}

pub fn note_rollback(rolled_back: bool) {
    if rolled_back {
        text::remark("note", format!("{ROLLED_BACK}, so this is the state before it"));
    }
}
