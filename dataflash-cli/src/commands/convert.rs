//! `convert`: any readable target is rebuilt as a plain image.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use clap::ValueHint;
use dataflash_core::Part;
use dataflash_storage::{Raw, Region};

use super::groups::{Shape, image_parser, target_parser};
use super::problems::conclude;
use crate::host::{file, text};
use crate::image::builder::Builder;
use crate::image::littlefs::{Filesystem, Item};
use crate::image::snapshot::Snapshot;
use crate::image::source::Source;
use crate::image::volume::Volume;
use crate::image::{marks, records};
use crate::link::mirror::Trust;
use crate::link::spec::Spec;
use crate::link::target::{Place, Target};
use crate::values::WrongCall;
use crate::values::parse::{self, Extent};

const REFUSAL: &str = "a damaged source is not converted; `dataflash extract` saves its files";

#[derive(clap::Args)]
pub struct Args {
    /// Any TARGET; what the options leave open is taken from it
    #[arg(value_parser = target_parser(), value_hint = ValueHint::FilePath)]
    source: Target,
    /// The image to write
    #[arg(value_parser = image_parser())]
    image: PathBuf,
    /// The part that the new image is for
    #[arg(long, value_parser = parse::chip)]
    chip: Option<Part>,
    #[command(flatten)]
    shape: Shape,
    /// Read a bare littlefs that starts at this byte of the source, such as 64K
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    offset: Option<usize>,
    /// The SPI clock of a live source, such as 2M
    #[arg(long, value_name = "HZ", value_parser = parse::hertz)]
    spi_hz: Option<u32>,
}

pub fn run(args: &Args) -> Result<()> {
    Builder::check_output(&args.image, None)?;
    file::check_writable(&args.image)?;
    // `--chip` and `--sectors` describe the new image, so those of the source are detected.
    let snapshot = Snapshot::open(Source::open(&args.source, None, args.spi_hz)?, None, args.offset)?;
    let (name, old, shape) = (&snapshot.source.name, snapshot.regions()?, &args.shape);
    let filesystem = match old {
        Some(old) if old.region(Region::Files).is_empty() => Filesystem::default(),
        _ => snapshot.filesystem()?,
    };
    conclude(name, &filesystem.problems()).context(REFUSAL)?;
    let Some(part) = args.chip.or(old.map(|old| old.spec.part)) else {
        bail!(WrongCall(format!("{name} does not tell the part; name it with --chip")));
    };
    let same_mode = old.and_then(|old| Spec::modes(part).into_iter().find(|spec| spec.is_twin(old.spec)));
    let spec = Spec::new(part, shape.page_size.or(same_mode.map(|spec| spec.page_size)))?;
    let twin = old.filter(|old| old.spec.is_twin(spec));
    let sectors = shape.sectors.clone().or(twin.map(|old| old.sectors.clone())).unwrap_or(spec.all_sectors());
    let twin = twin.filter(|old| old.sectors == sectors);
    let is_in_place = matches!(&args.source.place, Place::File(path) if file::is_same(path, &args.image));
    ensure!(
        !is_in_place || is_all_copied(&snapshot, &filesystem, twin.is_some())?,
        "{name} holds more than the new image would; choose another name for that"
    );
    let blocks = |extent: Option<Extent>, region| match extent {
        Some(extent) => extent.blocks(spec.block_size()),
        None => old.map_or(0, |old| old.region(region).len()),
    };
    let (kv, log) = (blocks(shape.kv_blocks, Region::Kv), blocks(shape.log_blocks, Region::Log));
    let mut builder = Builder::new(spec, sectors, kv, log)?;

    let same_layout =
        twin.filter(|old| [kv, log] == [Region::Kv, Region::Log].map(|region| old.region(region).len()));

    let items = Item::all(&filesystem.entries, &filesystem.root_attributes)?;
    if let Err(error) = builder.set_files(&items) {
        // Checksums take room, which the folders of a full chip may lack. The files are then copied block for
        // block.
        builder = builder.copy(same_layout.ok_or(error)?, Region::Files)?;
    }
    if let Some(old) = old {
        if !old.region(Region::Kv).is_empty() {
            let keys = records::keys(old)?;
            conclude(name, &keys.problems).context(REFUSAL)?;
            for (key, value) in &keys.items {
                builder
                    .storage
                    .kv()
                    .set_raw(key, value)
                    .with_context(|| format!("cannot copy the key `{key}`"))?;
            }
        }
        if !old.region(Region::Log).is_empty() {
            let by = if same_layout.is_some() { CopyBy::Blocks } else { CopyBy::Records };
            builder = copy_log(name, old, builder, by)?;
        }
        if twin.is_none() && old.sectors != old.spec.all_sectors() {
            text::remark(
                "note",
                format!("what lies outside sectors {:?} of {name} is not copied", old.sectors),
            );
        }
    }
    let has_outside = twin.is_some_and(|old| old.sectors != spec.all_sectors());
    let outside = has_outside.then(|| snapshot.source.array.whole(Trust::Confirmed)).transpose()?;
    builder.finish(&args.image, outside.as_deref().map(Vec::as_slice))
}

/// Whether the source is a raw file that is blank wherever the new image takes nothing from it.
fn is_all_copied(snapshot: &Snapshot, filesystem: &Filesystem, copies_outside: bool) -> Result<bool> {
    let raw = snapshot.source.array.whole(Trust::Once)?;
    let is_blank_around = |span: Range<usize>| {
        marks::is_blank(&raw[..span.start]) && raw.get(span.end..).is_none_or(marks::is_blank)
    };
    Ok(snapshot.source.is_raw_file()
        && match snapshot.regions()? {
            Some(old) => {
                marks::is_blank(&old.read_reserved()?)
                    && (copies_outside || is_blank_around(old.spec.bytes_of(&old.sectors)))
            }
            None => filesystem.offset == 0 && is_blank_around(0..filesystem.span().end),
        })
}

#[derive(PartialEq)]
enum CopyBy {
    /// Copying the blocks keeps the sequence numbers, but needs the same layout.
    Blocks,
    Records,
}

fn copy_log(name: &str, old: &Volume, mut builder: Builder, by: CopyBy) -> Result<Builder> {
    let log = records::log(old, records::FIRST_SEQUENCE)?;
    conclude(name, &log.problems).context(REFUSAL)?;
    if by == CopyBy::Blocks {
        return builder.copy(old, Region::Log);
    }
    if !log.items.is_empty() {
        let records = log.items.iter().map(|(_, bytes)| Raw(bytes));
        builder.storage.log().append_all(records).context("cannot copy the log; see --log-blocks")?;
        text::remark("note", "the layout changed, so the log's records are numbered from 0 again");
    }
    Ok(builder)
}
