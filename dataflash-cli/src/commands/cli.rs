//! The list of commands, and the dispatch to their modules.

use anyhow::Result;
use clap::{CommandFactory, Parser};

use super::groups::{AtPath, DeviceArgs, Report, TargetArgs};
use super::help::examples;
use super::{
    cat, check, config, convert, create, dump, extract, flash, info, kv, list, log, mkdir, purge, put, rm,
    selftest, sim, slot, verify, wear,
};
use crate::host::text;

const OVERVIEW: &str = "\
A TARGET is an image or dump file, serprog:HOST:PORT, serprog:/dev/ttyACM0[:BAUD] or
spidev:/dev/spidev0.0. The exit status is 0, 1 for a failure or damage, or 2 for a wrong call.

Examples:
  dataflash create assets chip.img --chip at45db161e --kv-blocks 16
  dataflash flash chip.img serprog:/dev/ttyACM0
  dataflash dump serprog:/dev/ttyACM0 unit.bin
  dataflash check unit.bin";

/// Builds, inspects, edits and flashes AT45 DataFlash images, dumps and live chips.
#[derive(Parser)]
#[command(name = "dataflash", version, after_help = OVERVIEW)]
pub enum Command {
    /// Build a whole-chip image from a folder
    #[command(after_help = examples!(
        "create assets chip.img --chip at45db161e",
        "create assets chip.img --chip AT45DB161E-SSHD-T --kv-blocks 16 --log-blocks 32 --kv factory.csv"
    ))]
    Create(create::Args),
    /// Rebuild a foreign littlefs image or a dump as a plain image that firmware mounts
    #[command(after_help = examples!("convert littlefs.bin chip.img --chip at45db161e", "convert unit.bin chip.img"))]
    Convert(convert::Args),
    /// List files and folders
    #[command(after_help = examples!("list chip.img", "list chip.img www", "list serprog:/dev/ttyACM0 --json"))]
    List(list::Args),
    /// Copy all files into a folder, and save what can be saved of damaged ones
    #[command(after_help = examples!("extract unit.bin files"))]
    Extract(extract::Args),
    /// Verify a file and write it to standard output
    #[command(after_help = examples!("cat chip.img config/device.toml"))]
    Cat(AtPath),
    /// Copy a file or a whole folder to the target, and create any folders above it
    #[command(after_help = examples!("put serprog:/dev/ttyACM0 index.html www/index.html", "put chip.img build/web www"))]
    Put(put::Args),
    /// Remove a file or a folder
    #[command(after_help = examples!("rm chip.img www/old.html", "rm -r chip.img logs"))]
    Rm(rm::Args),
    /// Erase every old copy of what was removed or replaced, such as a password
    #[command(after_help = examples!("purge serprog:/dev/ttyACM0"))]
    Purge(TargetArgs),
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
    Wear(wear::Args),
    /// Write an image to a chip and verify it, keeping the chip's wear history
    #[command(after_help = examples!("flash chip.img serprog:/dev/ttyACM0", "flash chip.img serprog:/dev/ttyACM0 --keep kv,log --keep-file config.json", "flash chip.img serprog:/dev/ttyACM0 --set serial=WS-0042 --set gain:f32=1.02 --json"))]
    Flash(flash::Args),
    /// Compare a target's files, keys, log and slots with an image's
    #[command(after_help = examples!("verify chip.img serprog:/dev/ttyACM0 --ignore kv,log", "verify chip.img serprog:/dev/ttyACM0 --set serial=WS-0042 --slot 0..2=app.hex --json"))]
    Verify(verify::Args),
    /// Show or set a chip's page size and protection
    #[command(after_help = examples!("config serprog:/dev/ttyACM0", "config serprog:/dev/ttyACM0 --page-size 512 --protect 0..2"))]
    Config(config::Args),
    /// Check that a real chip behaves as the driver and the simulator assume
    #[command(after_help = examples!("selftest serprog:/dev/ttyACM0"))]
    Selftest(DeviceArgs),
    /// Write or read a firmware slot outside the volume
    #[command(subcommand, after_help = examples!("slot put chip.img firmware.bin --slot 0..2"))]
    Slot(slot::Action),
    /// Copy a chip's raw array to a file
    #[command(after_help = examples!("dump serprog:/dev/ttyACM0 unit.bin"))]
    Dump(dump::Args),
    /// Read and change the key-value store
    #[command(subcommand, after_help = examples!("kv set chip.img interval 60 --type u32", "kv list chip.img"))]
    Kv(kv::Action),
    /// Read the record log
    #[command(subcommand, after_help = examples!("log read unit.bin"))]
    Log(log::Action),
    /// Serve a simulated chip as a serprog programmer
    #[command(after_help = examples!("sim --chip at45db161e --listen 127.0.0.1:4545 chip.img"))]
    Sim(sim::Args),
    /// Print a shell's completion script
    #[command(after_help = examples!("completions bash > ~/.local/share/bash-completion/completions/dataflash"))]
    Completions { shell: clap_complete::Shell },
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Create(args) => create::run(&args),
            Self::Convert(args) => convert::run(&args),
            Self::List(args) => list::run(&args),
            Self::Extract(args) => extract::run(&args),
            Self::Cat(at) => cat::run(&at),
            Self::Put(args) => put::run(&args),
            Self::Rm(args) => rm::run(&args),
            Self::Purge(target) => purge::run(&target),
            Self::Mkdir(at) => mkdir::run(&at),
            Self::Info(report) => info::run(&report),
            Self::Check(report) => check::run(&report),
            Self::Wear(args) => wear::run(&args),
            Self::Flash(args) => flash::run(&args),
            Self::Verify(args) => verify::run(&args),
            Self::Config(args) => config::run(&args),
            Self::Selftest(device) => selftest::run(&device),
            Self::Slot(action) => slot::run(&action),
            Self::Dump(args) => dump::run(&args),
            Self::Kv(action) => kv::run(&action),
            Self::Log(action) => log::run(&action),
            Self::Sim(args) => sim::run(&args),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Self::command(), "dataflash", &mut script);
                text::write(&script)
            }
        }
    }
}
