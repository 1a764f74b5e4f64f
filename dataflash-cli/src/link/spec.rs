//! A part in one of its page modes.

use std::fmt;
use std::ops::Range;

use anyhow::{Context, Result, bail};
use dataflash_core::{Part, Sector};
use dataflash_sim::{Config, Model, Sim};

use crate::values::WrongCall;

pub const BLOCK_PAGES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Spec {
    pub part: Part,
    pub page_size: usize,
}

impl Spec {
    /// Without a `page_size`, the part has its standard pages, as it leaves the factory.
    pub fn new(part: Part, page_size: Option<usize>) -> Result<Self> {
        let [standard, binary] = Self::modes(part);
        match page_size {
            None => Ok(standard),
            Some(page_size) if page_size == standard.page_size || page_size == binary.page_size => {
                Ok(Self { part, page_size })
            }
            Some(other) => bail!(WrongCall(format!(
                "the {part} has pages of {} or {} bytes, not {other}",
                standard.page_size, binary.page_size
            ))),
        }
    }

    pub fn modes(part: Part) -> [Self; 2] {
        [part.standard_page_size(), part.binary_page_size()]
            .map(|size| Self { part, page_size: size as usize })
    }

    pub fn all() -> impl Iterator<Item = Self> {
        Part::ALL.iter().flat_map(|&part| Self::modes(part))
    }

    /// Returns one part for each geometry of `len` bytes. Among parts of one geometry, it picks the part with
    /// the highest rewrite limit.
    fn with_capacity(len: usize) -> Vec<Self> {
        let best =
            |spec: &Self| spec.twins().all(|twin| twin.part.rewrite_limit() <= spec.part.rewrite_limit());
        Self::all().filter(|spec| spec.capacity() == len).filter(best).collect()
    }

    /// The chips that a file of `len` bytes can be. With a `part`, only that part's page modes are
    /// considered.
    pub fn fitting(len: usize, part: Option<Part>) -> Vec<Self> {
        match part {
            Some(part) => Self::modes(part).into_iter().filter(|spec| spec.capacity() == len).collect(),
            None => Self::with_capacity(len),
        }
    }

    /// The parts whose images look the same as this part's, including this part.
    pub fn twins(self) -> impl Iterator<Item = Self> {
        Self::all().filter(move |other| self.is_twin(*other))
    }

    pub fn is_twin(self, other: Self) -> bool {
        (self.page_size, self.part.pages()) == (other.page_size, other.part.pages())
    }

    /// Explains why `len` bytes are no image of this chip.
    pub fn mismatch(self, len: usize) -> String {
        let fits = match Self::modes(self.part)
            .into_iter()
            .chain(Self::with_capacity(len))
            .find(|spec| spec.capacity() == len)
        {
            Some(other) => format!(", which suits an {other}"),
            None => String::new(),
        };
        format!("the image has {len} bytes{fits}, but an {self} has {}", self.capacity())
    }

    pub fn capacity(self) -> usize {
        self.part.pages() as usize * self.page_size
    }

    pub fn block_size(self) -> usize {
        self.page_size * BLOCK_PAGES
    }

    pub fn sector_size(self) -> usize {
        self.page_size * self.part.sector_pages() as usize
    }

    pub fn all_sectors(self) -> Range<u8> {
        0..(self.part.pages() / self.part.sector_pages()) as u8
    }

    /// Checks sectors that the user named.
    pub fn check_sectors(self, sectors: &Range<u8>) -> Result<()> {
        let all = self.all_sectors();
        if sectors.end > all.end {
            bail!(WrongCall(format!("the {} has sectors {all:?}, so not {sectors:?}", self.part)));
        }
        Ok(())
    }

    pub fn bytes_of(self, sectors: &Range<u8>) -> Range<usize> {
        usize::from(sectors.start) * self.sector_size()..usize::from(sectors.end) * self.sector_size()
    }

    /// A simulated chip that holds `image`, or is blank.
    pub fn simulate(self, image: Option<&[u8]>) -> Result<Sim<'static>> {
        let model = Model::ALL.iter().find(|model| model.name() == self.part.name());
        let model = *model.with_context(|| format!("the simulator lacks the {}", self.part))?;
        let sim = Sim::new(Config::new(model).binary_pages(self.page_size.is_power_of_two()));
        if let Some(image) = image {
            sim.load(image).ok().with_context(|| self.mismatch(image.len()))?;
        }
        Ok(sim)
    }
}

/// The sectors that the protection registers have for this sector. They split sector 0 into 0a and 0b.
pub fn parts_of(sector: u8) -> Vec<Sector> {
    if sector == 0 { vec![Sector::ZeroA, Sector::ZeroB] } else { vec![Sector::Number(sector)] }
}

impl fmt::Display for Spec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} with {}-byte pages", self.part, self.page_size)
    }
}
