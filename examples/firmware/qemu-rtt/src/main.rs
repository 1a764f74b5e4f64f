//! Runs a firmware in QEMU and drains its RTT buffer, as a debug probe would.

mod gdb;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use object::{Object, ObjectSymbol};

use crate::gdb::Probe;

const PASSED: &[u8] = b"dataflash: all checks passed\n";
const FAILED: &[u8] = b"dataflash: FAILED\n";
const POLL: Duration = Duration::from_millis(20);

/// Runs a firmware in QEMU and prints its RTT output. Succeeds only if that ends with the line
/// "dataflash: all checks passed".
#[derive(Parser)]
struct Arguments {
    /// The firmware
    elf: PathBuf,
    /// The QEMU board
    #[arg(long, default_value = "mps2-an386")]
    machine: String,
    /// A file to load at the firmware's CHIP_IMAGE symbol
    #[arg(long)]
    image: Option<PathBuf>,
    /// Fail after this many seconds
    #[arg(long, default_value_t = 300)]
    timeout: u64,
}

fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse()) else { return ExitCode::SUCCESS };
    eprintln!("qemu-rtt: {error:#}");
    ExitCode::FAILURE
}

fn run(Arguments { elf, machine, image, timeout }: Arguments) -> Result<()> {
    let control_block = symbol(&elf, "_SEGGER_RTT")?;

    let mut qemu = Command::new("qemu-system-arm");
    qemu.args(["-machine", &machine, "-display", "none", "-serial", "none", "-monitor", "none"]);
    // The boards have an Ethernet controller. Give it a network that leads nowhere.
    qemu.args(["-nic", "user,restrict=on", "-kernel"]).arg(&elf);
    if let Some(image) = image {
        let (file, address) = (image.display().to_string().replace(',', ",,"), symbol(&elf, "CHIP_IMAGE")?);
        qemu.arg("-device").arg(format!("loader,file={file},addr={address:#x},force-raw=on"));
    }

    let mut probe = Probe::start(&mut qemu)?;
    let (start, mut output) = (Instant::now(), Vec::new());
    loop {
        let bytes = drain(&mut probe, control_block)?;
        io::stdout().write_all(&bytes)?;
        output.extend(bytes);
        if output.ends_with(PASSED) {
            return Ok(());
        }
        ensure!(!output.ends_with(FAILED), "the firmware failed");
        ensure!(start.elapsed().as_secs() < timeout, "the firmware gave no verdict in {timeout} s");
        probe.resume()?;
        thread::sleep(POLL);
        probe.halt()?;
    }
}

fn symbol(elf: &Path, name: &str) -> Result<u32> {
    let bytes = fs::read(elf).with_context(|| format!("cannot read {}", elf.display()))?;
    let file = object::File::parse(&*bytes).with_context(|| format!("{} is no ELF file", elf.display()))?;
    let symbol = file.symbol_by_name(name).with_context(|| format!("{} has no {name}", elf.display()))?;
    Ok(symbol.address().try_into()?)
}

/// Takes bytes from the first up channel, as far as the end of its ring buffer.
fn drain(probe: &mut Probe, control_block: u32) -> Result<Vec<u8>> {
    if probe.read(control_block, 11)? != b"SEGGER RTT\0" {
        return Ok(Vec::new());
    }
    // A 16-byte ID and two counts, then the channel: name, buffer, size, write and read offsets.
    let field = |index: u32| control_block + 24 + 4 * index;
    let (buffer, size) = (probe.read_word(field(1))?, probe.read_word(field(2))?);
    let (write, read) = (probe.read_word(field(3))?, probe.read_word(field(4))?);
    if write == read {
        return Ok(Vec::new());
    }
    ensure!(write < size && read < size, "the RTT control block is corrupt");
    let end = if write > read { write } else { size };
    let bytes = probe.read(buffer + read, end - read)?;
    probe.write_word(field(4), end % size)?;
    Ok(bytes)
}
