//! `slot put` and `slot get`: a firmware file in sectors outside the volume, as a `Partition` lays it out.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use dataflash_core::Partition;

use super::groups::{DeviceArgs, file_parser};
use super::help::examples;
use crate::host::{file, text};
use crate::image::marks::ERASED;
use crate::image::source::Source;
use crate::image::volume::{self, Volume};
use crate::link::mirror::Trust;
use crate::link::spec::Spec;
use crate::values::parse;

#[derive(clap::Args)]
pub struct Slot {
    #[command(flatten)]
    device: DeviceArgs,
    /// The slot's sectors, as in firmware's Partition::new
    #[arg(long = "slot", value_name = "A..B", value_parser = parse::sectors)]
    sectors: Range<u8>,
}

#[derive(Subcommand)]
pub enum Action {
    /// Erase the slot, and write a file at its start
    #[command(after_help = examples!("slot put chip.img firmware.bin --slot 0..2"))]
    Put {
        #[command(flatten)]
        slot: Slot,
        /// The firmware, as a raw binary
        file: PathBuf,
    },
    /// Copy the slot to a file
    #[command(after_help = examples!("slot get unit.bin firmware.bin --slot 0..2 --length 98304"))]
    Get {
        #[command(flatten)]
        slot: Slot,
        /// The file to write. An earlier one is kept beside it
        #[arg(value_parser = file_parser("the chip comes first: `dataflash slot get TARGET FILE`"))]
        file: PathBuf,
        /// Only so many bytes; the slot does not store its content's length
        #[arg(long, value_name = "SIZE", value_parser = parse::size)]
        length: Option<usize>,
    },
}

pub fn run(action: &Action) -> Result<()> {
    match action {
        Action::Put { slot, file } => put(slot, file::read(file)?),
        Action::Get { slot, file: path, length } => {
            file::check_writable(path)?;
            let bytes = get(slot, *length)?;
            if let Some(earlier) = file::keep_earlier(path)? {
                text::remark(
                    "note",
                    format!("the earlier {} is kept as {}", path.display(), earlier.display()),
                );
            }
            file::replace(path, &bytes)?;
            text::lines([format!("{}: {} bytes", path.display(), bytes.len())])
        }
    }
}

/// The bytes that are used of each page, and of the slot.
fn sizes(spec: Spec, sectors: &Range<u8>) -> (usize, usize) {
    let page = 1 << spec.page_size.ilog2();
    (page, sectors.len() * spec.part.sector_pages() as usize * page)
}

/// The chip, if its volume leaves the slot free.
fn chip_of(source: &Source, sectors: &Range<u8>) -> Result<Spec> {
    let context = || format!("{}: cannot tell where its volume lies", source.name);
    let spec = source.spec()?;
    ensure!(volume::unfinished(&source.array, spec)?.is_none(), volume::UNFINISHED);
    let volume = Volume::find(&source.array, &source.specs, None).with_context(context)?;
    volume.spec.check_sectors(sectors)?;
    let taken = volume.sectors.clone();
    ensure!(
        !volume.is_certain() || taken.end <= sectors.start || sectors.end <= taken.start,
        "{}: its volume is on sectors {taken:?}; build it with --sectors, to leave {sectors:?} out",
        source.name
    );
    Ok(volume.spec)
}

fn put(Slot { device, sectors }: &Slot, mut content: Vec<u8>) -> Result<()> {
    let _lock = device.target.lock();
    let source = device.open()?;
    let (spec, len) = (chip_of(&source, sectors)?, content.len());
    let (page, capacity) = sizes(spec, sectors);
    ensure!(len <= capacity, "the file has {len} bytes, and sectors {sectors:?} hold {capacity}");
    if content.starts_with(b"\x7FELF") {
        text::remark(
            "warning",
            "that is an ELF file; a bootloader wants what `objcopy -O binary` makes of it",
        );
    }
    content.resize(len.next_multiple_of(page), ERASED);
    source.write(spec, |link| {
        let mut slot = Partition::new(link.chip(), sectors.clone());
        slot.erase(0, capacity as u32)?;
        Ok(slot.write(0, &content)?)
    })?;
    text::lines([format!("Wrote and verified {len} of the {capacity} bytes of sectors {sectors:?}")])
}

fn get(Slot { device, sectors }: &Slot, length: Option<usize>) -> Result<Vec<u8>> {
    let source = device.open()?;
    // A damaged volume must not keep the slot from being read.
    let spec = match Volume::find(&source.array, &source.specs, None) {
        Ok(_) => chip_of(&source, sectors)?,
        Err(_) => source.spec()?,
    };
    spec.check_sectors(sectors)?;
    let (page, capacity) = sizes(spec, sectors);
    let (len, start) = (length.unwrap_or(capacity), spec.bytes_of(sectors).start);
    ensure!(len <= capacity, "sectors {sectors:?} hold only {capacity} bytes");
    let raw = source.array.read(start..start + len.div_ceil(page) * spec.page_size, Trust::Confirmed)?;
    Ok(raw.chunks(spec.page_size).flat_map(|bytes| &bytes[..page]).copied().take(len).collect())
}
