//! The arguments that several commands share.

use std::ops::Range;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, ValueHint};
use dataflash_core::Part;
use dataflash_storage::Region;

use crate::image::edit;
use crate::image::snapshot::Snapshot;
use crate::image::source::Source;
use crate::image::volume::Storage;
use crate::link::mirror::Mirror;
use crate::link::target::{Place, Target};
use crate::values::WrongCall;
use crate::values::parse::{self, Extent};

pub fn target_parser() -> impl TypedValueParser<Value = Target> {
    PathBufValueParser::new().try_map(Target::parse)
}

/// Parses the path of a file, and refuses the name of a live chip. `meant` tells the user what to do instead.
pub fn file_parser(meant: &'static str) -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(move |path| match Target::parse(path) {
        Ok(Target { place: Place::File(path), .. }) => Ok(path),
        _ => Err(format!("that names a chip, and this must be a file; {meant}")),
    })
}

pub fn image_parser() -> impl TypedValueParser<Value = PathBuf> {
    file_parser("write chip.img, and then run `dataflash flash chip.img TARGET`")
}

#[derive(Args)]
pub struct DeviceArgs {
    /// A file, serprog:HOST:PORT, serprog:/dev/ttyACM0 (:BAUD may follow) or spidev:/dev/spidev0.0
    #[arg(value_parser = target_parser(), value_hint = ValueHint::FilePath)]
    pub target: Target,
    /// The part, such as at45db161e [default: detected]
    #[arg(long, value_parser = parse::chip)]
    pub chip: Option<Part>,
    /// The SPI clock of a live chip, such as 2M [default: the programmer's own, or 8M on spidev]
    #[arg(long, value_name = "HZ", value_parser = parse::hertz)]
    pub spi_hz: Option<u32>,
}

impl DeviceArgs {
    pub fn open(&self) -> Result<Source> {
        Source::open(&self.target, self.chip, self.spi_hz)
    }

    /// Connects to a live chip, for a command that cannot work on a file.
    pub fn connect(&self) -> Result<Mirror> {
        let Place::Live(address) = &self.target.place else {
            bail!(WrongCall(format!("{} is a file, and this needs a live chip", self.target.name)))
        };
        self.target.connect(address, self.chip, self.spi_hz)
    }
}

#[derive(Args)]
pub struct TargetArgs {
    #[command(flatten)]
    pub device: DeviceArgs,
    /// The volume's sectors [default: detected]
    #[arg(long, value_name = "A..B", value_parser = parse::sectors)]
    pub sectors: Option<Range<u8>>,
    /// Read a bare littlefs that starts at this byte, such as 64K, and ignore any block map
    #[arg(long, value_name = "SIZE", value_parser = parse::size, conflicts_with = "sectors")]
    pub offset: Option<usize>,
}

impl TargetArgs {
    pub fn snapshot(&self) -> Result<Snapshot> {
        Snapshot::open(self.device.open()?, self.sectors.as_ref(), self.offset)
    }

    /// Holds the lock from the read to the write, so that no other edit is lost.
    pub fn edit<T>(&self, region: Region, change: impl Fn(&mut Storage) -> Result<T>) -> Result<T> {
        let _lock = self.device.target.lock();
        let snapshot = self.snapshot()?;
        edit::apply(&snapshot, snapshot.with_region(region)?, &[region], change)
    }
}

#[derive(Args)]
pub struct Report {
    #[command(flatten)]
    pub target: TargetArgs,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct AtPath {
    #[command(flatten)]
    pub target: TargetArgs,
    /// A path on the target
    pub path: String,
}

/// How a new image is laid out.
#[derive(Args)]
pub struct Shape {
    /// The bytes in a page, such as 512 for a chip in binary mode
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    pub page_size: Option<usize>,
    /// Keep the volume within these sectors, as firmware's Config::sectors does
    #[arg(long, value_name = "A..B", value_parser = parse::sectors)]
    pub sectors: Option<Range<u8>>,
    /// Blocks for the key-value store, as in firmware's Layout, or a size such as 64K to round up
    #[arg(long, value_name = "N", value_parser = parse::extent)]
    pub kv_blocks: Option<Extent>,
    /// Blocks for the log, likewise
    #[arg(long, value_name = "N", value_parser = parse::extent)]
    pub log_blocks: Option<Extent>,
}
