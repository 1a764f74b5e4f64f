//! A target that has been opened.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use dataflash_core::Part;

use super::unpack;
use crate::host::{file, text};
use crate::link::Link;
use crate::link::array::Array;
use crate::link::spec::Spec;
use crate::link::target::{Place, Target};

pub struct Source {
    pub name: String,
    pub array: Array,
    /// The chips that the target may be. The list is empty for a file whose size fits no chip.
    pub specs: Vec<Spec>,
    /// Whether the user named the part with `--chip`.
    named: bool,
    /// The file, if it holds the raw array and nothing else.
    path: Option<PathBuf>,
}

impl Source {
    /// Opens a target. A live chip gets no erase or program here, and its bytes are read only when needed.
    pub fn open(target: &Target, part: Option<Part>, spi_hz: Option<u32>) -> Result<Self> {
        match &target.place {
            Place::File(path) => {
                Self::of_file(path, file::read(path)?, part).with_context(|| target.name.clone())
            }
            Place::Live(address) => {
                let (name, mirror) = (target.name.clone(), target.connect(address, part, spi_hz)?);
                Ok(Self {
                    name,
                    specs: vec![mirror.spec],
                    array: Array::Live(mirror),
                    named: part.is_some(),
                    path: None,
                })
            }
        }
    }

    pub fn of_file(path: &Path, bytes: Vec<u8>, part: Option<Part>) -> Result<Self> {
        let (name, named) = (path.display().to_string(), part.is_some());
        let (raw, findings) = unpack::unpack(bytes, part)?;
        if !findings.is_empty() {
            text::remark("note", format!("{name} {}", findings.join(", and ")));
        }
        let specs = Spec::fitting(raw.len(), part);
        if let (Some(part), []) = (part, &specs[..]) {
            bail!(Spec::modes(part)[0].mismatch(raw.len()));
        }
        Ok(Self { name, array: raw.into(), specs, named, path: findings.is_empty().then(|| path.into()) })
    }

    pub fn is_live(&self) -> bool {
        matches!(self.array, Array::Live(_))
    }

    /// Whether it is a file that holds the raw array and nothing else.
    pub fn is_raw_file(&self) -> bool {
        self.path.is_some()
    }

    /// Whether the part was only guessed from the file's size and content.
    pub fn is_guessed(&self) -> bool {
        !self.named && !self.is_live()
    }

    /// The first of the chips that the target may be.
    pub fn spec(&self) -> Result<Spec> {
        self.specs.first().copied().with_context(|| format!("{} is not the size of a chip", self.name))
    }

    /// Runs `work` on the chip, or on a copy of the file that then replaces it.
    pub fn write<T>(&self, spec: Spec, work: impl FnOnce(&Link) -> Result<T>) -> Result<T> {
        if let Array::Live(mirror) = &self.array {
            return work(&Link::through(mirror));
        }
        let copy = self.array.copy(spec)?;
        let outcome = work(&copy)?;
        self.replace_file(&copy.read_array()?).map(|()| outcome)
    }

    pub fn replace_file(&self, raw: &[u8]) -> Result<()> {
        let Some(path) = &self.path else {
            bail!("{0} is not changed in that form; `dataflash dump {0} FILE` makes a raw copy", self.name)
        };
        file::replace(path, raw)
    }
}
