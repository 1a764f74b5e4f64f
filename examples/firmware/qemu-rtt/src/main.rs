//! Runs a firmware in QEMU and drains its RTT buffer, as a debug probe would.

mod gdb;
mod host;
mod relay;
mod rtt;

use std::io::Write;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use object::{Object, ObjectSymbol};

use crate::gdb::Probe;
use crate::host::Host;
use crate::relay::Relay;
use crate::rtt::Rtt;

const PASSED: &[u8] = b"dataflash: all checks passed\n";
const FAILED: &[u8] = b"dataflash: FAILED\n";
const POLL: Duration = Duration::from_millis(20);
/// Each command of the host waits for a poll, so a relay polls more often.
const RELAY_POLL: Duration = Duration::from_micros(100);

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
    /// A program to run beside the firmware, which must succeed too. Its argument is the TCP address of --port
    #[arg(long, requires = "port")]
    host: Option<PathBuf>,
    /// How the host program reaches the firmware
    #[arg(long, requires = "host")]
    port: Option<Port>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Port {
    /// The board's first UART
    Uart,
    /// RTT channel 1, up and down
    Rtt,
}

fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse()) else { return ExitCode::SUCCESS };
    eprintln!("qemu-rtt: {error:#}");
    ExitCode::FAILURE
}

fn run(Arguments { elf, machine, image, timeout, host, port }: Arguments) -> Result<()> {
    let rtt = Rtt(symbol(&elf, "_SEGGER_RTT")?);
    // For the UART, this only finds a free port for QEMU to listen on.
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let address = listener.local_addr()?;
    let mut relay = Some(listener).filter(|_| port == Some(Port::Rtt)).map(Relay::new).transpose()?;
    let serial = match port {
        Some(Port::Uart) => format!("tcp:{address},server=on,wait=off,nodelay=on"),
        _ => "none".into(),
    };

    let mut qemu = Command::new("qemu-system-arm");
    qemu.args(["-machine", &machine, "-display", "none", "-serial", &serial, "-monitor", "none"]);
    // The boards have an Ethernet controller. Give it a network that leads nowhere.
    qemu.args(["-nic", "user,restrict=on", "-kernel"]).arg(&elf);
    if let Some(image) = image {
        let (file, address) = (image.display().to_string().replace(',', ",,"), symbol(&elf, "CHIP_IMAGE")?);
        qemu.arg("-device").arg(format!("loader,file={file},addr={address:#x},force-raw=on"));
    }

    let mut probe = Probe::start(&mut qemu)?;
    let (start, mut output) = (Instant::now(), Vec::new());
    // QEMU has opened its UART's port by the time that it answers the probe.
    let mut is_ready = rtt.is_ready(&mut probe)?;
    let mut host = host.map(|program| Host::start(&program, address)).transpose()?;
    loop {
        is_ready = is_ready || rtt.is_ready(&mut probe)?;
        if is_ready {
            let bytes = rtt.take(&mut probe, 0)?;
            io::stdout().write_all(&bytes)?;
            output.extend(bytes);
            relay.as_mut().map(|relay| relay.pump(&mut probe, rtt)).transpose()?;
        }
        if host.as_mut().map_or(Ok(true), Host::has_ended)? && output.ends_with(PASSED) {
            return Ok(());
        }
        ensure!(!output.ends_with(FAILED), "the firmware failed");
        ensure!(start.elapsed().as_secs() < timeout, "the firmware gave no verdict in {timeout} s");
        probe.resume()?;
        thread::sleep(if relay.is_some() { RELAY_POLL } else { POLL });
        probe.halt()?;
    }
}

fn symbol(elf: &Path, name: &str) -> Result<u32> {
    let bytes = fs::read(elf).with_context(|| format!("cannot read {}", elf.display()))?;
    let file = object::File::parse(&*bytes).with_context(|| format!("{} is no ELF file", elf.display()))?;
    let symbol = file.symbol_by_name(name).with_context(|| format!("{} has no {name}", elf.display()))?;
    Ok(symbol.address().try_into()?)
}
