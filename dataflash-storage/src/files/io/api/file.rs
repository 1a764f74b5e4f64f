//! A file that is open for the length of a closure.

use dataflash_core::geometry::Geometry;

use super::{Bus, Driver, Editor, Result, Target, bisync};
use crate::Error;
use crate::files::content::Access;
use crate::files::failure::Failure;
use crate::volume::Reading;

/// An open file.
pub struct File<'a, B: Bus, G: Geometry> {
    pub(super) editor: Editor<'a, Driver<'a, B, G>>,
}

#[bisync]
impl<B: Bus, G: Geometry> File<'_, B, G> {
    /// The bytes in the file.
    pub fn size(&self) -> u32 {
        self.editor.content.size
    }

    /// The offset of the next read or write.
    pub fn position(&self) -> u32 {
        self.editor.content.position
    }

    /// Moves to an offset. A write beyond the end fills the gap with zeros.
    pub fn seek(&mut self, position: u32) -> Result<(), B> {
        self.editor.content.seek(position).map_err(|_| Error::Invalid)
    }

    /// Fills `buffer`, or reads to the end of the file, and returns the bytes read.
    ///
    /// Once every byte has been read in order, the read that reaches the end gives
    /// [`Error::Damaged`] if the checksum fails. Other reads may come before and between. Bytes that
    /// are only read out of order are not verified.
    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, B> {
        self.editor.read(buffer, Reading::Once).await.map_err(|failure| self.explain(failure))
    }

    /// Writes all of `bytes`.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), B> {
        self.editor.write(bytes).await.map_err(|failure| self.explain(failure))
    }

    /// Cuts the file short, or extends it with zeros.
    pub async fn set_size(&mut self, size: u32) -> Result<(), B> {
        self.editor.set_size(size).await.map_err(|failure| self.explain(failure))
    }

    /// Commits it, unless it was only read.
    pub(super) async fn close(&mut self, target: &Target<'_>) -> Result<(), B> {
        if self.editor.content.access == Access::Read {
            return Ok(());
        }
        self.editor.commit(target).await.map_err(|failure| self.explain(failure))
    }

    pub(super) fn explain(&mut self, failure: Failure) -> Error<B::Error> {
        self.editor.filesystem.explain(failure)
    }
}

crate::opaque::opaque! {
    File [B: Bus, G: Geometry] ['_, B, G];
}
