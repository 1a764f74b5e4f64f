//! `wear`: erases and age, by sector.

mod chart;

use std::path::PathBuf;

use anyhow::{Context, Result};
use dataflash_core::{BlockHealth, BlockRole};
use serde::Serialize;
use serde_json::json;

use super::groups::Report;
use crate::host::{file, text};
use crate::image::volume::Volume;
use crate::link::spec::BLOCK_PAGES;
use crate::values::Age;

const BAR_WIDTH: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    report: Report,
    /// Also draw each block, in an SVG file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

#[derive(Serialize)]
struct Sector {
    sector: u8,
    min_wear: u32,
    max_wear: u32,
    oldest_age: u32,
    retired_blocks: usize,
}

pub fn run(Args { report, svg }: &Args) -> Result<()> {
    svg.as_deref().map(file::check_writable).transpose()?;
    let snapshot = report.target.snapshot()?;
    let name = &snapshot.source.name;
    let volume = snapshot.volume.as_ref().filter(|volume| volume.is_certain());
    let volume =
        volume.with_context(|| format!("{name} holds no DataFlash volume, and so no wear history"))?;
    if !volume.has_journal() {
        text::remark("note", "there is no wear history yet: it starts with the first write by firmware");
    }
    let limit = volume.health.recorded_limit.unwrap_or(volume.health.rewrite_limit);
    if let Some(path) = svg {
        let is_other =
            path.is_file() && file::read(path)?.trim_ascii_start().first().is_some_and(|&byte| byte != b'<');
        anyhow::ensure!(
            !is_other,
            "{} exists and is not an SVG; remove it or choose another name",
            path.display()
        );
        file::replace(path, chart::svg(name, volume, limit).as_bytes())?;
    }
    let sectors: Vec<_> = volume.sectors.clone().map(|sector| summarise(volume, sector)).collect();
    if report.json {
        let blocks: Vec<_> = volume.blocks.iter().map(block_json).collect();
        let journal_wear = volume.health.journal_wear;
        return text::json(
            &json!({ "rewrite_limit": limit, "journal_wear": journal_wear, "sectors": sectors, "blocks": blocks }),
        );
    }
    let most = sectors.iter().map(|sector| sector.max_wear).max().unwrap_or_default();
    let heading = format!("sector  {:37}oldest data, of {limit} operations", "erases a block, least to most");
    let rows = sectors.iter().map(|row| {
        let (wear, age) = (bar(row.max_wear, most), bar(Age(row.oldest_age).counted(), limit));
        let range = format!("{}-{}", row.min_wear, row.max_wear);
        let retired =
            if row.retired_blocks > 0 { format!("  {} retired", row.retired_blocks) } else { String::new() };
        format!("{:>6}  {wear} {range:16}{age} {}{retired}", row.sector, Age(row.oldest_age))
    });
    text::lines(std::iter::once(heading).chain(rows))
}

fn summarise(volume: &Volume, sector: u8) -> Sector {
    let sector_blocks = volume.spec.part.sector_pages() / BLOCK_PAGES as u32;
    let blocks = || volume.blocks.iter().filter(|block| block.block.0 / sector_blocks == u32::from(sector));
    // Any blocks of the sector that the volume does not list belong to the journal.
    let journal = (blocks().count() < sector_blocks as usize).then_some(volume.health.journal_wear);
    let wear =
        || blocks().filter(|block| block.role != BlockRole::Retired).map(|block| block.wear).chain(journal);
    let ages = blocks().filter(|block| matches!(block.role, BlockRole::Data(_))).map(|block| block.age);
    Sector {
        sector,
        min_wear: wear().min().unwrap_or_default(),
        max_wear: wear().max().unwrap_or_default(),
        oldest_age: ages.max().unwrap_or_default(),
        retired_blocks: blocks().filter(|block| block.role == BlockRole::Retired).count(),
    }
}

fn block_json(block: &BlockHealth) -> serde_json::Value {
    let (role, logical) = match block.role {
        BlockRole::Data(logical) => ("data", Some(logical)),
        BlockRole::Retired => ("retired", None),
        _ => ("spare", None),
    };
    json!({ "block": block.block.0, "role": role, "logical": logical, "wear": block.wear, "age": block.age })
}

fn bar(value: u32, full: u32) -> String {
    let filled = (value as usize * BAR_WIDTH).div_ceil(full.max(1) as usize).min(BAR_WIDTH);
    "█".repeat(filled) + &"·".repeat(BAR_WIDTH - filled)
}
