//! The command line.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::PathBuf;

use anyhow::Result;
use clap::builder::{PathBufValueParser, TypedValueParser};
use clap::{Args, Parser, Subcommand, ValueHint};
use dataflash_core::Part;

use crate::link::target::{Source, Target};
use crate::values::parse::{self, Extent};
use crate::values::types::Type;

const OVERVIEW: &str = "\
A TARGET is an image or dump file, serprog:HOST:PORT, serprog:/dev/ttyACM0[:BAUD] or
spidev:/dev/spidev0.0. The exit status is 0, 1 for a failure or damage, or 2 for a wrong call.

Examples:
  dataflash create assets chip.img --chip at45db161e --kv-blocks 16
  dataflash flash chip.img serprog:/dev/ttyACM0
  dataflash dump serprog:/dev/ttyACM0 unit.bin
  dataflash check unit.bin";

macro_rules! examples {
    ($($line:literal),+) => { concat!("Examples:", $("\n  dataflash ", $line),+) };
}

/// Builds, inspects, edits and flashes AT45 DataFlash images, dumps and live chips.
#[derive(Parser)]
#[command(name = "dataflash", version, after_help = OVERVIEW)]
pub enum Command {
    /// Build a whole-chip image from a folder
    #[command(after_help = examples!(
        "create assets chip.img --chip at45db161e",
        "create assets chip.img --chip AT45DB161E-SSHD-T --kv-blocks 16 --log-blocks 32 --kv factory.csv"
    ))]
    Create(Create),
    /// Rebuild a foreign littlefs image or a dump as a plain image that firmware mounts
    #[command(after_help = examples!("convert littlefs.bin chip.img --chip at45db161e", "convert unit.bin chip.img"))]
    Convert(Convert),
    /// List files and folders
    #[command(after_help = examples!("list chip.img", "list serprog:/dev/ttyACM0 --json"))]
    List(Report),
    /// Copy all files into a folder, and save what can be saved of damaged ones
    #[command(after_help = examples!("extract unit.bin files"))]
    Extract {
        #[command(flatten)]
        target: TargetArgs,
        /// The folder to write to. Files of the same names are replaced
        dir: PathBuf,
    },
    /// Verify a file and write it to standard output
    #[command(after_help = examples!("cat chip.img config/device.toml"))]
    Cat(AtPath),
    /// Create or replace a file, and any folders above it
    #[command(after_help = examples!("put serprog:/dev/ttyACM0 index.html www/index.html"))]
    Put {
        #[command(flatten)]
        target: TargetArgs,
        /// The file to copy
        src: PathBuf,
        /// Its path on the target; one that ends in / takes the file's own name
        path: String,
        /// Store the file's modification time
        #[arg(long)]
        timestamps: bool,
    },
    /// Remove a file or an empty folder
    #[command(after_help = examples!("rm chip.img www/old.html"))]
    Rm(AtPath),
    /// Create a folder, and any folders above it
    #[command(after_help = examples!("mkdir chip.img logs/2030"))]
    Mkdir(AtPath),
    /// Show the part, the regions, free space and health
    #[command(after_help = examples!("info spidev:/dev/spidev0.0"))]
    Info(Report),
    /// Verify the journal, the filesystem, file checksums, keys and log
    #[command(after_help = examples!("check unit.bin"))]
    Check(Report),
    /// Draw wear and age by sector
    #[command(after_help = examples!("wear unit.bin --svg wear.svg"))]
    Wear {
        #[command(flatten)]
        report: Report,
        /// Also draw each block, in an SVG file
        #[arg(long, value_name = "FILE")]
        svg: Option<PathBuf>,
    },
    /// Write an image to a chip and verify it, keeping the chip's wear history
    #[command(after_help = examples!("flash chip.img serprog:/dev/ttyACM0"))]
    Flash(Flash),
    /// Copy a chip's raw array to a file
    #[command(after_help = examples!("dump serprog:/dev/ttyACM0 unit.bin"))]
    Dump {
        #[command(flatten)]
        device: DeviceArgs,
        /// The file to write
        file: PathBuf,
    },
    /// Read and change the key-value store
    #[command(subcommand, after_help = examples!("kv set chip.img interval 60 --type u32", "kv list chip.img"))]
    Kv(Kv),
    /// Read the record log
    #[command(subcommand, after_help = examples!("log read unit.bin"))]
    Log(Log),
    /// Serve a simulated chip as a serprog programmer
    #[command(after_help = examples!("sim --chip at45db161e --listen 127.0.0.1:4545 chip.img"))]
    Sim(Sim),
    /// Print a shell's completion script
    #[command(after_help = examples!("completions bash > ~/.local/share/bash-completion/completions/dataflash"))]
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub enum Kv {
    /// Set a key
    #[command(after_help = examples!("kv set chip.img serial WS-0042", "kv set chip.img offset -0.25 --type f32"))]
    Set {
        #[command(flatten)]
        target: TargetArgs,
        /// The key, of 1 to 64 bytes
        key: String,
        /// The value, written as its type is
        #[arg(allow_negative_numbers = true)]
        value: String,
        /// The type that firmware reads it as; hex is for raw bytes
        #[arg(long = "type", value_name = "TYPE", default_value = "string", ignore_case = true)]
        kind: Type,
    },
    /// Print a key's value
    #[command(after_help = examples!("kv get chip.img offset --type f32"))]
    Get {
        #[command(flatten)]
        report: Report,
        /// The key, of 1 to 64 bytes
        key: String,
        /// The type that it was stored as; hex shows any value
        #[arg(long = "type", value_name = "TYPE", default_value = "string", ignore_case = true)]
        kind: Type,
    },
    /// List the keys, with their values as text or hex
    #[command(after_help = examples!("kv list chip.img calibration/"))]
    List {
        #[command(flatten)]
        report: Report,
        /// Only the keys that start with this
        prefix: Option<String>,
    },
    /// Remove a key
    #[command(after_help = examples!("kv rm chip.img serial"))]
    Rm {
        #[command(flatten)]
        target: TargetArgs,
        /// The key, of 1 to 64 bytes
        key: String,
    },
}

#[derive(Subcommand)]
pub enum Log {
    /// Print the records with their sequence numbers, oldest first
    #[command(after_help = examples!("log read unit.bin --from 1000 --type f32"))]
    Read {
        #[command(flatten)]
        report: Report,
        /// The first sequence number to print
        #[arg(long, value_name = "N", default_value = "0", value_parser = parse::number)]
        from: u64,
        /// The type of the records; hex shows any
        #[arg(long = "type", value_name = "TYPE", default_value = "hex", ignore_case = true)]
        kind: Type,
    },
}

fn target_parser() -> impl TypedValueParser<Value = Target> {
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

#[derive(Args)]
pub struct Create {
    /// The folder to pack, or a single file; symlinks are followed
    pub dir: PathBuf,
    /// The image to write
    pub image: PathBuf,
    /// The part, such as at45db161e
    #[arg(long, value_parser = parse::chip)]
    pub chip: Part,
    #[command(flatten)]
    pub shape: Shape,
    /// Fill the store from a CSV file with the columns key, type and value
    #[arg(long, value_name = "FILE.csv", requires = "kv_blocks")]
    pub kv: Option<PathBuf>,
    /// Store each file's modification time
    #[arg(long)]
    pub timestamps: bool,
}

#[derive(Args)]
pub struct Convert {
    /// Any TARGET; what the options leave open is taken from it
    #[arg(value_parser = target_parser(), value_hint = ValueHint::FilePath)]
    pub source: Target,
    /// The image to write
    pub image: PathBuf,
    /// The part that the new image is for
    #[arg(long, value_parser = parse::chip)]
    pub chip: Option<Part>,
    #[command(flatten)]
    pub shape: Shape,
    /// Read a bare littlefs that starts at this byte of the source, such as 64K
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    pub offset: Option<usize>,
    /// The SPI clock of a live source, such as 2M
    #[arg(long, value_name = "HZ", value_parser = parse::hertz)]
    pub spi_hz: Option<u32>,
}

#[derive(Args)]
pub struct Flash {
    /// A plain image or a dump
    pub image: PathBuf,
    #[command(flatten)]
    pub device: DeviceArgs,
    /// The sectors of the image's volume [default: detected]
    #[arg(long, value_name = "A..B", value_parser = parse::sectors)]
    pub sectors: Option<Range<u8>>,
    /// Also overwrite the sectors outside the volume, such as a boot image
    #[arg(long)]
    pub whole_chip: bool,
    /// Erase the chip's journal, damaged or not, with its wear history and retired blocks
    #[arg(long)]
    pub erase_journal: bool,
}

#[derive(Args)]
pub struct Sim {
    /// A file to start from, and to save to when a client leaves; it is made if it is missing
    pub image: Option<PathBuf>,
    /// The part, such as at45db161e [default: by the image's size]
    #[arg(long, value_parser = parse::chip, required_unless_present = "image")]
    pub chip: Option<Part>,
    /// The bytes in a page [default: by the image's size, or as shipped]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    pub page_size: Option<usize>,
    /// A loopback address; port 0 takes any free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0", value_parser = parse::loopback)]
    pub listen: SocketAddr,
}
