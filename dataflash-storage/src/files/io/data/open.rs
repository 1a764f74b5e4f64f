//! Opening a file at a path, and committing it there.

use super::{Editor, Lookup, Medium, bisync};
use crate::files::attributes::Metadata;
use crate::files::content::{Access, Base, Content};
use crate::files::failure::{Failure, Outcome};
use crate::files::path::Path;
use crate::littlefs::metadata::MAX_SIZE;
use crate::littlefs::pair::two_words;
use crate::littlefs::{skip_list, tag};
use crate::volume::Reading;

/// The bytes that a copy moves at a time. It divides a page as shipped.
const CHUNK: usize = 132;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Read,
    /// Starts from the file as it is, or from nothing.
    Edit,
    /// Starts from nothing.
    Replace,
}

/// The entry that a file was opened at, and is committed to.
pub struct Target<'a> {
    pub path: Path<'a>,
    pub place: Lookup,
    pub metadata: Metadata,
}

impl<'a> Target<'a> {
    pub const fn new(path: Path<'a>) -> Self {
        Self { path, place: Lookup::EMPTY, metadata: Metadata::EMPTY }
    }
}

#[bisync]
impl<M: Medium> Editor<'_, M> {
    /// Looks up a new `target`, and starts from its content.
    pub async fn open(&mut self, target: &mut Target<'_>, mode: Mode) -> Outcome {
        let (filesystem, place) = (&mut self.filesystem, &mut target.place);
        *self.content = Content::EMPTY;
        if mode == Mode::Read {
            self.content.access = Access::Read;
            filesystem.find(target.path, place).await?;
            place.existing()?;
        } else {
            filesystem.find_to_change(target.path, place).await?;
        }
        let Some(structure) = place.structure() else { return Ok(()) };
        if structure.is_folder() {
            return Err(Failure::IsADirectory);
        }
        if mode != Mode::Replace {
            if structure.file_len() > filesystem.disk.blocks * filesystem.disk.block_size {
                return Err(Failure::Damaged);
            }
            filesystem.load_metadata(place, &mut target.metadata).await?;
            self.content.set_base(structure, filesystem.disk.block_size);
            self.content.crc = if self.content.size == 0 { Some(0) } else { target.metadata.checksum };
        }
        Ok(())
    }

    /// Takes inline content into the buffer, as its folder may be compacted before the next call.
    pub async fn detach(&mut self) -> Outcome {
        if let Content { base: Base::Inline { .. }, size: size @ 1.., .. } = *self.content {
            if size > self.filesystem.state.max_inline {
                return Err(Failure::Damaged);
            }
            self.build_up_to(size, size).await?;
            self.content.base_len = 0;
        }
        Ok(())
    }

    /// Writes all that is still missing, and commits the content with its metadata.
    pub async fn commit(&mut self, target: &Target<'_>) -> Outcome {
        if self.content.access == Access::Failed {
            return Err(Failure::Aborted);
        }
        let crc = match self.content.crc {
            Some(crc) => crc,
            None => self.verify().await?,
        };
        let size = self.content.size;
        self.content.crc = Some(crc);
        if size <= self.filesystem.state.max_inline || matches!(self.content.base, Base::Inline { .. }) {
            self.build_up_to(0, size).await?;
        }
        self.complete().await?;

        let (list, disk);
        let structure = match self.content.base {
            Base::List(chain) if !self.content.is_building => {
                disk = &mut self.filesystem.disk;
                let last = disk.shorten(chain, skip_list::locate(size - 1, disk.block_size).0).await?;
                list = two_words([last.head, size]);
                (tag::LIST_STRUCT, &list[..])
            }
            _ => (tag::INLINE_STRUCT, &self.buffer[..size as usize]),
        };
        let mut metadata = [0; MAX_SIZE];
        let metadata = target.metadata.encode(size, crc, &mut metadata);
        self.filesystem.store(&target.place, target.path.name(), structure, metadata, self.pin).await?;
        self.content.is_dirty = false;
        Ok(())
    }

    /// Copies a file with its metadata. Damage in the source cannot pass for a sound copy.
    pub async fn copy(&mut self, from: Path<'_>, to: Path<'_>, how: Reading) -> Outcome {
        let [source, target] = &mut [from, to].map(Target::new);
        // The target comes first, as recovery may move the source's entry.
        self.open(target, Mode::Replace).await?;
        self.open(source, Mode::Read).await?;
        core::mem::swap(&mut source.metadata, &mut target.metadata);
        // Without a checksum, only a second reading tells a wrong bit.
        let how = if self.content.crc.is_some() { how } else { Reading::Confirmed };
        let (size, mut other) = (self.content.size, Content::EMPTY);
        if !self.filesystem.has_free(size / self.filesystem.disk.block_size).await? {
            return Err(Failure::Full);
        }
        // The editor has each of the two files in turn.
        let chunk = &mut [0; CHUNK];
        loop {
            let len = self.read(chunk, how).await?;
            core::mem::swap(self.content, &mut other);
            self.write(&chunk[..len]).await?;
            if self.content.size == size {
                return self.commit(target).await;
            }
            core::mem::swap(self.content, &mut other);
        }
    }
}
