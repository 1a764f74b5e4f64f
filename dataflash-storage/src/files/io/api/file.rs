//! A file that is open while a closure runs.

use dataflash_core::geometry::Geometry;

use super::{Bus, Editor, FlashMedium, Result, Target, bisync};
use crate::Error;
use crate::files::content::Access;
use crate::files::failure::Failure;
use crate::volume::Reading;

/// A file that is open inside a closure.
pub struct File<'a, B: Bus, G: Geometry> {
    pub(super) editor: Editor<'a, FlashMedium<'a, B, G>>,
}

#[bisync]
impl<B: Bus, G: Geometry> File<'_, B, G> {
    /// Returns the length of the file, in bytes.
    pub fn size(&self) -> u32 {
        self.editor.content.size
    }

    /// Returns the offset of the next read or write.
    pub fn position(&self) -> u32 {
        self.editor.content.position
    }

    /// Moves to an offset. A write beyond the end fills the gap with zeros.
    pub fn seek(&mut self, position: u32) -> Result<(), B> {
        self.editor.content.seek(position).map_err(|_| Error::Invalid)
    }

    /// Fills `buffer`, or reads to the end of the file. Returns the number of bytes read.
    ///
    /// The checksum is verified when every byte has been read in order. If it does not match, the read that
    /// reaches the end gives [`Error::Damaged`]. You may read other parts of the file in between. Bytes that
    /// you read only out of order are not verified.
    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, B> {
        self.editor.read(buffer, Reading::Once).await.map_err(|failure| self.error_for(failure))
    }

    /// Writes all of `bytes`.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), B> {
        self.editor.write(bytes).await.map_err(|failure| self.error_for(failure))
    }

    /// Cuts the file short, or extends it with zeros.
    pub async fn set_size(&mut self, size: u32) -> Result<(), B> {
        self.editor.set_size(size).await.map_err(|failure| self.error_for(failure))
    }

    /// Commits the file, unless it was opened for reading.
    pub(super) async fn close(&mut self, target: &Target<'_>) -> Result<(), B> {
        if self.editor.content.access == Access::Read {
            return Ok(());
        }
        self.editor.commit(target).await.map_err(|failure| self.error_for(failure))
    }

    pub(super) fn error_for(&mut self, failure: Failure) -> Error<B::Error> {
        self.editor.filesystem.error_for(failure)
    }
}

dataflash_core::extension::opaque! {
    File [B: Bus, G: Geometry] ['_, B, G];
}
