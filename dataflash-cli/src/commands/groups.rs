//! The arguments that several commands share.

use std::ops::Range;

use anyhow::Result;
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, ValueHint};
use dataflash_core::Part;
use dataflash_storage::Region;

use crate::image::edit;
use crate::image::snapshot::Snapshot;
use crate::image::volume::Storage;
use crate::link::target::{Source, Target};
use crate::values::parse::{self, Extent};

pub fn target_parser() -> impl TypedValueParser<Value = Target> {
    PathBufValueParser::new().try_map(Target::parse)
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
    pub fn read(&self) -> Result<Source> {
        self.target.read(self.chip, self.spi_hz)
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
        Snapshot::open(self.device.read()?, self.sectors.as_ref(), self.offset)
    }

    /// Holds the lock from the read to the write, so that no other edit is lost.
    pub fn edit<T>(&self, region: Region, change: impl Fn(&mut Storage) -> Result<T>) -> Result<T> {
        let _lock = self.device.target.lock();
        edit::apply(&self.snapshot()?, region, change)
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
