//! How a command ends that has met damage.

use anyhow::{Result, ensure};

use crate::host::text;

/// Ends a command that has shown what it could: names each problem, and fails if there is one.
pub fn conclude(target: &str, problems: &[String]) -> Result<()> {
    problems.iter().for_each(|problem| text::remark("damaged", problem));
    ensure!(problems.is_empty(), "{target} has {}", text::count(problems.len(), "problem"));
    Ok(())
}
