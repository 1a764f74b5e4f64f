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

/// The number of bytes that a copy moves at a time. It divides the default page size of every part.
const CHUNK: usize = 132;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OpenMode {
    Read,
    /// Keep the file's content, or create the file.
    Edit,
    /// Start with empty content.
    Replace,
}

/// The folder entry from which a file was opened, and to which it is committed.
pub struct Target<'a> {
    pub path: Path<'a>,
    pub lookup: Lookup,
    pub metadata: Metadata,
}

impl<'a> Target<'a> {
    pub const fn new(path: Path<'a>) -> Self {
        Self { path, lookup: Lookup::EMPTY, metadata: Metadata::EMPTY }
    }
}

#[bisync]
impl<M: Medium> Editor<'_, M> {
    /// Looks up the path of `target`, and sets up the content that `mode` asks for. `target` must come
    /// straight from [`Target::new`].
    pub async fn open(&mut self, target: &mut Target<'_>, mode: OpenMode) -> Outcome {
        let (filesystem, lookup) = (&mut self.filesystem, &mut target.lookup);
        *self.content = Content::EMPTY;
        if mode == OpenMode::Read {
            self.content.access = Access::Read;
            filesystem.find(target.path, lookup).await?;
            lookup.existing()?;
        } else {
            filesystem.find_to_change(target.path, lookup).await?;
        }
        let Some(structure) = lookup.structure() else { return Ok(()) };
        if structure.is_folder() {
            return Err(Failure::IsADirectory);
        }
        if mode != OpenMode::Replace {
            if structure.file_len() > filesystem.disk.blocks * filesystem.disk.block_size {
                return Err(Failure::Damaged);
            }
            filesystem.load_metadata(lookup, &mut target.metadata).await?;
            self.content.set_base(structure, filesystem.disk.block_size);
            self.content.crc = if self.content.size == 0 { Some(0) } else { target.metadata.checksum };
        }
        Ok(())
    }

    /// Copies inline content to the buffer. A handle needs this, because the folder may be compacted before
    /// the handle's next call, and that moves the inline content.
    pub async fn buffer_inline_content(&mut self) -> Outcome {
        if let Content { base: Base::Inline { .. }, size: size @ 1.., .. } = *self.content {
            if size > self.filesystem.state.max_inline {
                return Err(Failure::Damaged);
            }
            self.build_up_to(size, size).await?;
            self.content.base_len = 0;
        }
        Ok(())
    }

    /// Finishes the build, and commits the content with its metadata.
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
        self.finish_build().await?;

        let (list, disk);
        let structure = match self.content.base {
            Base::List(chain) if !self.content.is_building => {
                disk = &mut self.filesystem.disk;
                let last = disk.seek_back(chain, skip_list::locate(size - 1, disk.block_size).0).await?;
                list = two_words([last.head, size]);
                (tag::LIST_STRUCT, &list[..])
            }
            _ => (tag::INLINE_STRUCT, &self.buffer[..size as usize]),
        };
        let mut metadata = [0; MAX_SIZE];
        let metadata = target.metadata.encode(size, crc, &mut metadata);
        self.filesystem.store(&target.lookup, target.path.name(), structure, metadata, self.pin).await?;
        self.content.is_dirty = false;
        Ok(())
    }

    /// Copies a file with its metadata. The source is verified as it is read, so damaged content never gets a
    /// new, valid checksum.
    pub async fn copy(&mut self, from: Path<'_>, to: Path<'_>, reading: Reading) -> Outcome {
        let [source, target] = &mut [from, to].map(Target::new);
        // The target is opened first. Opening it can run recovery, which may move the source's entry.
        self.open(target, OpenMode::Replace).await?;
        self.open(source, OpenMode::Read).await?;
        core::mem::swap(&mut source.metadata, &mut target.metadata);
        // Without a checksum, only a second reading can detect a misread bit.
        let reading = if self.content.crc.is_some() { reading } else { Reading::Confirmed };
        let (size, mut other) = (self.content.size, Content::EMPTY);
        if !self.filesystem.has_free(size / self.filesystem.disk.block_size).await? {
            return Err(Failure::Full);
        }
        // One editor serves both files, so the loop swaps their contents in and out.
        let chunk = &mut [0; CHUNK];
        loop {
            let len = self.read(chunk, reading).await?;
            core::mem::swap(self.content, &mut other);
            self.write(&chunk[..len]).await?;
            if self.content.size == size {
                return self.commit(target).await;
            }
            core::mem::swap(self.content, &mut other);
        }
    }
}
