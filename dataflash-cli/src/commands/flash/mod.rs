//! `flash`: an image is written to a chip, and verified.

mod checks;
mod files;
mod keep;
mod plan;
mod write;

use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result};
use dataflash_storage::Region;
use serde_json::json;
use sha2::{Digest, Sha256};

use self::plan::Plan;
use self::write::Outcome;
use super::groups::{DeviceArgs, file_parser};
use super::keys::UnitKeys;
use super::verdict::Verdict;
use crate::host::{file, text};
use crate::image::{entry, spares};
use crate::values::parse;

#[derive(clap::Args)]
pub struct Args {
    /// A plain image or a dump
    #[arg(value_parser = file_parser("the image comes first: `dataflash flash chip.img TARGET`"))]
    image: PathBuf,
    #[command(flatten)]
    device: DeviceArgs,
    /// The sectors of the image's volume [default: detected]
    #[arg(long, value_name = "A..B", value_parser = parse::sectors)]
    sectors: Option<Range<u8>>,
    /// Leave these regions of the chip as they are, such as kv,log
    #[arg(long, value_name = "REGIONS", value_delimiter = ',', value_parser = parse::region, conflicts_with = "erase_journal")]
    keep: Vec<Region>,
    /// Keep this file or folder of the chip, also if the image has one of that name
    #[arg(long, value_name = "PATH", value_parser = entry::checked_path, conflicts_with = "erase_journal")]
    keep_file: Vec<String>,
    #[command(flatten)]
    keys: UnitKeys,
    /// Also overwrite the sectors outside the volume, such as a boot image
    #[arg(long)]
    whole_chip: bool,
    /// Erase the chip's journal, damaged or not, with its wear history and retired blocks
    #[arg(long)]
    erase_journal: bool,
    /// Also write the blocks that are already right
    #[arg(long)]
    rewrite_all: bool,
    /// Write an image even if it is damaged
    #[arg(long)]
    force: bool,
    /// Print JSON, with the chip's unique ID and the image's SHA-256, or with the error
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    Verdict::run(args.json, |verdict| flash(args, verdict))
}

fn flash(args: &Args, verdict: &mut Verdict) -> Result<()> {
    let bytes = file::read(&args.image)?;
    let (hash, settings) =
        (hex::encode(Sha256::digest(&bytes)), args.keys.settings(&args.keys.types.read()?)?);
    let _lock = args.device.target.lock();
    let mut target = args.device.open()?;
    verdict.identify(&target)?;
    let (raw, image) =
        checks::open_image(args, bytes, &target).with_context(|| args.image.display().to_string())?;
    if checks::erase_torn_mark(&target, &image).with_context(|| target.name.clone())? && !target.is_live() {
        target = args.device.open()?;
    }
    let old = checks::survey(args, &target, &image).with_context(|| target.name.clone())?;
    let plan = Plan::new(args, &target, raw, &image, old.as_ref(), &settings)?;
    let Outcome { written, unerased } = plan.carry_out()?;
    if unerased > 0 {
        text::remark("warning", spares::unerased(unerased));
    }

    let spec = image.spec;
    let span = if args.whole_chip { spec.all_sectors() } else { image.sectors.clone() };
    let kept: Vec<_> = plan.kept.iter().map(|&region| parse::region_name(region)).collect();
    if args.json {
        return verdict.print(json!({
            "ok": true,
            "part": spec.part.name(),
            "page_size": spec.page_size,
            "image_sha256": hash,
            "sectors": [span.start, span.end],
            "blocks_written": written,
            "kept": kept,
            "files_kept": plan.files.kept,
            "files_deleted": plan.files.deleted,
            "files_changed": plan.files.changed,
            "unerased_blocks": unerased,
            "keys_set": settings.iter().map(|setting| &setting.key).collect::<Vec<_>>(),
        }));
    }
    let history = if plan.uses_journal { ", keeping its wear history" } else { "" };
    let mut lines = vec![format!("Wrote and verified sectors {span:?} of an {spec}{history}")];
    lines.extend(plan.skips.then(|| format!("  {} had to be written", text::count(written, "block"))));
    lines.extend((!kept.is_empty()).then(|| format!("  kept {}", kept.join(" and "))));
    lines.extend(plan.files.kept.iter().map(|path| format!("  kept {path}")));
    lines.extend((!settings.is_empty()).then(|| format!("  set {}", text::count(settings.len(), "key"))));
    text::lines(lines)
}
