//! `check`: every layer is verified, and all damage is named.

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::groups::Report;
use crate::host::text::{self, count};
use crate::image::check::{Section, sections};
use crate::image::snapshot::Snapshot;
use crate::values::WrongCall;

pub fn run(report: &Report) -> Result<()> {
    let target = &report.target;
    let source = target.device.open()?;
    let array = source.array.clone();
    let sections = match Snapshot::open(source, target.sectors.as_ref(), target.offset) {
        Ok(snapshot) => sections(&snapshot),
        Err(error) if error.is::<WrongCall>() => return Err(error),
        Err(error) => vec![Section::of("journal", Err(error))],
    };
    array.check_contact().with_context(|| target.device.target.name.clone())?;
    let problems = sections.iter().map(|section| section.problems.len()).sum();
    if report.json {
        text::json(&json!({ "ok": problems == 0, "sections": sections }))?;
    } else {
        text::lines(sections.iter().flat_map(|section| {
            let verdict = if section.problems.is_empty() { "ok" } else { "DAMAGED" };
            std::iter::once(format!("{:9}{verdict:9}{}", section.name, section.summary))
                .chain(section.problems.iter().map(|problem| format!("  damaged: {problem}")))
                .chain(section.notes.iter().map(|note| format!("  note: {note}")))
        }))?;
    }
    ensure!(problems == 0, "{} has {}", target.device.target.name, count(problems, "problem"));
    Ok(())
}
