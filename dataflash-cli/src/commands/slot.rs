//! `slot put` and `slot get`: a firmware file in sectors outside the volume, as a `Partition` lays it out.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use dataflash_core::Partition;

use super::groups::{DeviceArgs, file_parser};
use super::help::examples;
use crate::host::{file, text};
use crate::image::marks::ERASED;
use crate::image::source::Source;
use crate::image::volume::{self, Volume};
use crate::image::{firmware, littlefs, slot};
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
        /// The firmware, as a raw binary, Intel HEX or S-records
        file: PathBuf,
        /// Write the file's bytes as they are, whatever its format is
        #[arg(long)]
        raw: bool,
        /// Overwrite a littlefs filesystem that lies in the slot
        #[arg(long)]
        force: bool,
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
        Action::Put { slot, file, raw, force } => put(slot, file, *raw, *force),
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

/// Returns the volume, or an error if the volume overlaps the slot.
fn volume_beside(source: &Source, sectors: &Range<u8>) -> Result<Volume> {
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
    Ok(volume)
}

/// Refuses to erase part of a littlefs that lies outside the volume. The exception is a littlefs within the
/// slot, if the new `content` is a littlefs too.
fn check_no_filesystem(source: &Source, volume: &Volume, sectors: &Range<u8>, content: &[u8]) -> Result<()> {
    let (ours, all) = (&volume.sectors, volume.spec.all_sectors());
    let first = if volume.is_certain() && ours.end <= sectors.start { ours.end } else { all.start };
    let (start, end) = (usize::from(sectors.start), usize::from(sectors.end));
    for found in slot::filesystems(&source.array, volume.spec, &(first..sectors.end))? {
        let is_update = start <= found.start && found.end <= end && littlefs::find(content, None).is_some();
        ensure!(
            found.end <= start || is_update,
            "{}: a littlefs filesystem lies on sectors {found:?}; `dataflash extract` saves its files, and --force \
             overwrites it",
            source.name
        );
    }
    Ok(())
}

fn put(Slot { device, sectors }: &Slot, path: &Path, raw: bool, force: bool) -> Result<()> {
    let _lock = device.target.lock();
    let source = device.open()?;
    let volume = volume_beside(&source, sectors)?;
    let (spec, capacity) = (volume.spec, slot::capacity(volume.spec, sectors));
    let mut content = firmware::read(path, capacity, raw)?;
    if !force {
        check_no_filesystem(&source, &volume, sectors, &content)?;
    }
    let len = content.len();
    content.resize(len.next_multiple_of(slot::used_of_page(spec.page_size)), ERASED);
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
        Ok(_) => volume_beside(&source, sectors)?.spec,
        Err(_) => source.spec()?,
    };
    spec.check_sectors(sectors)?;
    let capacity = slot::capacity(spec, sectors);
    let len = length.unwrap_or(capacity);
    ensure!(len <= capacity, "sectors {sectors:?} hold only {capacity} bytes");
    slot::read(&source.array, spec, sectors, len)
}
