//! `config`: a live chip's page mode and protection.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use dataflash_core::{Bus, Permanent, Sector, SectorSet};
use serde_json::json;

use super::groups::DeviceArgs;
use crate::host::text;
use crate::image::volume::Volume;
use crate::link::array::Array;
use crate::link::mirror::Mirror;
use crate::link::spec::{Spec, parts_of};
use crate::values::{WrongCall, parse};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    device: DeviceArgs,
    /// Switch to pages of so many bytes
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    page_size: Option<usize>,
    /// Make these the protected sectors, such as 0..2,15..16, and turn protection on
    #[arg(long, value_name = "A..B,…", value_delimiter = ',', value_parser = parse::sectors)]
    protect: Vec<Range<u8>>,
    /// Turn protection off, and leave no sector protected
    #[arg(long, conflicts_with = "protect")]
    unprotect: bool,
    /// Allow a change that nothing can undo, as the switch of a D part's page size is
    #[arg(long)]
    permanently: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let mirror = args.device.connect()?;
    let (spec, mut chip) = (mirror.spec, mirror.link.chip());
    let wanted = Spec::new(spec.part, args.page_size.or(Some(spec.page_size)))?;
    args.protect.iter().try_for_each(|sectors| spec.check_sectors(sectors))?;
    let reaches_registers = spec.all_sectors().len() <= mirror.link.max_transfer();
    let sets_protection = args.unprotect || !args.protect.is_empty();
    ensure!(
        reaches_registers || !sets_protection,
        "the programmer's frames are too short for this part's protection"
    );

    if wanted != spec {
        switch_pages(&mirror, wanted, args.permanently)?;
    }
    if sets_protection {
        let sectors = args.protect.iter().cloned().flatten().flat_map(parts_of);
        let set = sectors.fold(SectorSet::EMPTY, SectorSet::with);
        let changed =
            chip.set_protected_sectors(&set).and_then(|()| chip.set_protection_enabled(!args.unprotect));
        changed.context("cannot change the protection; is WP low?")?;
    }

    let enabled = chip.status()?.protection_enabled();
    let [protected, locked] = match reaches_registers {
        true => [chip.protected_sectors()?, chip.locked_sectors()?].map(|set| Some(names(&set, spec))),
        false => [None, None],
    };
    let id = mirror.unique_id()?.map(hex::encode);
    if args.json {
        return text::json(&json!({
            "part": spec.part.name(),
            "page_size": chip.page_size(),
            "protection_enabled": enabled,
            "protected_sectors": protected,
            "locked_sectors": locked,
            "unique_id": id,
        }));
    }
    let unknown = || "out of the programmer's reach".to_owned();
    let [protected, locked] = [protected, locked].map(|names| {
        names.map_or_else(unknown, |names| if names.is_empty() { "none".into() } else { names.join(" ") })
    });
    let state = if enabled {
        "on, until the power goes or WP rises"
    } else {
        "off, until firmware or WP turns it on"
    };
    text::lines([
        format!("chip        {}", spec.part),
        format!("page size   {}", chip.page_size()),
        format!("protection  {state}"),
        format!("protected   {protected}"),
        format!("locked      {locked}"),
        format!("unique ID   {}", id.unwrap_or_else(unknown)),
    ])
}

fn switch_pages(mirror: &Mirror, wanted: Spec, permanently: bool) -> Result<()> {
    let (part, binary) = (wanted.part, wanted.page_size.is_power_of_two());
    let found = Volume::find(&Array::Live(mirror.clone()), &[mirror.spec], None);
    let holds_a_volume = found.is_ok_and(|volume| volume.is_certain());
    let mut chip = mirror.link.chip();
    if part.has_byte_writes() {
        chip.set_binary_pages(binary)?;
        if holds_a_volume {
            text::remark(
                "warning",
                "its volume cannot be read until the size is switched back; `flash --erase-journal` replaces it",
            );
        }
        return Ok(());
    }
    ensure!(binary, "an {part} cannot be switched back to {}-byte pages", wanted.page_size);
    if !permanently {
        let loss = if holds_a_volume { ", and its volume is lost" } else { "" };
        bail!(WrongCall(format!("an {part} can never be switched back{loss}; add --permanently to go on")));
    }
    chip.set_binary_pages_permanently(Permanent::this_cannot_be_undone())?;
    text::remark("note", "the new page size holds from the chip's next power cycle on");
    Ok(())
}

fn names(set: &SectorSet, spec: Spec) -> Vec<String> {
    let name = |sector| match sector {
        Sector::ZeroA => "0a".into(),
        Sector::ZeroB => "0b".into(),
        Sector::Number(number) => number.to_string(),
    };
    spec.all_sectors().flat_map(parts_of).filter(|&sector| set.contains(sector)).map(name).collect()
}
