//! What a `TARGET` names.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result};
use dataflash_core::geometry::Any;
use dataflash_core::{Chip, Part};

use super::mirror::Mirror;
use super::spec::Spec;
use super::{Address, Link, device};
use crate::host::file;

const DEFAULT_BAUD: u32 = 115_200;

#[derive(Clone, Debug)]
pub struct Target {
    /// The target as the user wrote it.
    pub name: String,
    pub place: Place,
}

#[derive(Clone, Debug)]
pub enum Place {
    File(PathBuf),
    Live(Address),
}

impl Target {
    pub fn parse(text: PathBuf) -> Result<Self, &'static str> {
        let name = text.display().to_string();
        let place = match name.split_once(':') {
            Some(("serprog", rest)) => Place::Live(programmer(rest).ok_or(
                "expected serprog:HOST:PORT or serprog:/dev/ttyACM0[:BAUD], or flashrom's ip= or dev= with \
                     no other parameter; give a clock with --spi-hz",
            )?),
            Some(("spidev", "")) => return Err("expected spidev:/dev/spidev0.0"),
            Some(("spidev", path)) => Place::Live(Address::Spidev(path.trim_start_matches("dev=").into())),
            _ if device::is_serial_port(&text) => {
                return Err("that is a serial port; write serprog: before it, as in serprog:/dev/ttyACM0");
            }
            _ if device::is_spidev(&text) => {
                return Err(
                    "that is an SPI controller; write spidev: before it, as in spidev:/dev/spidev0.0",
                );
            }
            _ => Place::File(text),
        };
        Ok(Self { name, place })
    }

    /// Makes other edits of a file wait until the result is dropped.
    pub fn lock(&self) -> Option<File> {
        match &self.place {
            Place::File(path) => file::lock(path),
            Place::Live(_) => None,
        }
    }

    /// Connects to the chip at `address` and identifies it, without any erase or program.
    pub fn connect(&self, address: &Address, part: Option<Part>, spi_hz: Option<u32>) -> Result<Mirror> {
        let attempt = || {
            let link = Link::connect(address, spi_hz)?;
            let mut chip = part.map_or_else(|| link.chip(), |part| Chip::with_part(link.clone(), Any, part));
            let spec = Spec { part: chip.identify()?, page_size: chip.page_size() as usize };
            anyhow::Ok(Mirror::new(link, chip, spec))
        };
        attempt().with_context(|| self.name.clone())
    }
}

fn programmer(text: &str) -> Option<Address> {
    let text = text.strip_prefix("ip=").or(text.strip_prefix("dev=")).unwrap_or(text);
    if text.contains(",spispeed=") || text.contains(",cs=") || text.starts_with("spispeed=") {
        return None;
    }
    // Only the last colon can start a number, because the names in /dev/serial/by-path hold colons too.
    let (head, number) = match text.rsplit_once(':').map(|(head, tail)| (head, tail.parse::<u32>())) {
        Some((head, Ok(number))) => (head, Some(number)),
        _ => (text, None),
    };
    if device::is_com_port(head) || head.contains(['/', '\\']) {
        Some(Address::Serial { port: head.into(), baud: number.unwrap_or(DEFAULT_BAUD) })
    } else {
        (!head.is_empty() && u16::try_from(number?).is_ok()).then(|| Address::Tcp(text.into()))
    }
}
