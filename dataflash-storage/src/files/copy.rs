//! Copying a file, so that damage in the source cannot pass for a sound copy.

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;

use super::content::Content;
use super::disk::Failure;
use super::file::{Access, Progress};
use super::metadata::Metadata;
use super::mount::Loan;
use super::path::Path;
use super::{Files, Mode, Result, content_at, look_up};
use crate::Error;
use crate::volume::Reading;

const CHUNK: usize = 132;

impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Copies a file with its time and [`app`](super::Attributes::app) value, replacing any at `to`. A
    /// power cut leaves the old one or the whole copy, and a damaged source gives [`Error::Damaged`].
    /// Attributes from [`set_attribute`](Self::set_attribute) stay with their paths.
    pub fn copy(&mut self, from: &str, to: &str) -> Result<(), B> {
        let (from, to) = (Path::new(from)?, Path::new(to)?);
        match self.with(|loan| copy(loan, from, to, Reading::Once)) {
            Err(Error::Damaged) => self.with(|loan| copy(loan, from, to, Reading::Confirmed)),
            result => result,
        }
    }
}

fn copy<E>(
    mut loan: Loan<'_, E>,
    from: Path<'_>,
    to: Path<'_>,
    how: Reading,
) -> core::result::Result<(), Error<E>> {
    let fault = loan.fault;
    let explain = |failure| fault.explain(failure);
    // First, as it may move the source's entry.
    let target = &look_up(&mut loan.filesystem, to, Mode::Replace).map_err(explain)?;
    content_at(target, &loan.filesystem, Mode::Replace).map_err(explain)?;
    let place = &look_up(&mut loan.filesystem, from, Mode::Read).map_err(explain)?;
    let mut source = content_at(place, &loan.filesystem, Mode::Read).map_err(explain)?;
    let (mut metadata, size) = (Metadata::EMPTY, source.size());
    metadata.load(&mut loan, place)?;
    // Without a checksum, only a second reading tells a wrong bit.
    let how = if metadata.checksum(size).is_some() { how } else { Reading::Confirmed };
    let mut read = Progress::new(size, metadata.checksum(size), Access::Read);
    let (mut content, mut written) = (Content::EMPTY, Progress::new(0, None, Access::Write));

    let blocks = size / loan.filesystem.disk.block_size;
    if !loan.filesystem.has_free(blocks).map_err(explain)? {
        return Err(explain(Failure::Full));
    }
    while read.position < size {
        let chunk = &mut [0; CHUNK];
        let len = loan.file(&mut source, &mut read).read_as(chunk, how).map_err(explain)?;
        loan.file(&mut content, &mut written).write(&chunk[..len])?;
    }
    loan.file(&mut content, &mut written).store(to, target, &metadata)
}
