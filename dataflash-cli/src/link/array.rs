//! A target's raw bytes, whether they are in a file or have to be fetched from a chip.

use std::ops::Range;
use std::rc::Rc;

use anyhow::Result;

use super::Link;
use super::mirror::{Mirror, Trust};
use super::spec::Spec;
use super::views::Shadow;
use crate::host::text;

#[derive(Clone)]
pub enum Array {
    Bytes(Rc<Vec<u8>>),
    Live(Mirror),
}

impl From<Vec<u8>> for Array {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Bytes(bytes.into())
    }
}

impl Array {
    pub fn read(&self, span: Range<usize>, trust: Trust) -> Result<Vec<u8>> {
        match self {
            Self::Bytes(bytes) => Ok(bytes[span].to_vec()),
            Self::Live(mirror) => Ok(mirror.read(span, trust)?),
        }
    }

    /// Reads the whole array, which takes minutes on a slow link.
    pub fn whole(&self, trust: Trust) -> Result<Rc<Vec<u8>>> {
        const STEP_PAGES: usize = 32;
        let mirror = match self {
            Self::Bytes(bytes) => return Ok(bytes.clone()),
            Self::Live(mirror) => mirror,
        };
        let (len, step) = (mirror.spec.capacity(), STEP_PAGES * mirror.spec.page_size);
        let (progress, mut bytes) = (text::progress("Reading", len), Vec::with_capacity(len));
        for start in (0..len).step_by(step) {
            bytes.extend(mirror.read(start..start + step, trust)?);
            progress.inc(step as u64);
        }
        self.check_contact()?;
        Ok(bytes.into())
    }

    /// Fails if the link has failed. Call this before reporting damage or a difference, because bytes that a
    /// dead link could not deliver would look like either.
    pub fn check_contact(&self) -> Result<()> {
        match self {
            Self::Bytes(_) => Ok(()),
            Self::Live(mirror) => Ok(mirror.check_contact()?),
        }
    }

    /// A simulated chip with the same bytes, which can be changed freely.
    pub fn copy(&self, spec: Spec) -> Result<Link> {
        Ok(match self {
            Self::Bytes(bytes) => Link::in_memory(spec.simulate(Some(bytes))?),
            Self::Live(mirror) => Link::new(Shadow::new(spec.simulate(None)?, mirror.clone())),
        })
    }
}
