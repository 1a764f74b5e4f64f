//! The subcommands.

pub mod check;
pub mod convert;
pub mod create;
pub mod extract;
pub mod files;
pub mod flash;
pub mod groups;
pub mod info;
pub mod kv;
pub mod log;
pub mod wear;

use anyhow::{Result, ensure};

use crate::host::text;

/// Ends a command that has shown what it could: names each problem, and fails if there is one.
fn conclude(target: &str, problems: &[String]) -> Result<()> {
    problems.iter().for_each(|problem| text::remark("damaged", problem));
    ensure!(problems.is_empty(), "{target} has {}", text::count(problems.len(), "problem"));
    Ok(())
}
