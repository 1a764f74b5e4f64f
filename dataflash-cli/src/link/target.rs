//! What a `TARGET` names, and its raw bytes.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow};
use dataflash_core::geometry::Any;
use dataflash_core::{Chip, Part};
use indicatif::ProgressBar;

use crate::host::{file, text};
use crate::link::spec::Spec;
use crate::link::{Address, Link};

const DEFAULT_BAUD: u32 = 115_200;

#[derive(Clone, Debug)]
pub struct Target {
    /// As the user wrote it.
    pub name: String,
    place: Place,
}

#[derive(Clone, Debug)]
enum Place {
    File(PathBuf),
    Live(Address),
}

impl Target {
    pub fn parse(text: PathBuf) -> Result<Self, &'static str> {
        let name = text.display().to_string();
        let place = match name.split_once(':') {
            Some(("serprog", rest)) => Place::Live(
                programmer(rest).ok_or("expected serprog:HOST:PORT or serprog:/dev/ttyACM0[:BAUD]")?,
            ),
            Some(("spidev", "")) => return Err("expected spidev:/dev/spidev0.0"),
            Some(("spidev", path)) => Place::Live(Address::Spidev(path.into())),
            _ => Place::File(text),
        };
        Ok(Self { name, place })
    }

    /// Keeps other edits of a file out.
    pub fn lock(&self) -> Option<File> {
        match &self.place {
            Place::File(path) => file::lock(path),
            Place::Live(_) => None,
        }
    }

    /// Copies the whole target. A live chip is sent no erase or program.
    pub fn read(&self, part: Option<Part>, spi_hz: Option<u32>) -> Result<Source> {
        let name = self.name.clone();
        match &self.place {
            Place::File(path) => {
                let raw = file::read(path)?;
                let mut specs = Spec::with_capacity(raw.len());
                if let Some(part) = part {
                    let modes = Spec::modes(part);
                    specs = modes.into_iter().filter(|spec| spec.capacity() == raw.len()).collect();
                    if specs.is_empty() {
                        return Err(anyhow!(modes[0].mismatch(raw.len())).context(name));
                    }
                }
                Ok(Source { name, raw, specs, named: part.is_some(), origin: Origin::File(path.clone()) })
            }
            Place::Live(address) => {
                let attempt = || {
                    let link = Link::connect(address, spi_hz)?;
                    let mut chip = match part {
                        Some(part) => Chip::with_part(link.clone(), Any, part),
                        None => Chip::new(link.clone(), Any),
                    };
                    let spec = Spec { part: chip.identify()?, page_size: chip.page_size() as usize };
                    let raw = read_array(&link, spec, &text::progress("Reading", spec.capacity()))?;
                    anyhow::Ok((link, spec, raw))
                };
                let (link, spec, raw) = attempt().with_context(|| name.clone())?;
                Ok(Source { name, raw, specs: vec![spec], named: part.is_some(), origin: Origin::Live(link) })
            }
        }
    }
}

fn programmer(text: &str) -> Option<Address> {
    // The names in /dev/serial/by-path hold colons too.
    let (head, number) = match text.rsplit_once(':').map(|(head, tail)| (head, tail.parse::<u32>())) {
        Some((head, Ok(number))) => (head, Some(number)),
        _ => (text, None),
    };
    let com = head.to_ascii_uppercase().strip_prefix("COM").is_some_and(|rest| rest.parse::<u8>().is_ok());
    if com || head.contains(['/', '\\']) {
        Some(Address::Serial { port: head.into(), baud: number.unwrap_or(DEFAULT_BAUD) })
    } else {
        (!head.is_empty() && u16::try_from(number?).is_ok()).then(|| Address::Tcp(text.into()))
    }
}

pub enum Origin {
    File(PathBuf),
    Live(Link),
}

/// A copy of a target.
pub struct Source {
    pub name: String,
    pub raw: Vec<u8>,
    /// The chips that it may be. A file of another size has none.
    pub specs: Vec<Spec>,
    /// The user named the part.
    pub named: bool,
    pub origin: Origin,
}

impl Source {
    pub fn is_live(&self) -> bool {
        matches!(self.origin, Origin::Live(_))
    }

    /// The part follows from nothing better than the file's size and content.
    pub fn is_guessed(&self) -> bool {
        !self.named && !self.is_live()
    }
}

pub fn read_array(link: &Link, spec: Spec, progress: &ProgressBar) -> Result<Vec<u8>> {
    const STEP: usize = 16 << 10;
    let mut chip = Chip::new(link.clone(), Any);
    let mut raw = vec![0; spec.capacity()];
    for (index, chunk) in raw.chunks_mut(STEP).enumerate() {
        chip.read((index * STEP) as u32, chunk)?;
        progress.inc(chunk.len() as u64);
    }
    // A clip that slipped reads as blank, with no error.
    chip.status()?;
    Ok(raw)
}
