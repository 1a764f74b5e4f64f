//! `flash`: an image is written to a chip, and verified.

mod checks;
mod keep;
mod plan;

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use dataflash_storage::Region;
use serde_json::json;
use sha2::{Digest, Sha256};

use self::plan::Plan;
use super::groups::{DeviceArgs, file_parser};
use crate::host::{file, text};
use crate::link::array::Array;
use crate::values::csv::{self, Setting};
use crate::values::types::Type;
use crate::values::{WrongCall, parse};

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
    /// Set this unit's keys from a CSV file with the columns key, type and value
    #[arg(long, value_name = "FILE.csv")]
    kv: Option<PathBuf>,
    /// Set one of this unit's keys, to a string unless a type is given; it wins over --kv
    #[arg(long, value_name = "KEY[:TYPE]=VALUE")]
    set: Vec<String>,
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
    /// Print JSON, with the chip's unique ID and the image's SHA-256
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let bytes = file::read(&args.image)?;
    let (hash, settings) = (hex::encode(Sha256::digest(&bytes)), settings(args)?);
    let _lock = args.device.target.lock();
    let target = args.device.open()?;
    let (raw, image) =
        checks::open_image(args, bytes, &target).with_context(|| args.image.display().to_string())?;
    let old = checks::survey(args, &target, &image).with_context(|| target.name.clone())?;
    let unique_id = match &target.array {
        Array::Live(mirror) if args.json => mirror.unique_id()?.map(hex::encode),
        _ => None,
    };
    let plan = Plan::new(args, &target, raw, &image, old.as_ref(), &settings)?;
    let written = plan.carry_out()?;

    let spec = image.spec;
    let span = if args.whole_chip { spec.all_sectors() } else { image.sectors.clone() };
    let kept: Vec<_> = plan.kept.iter().map(|&region| parse::region_name(region)).collect();
    if args.json {
        return text::json(&json!({
            "ok": true,
            "part": spec.part.name(),
            "page_size": spec.page_size,
            "unique_id": unique_id,
            "image_sha256": hash,
            "sectors": [span.start, span.end],
            "blocks_written": written,
            "kept": kept,
            "keys_set": settings.iter().map(|setting| &setting.key).collect::<Vec<_>>(),
        }));
    }
    let history = if plan.uses_journal { ", keeping its wear history" } else { "" };
    let mut lines = vec![format!("Wrote and verified sectors {span:?} of an {spec}{history}")];
    lines.extend(plan.skips.then(|| format!("  {} had to be written", text::count(written, "block"))));
    lines.extend((!kept.is_empty()).then(|| format!("  kept {}", kept.join(" and "))));
    lines.extend((!settings.is_empty()).then(|| format!("  set {}", text::count(settings.len(), "key"))));
    text::lines(lines)
}

fn settings(args: &Args) -> Result<Vec<Setting>> {
    let mut settings = args.kv.as_deref().map(csv::read).transpose()?.unwrap_or_default();
    for text in &args.set {
        let Some((name, value)) = text.split_once('=') else {
            bail!(WrongCall(format!("--set {text}: expected KEY=VALUE or KEY:TYPE=VALUE")))
        };
        let typed = name
            .rsplit_once(':')
            .map_or(anyhow::Ok((name, Type::String)), |(key, kind)| Ok((key, csv::type_named(kind)?)));
        let setting = typed.and_then(|(key, kind)| {
            Ok(Setting { origin: "--set".into(), key: key.into(), value: kind.encode(value, Path::new(""))? })
        });
        let setting =
            setting.map_err(|error| anyhow::Error::msg(WrongCall(format!("--set {text}: {error:#}"))))?;
        if settings.iter().any(|earlier| (&earlier.origin, &earlier.key) == (&setting.origin, &setting.key)) {
            bail!(WrongCall(format!("--set gives the key `{}` twice", setting.key)));
        }
        settings.retain(|earlier| earlier.key != setting.key);
        settings.push(setting);
    }
    Ok(settings)
}
