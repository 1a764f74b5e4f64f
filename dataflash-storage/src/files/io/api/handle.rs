//! The calls on files that stay open.

use dataflash_core::geometry::Geometry;

use super::{Bus, Editor, Files, FlashMedium, OpenMode, Result, Target, bisync};
use crate::Error;
use crate::files::attributes::Attributes;
use crate::files::change::MAX_SPLIT_BLOCKS;
use crate::files::content::{Access, Content};
use crate::files::failure::{Failure, Outcome};
use crate::files::handle::{Expected, Handle, HandleState, Open};
use crate::files::path::{OwnedPath, Path};
use crate::files::pins::PathHash;
use crate::volume::Reading;

/// A [`Handle`] together with its filesystem. [`Files::resume`] returns it.
///
/// A failed write closes the handle. The exception is [`Error::Full`] on an [`Open::Append`] handle, which
/// stays open. After any other call fails, you can repeat that call.
pub struct OpenFile<'a, B, G: Geometry> {
    files: Files<'a, B, G>,
    state: &'a mut HandleState,
}

#[bisync]
impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Opens a file that stays open between calls. Up to eight handles can be open, and all other calls still
    /// work while they are open.
    pub async fn handle(&mut self, path: &str, open: Open) -> Result<Handle<G>, B> {
        let (target, mut content, mut buffer) =
            (&mut Target::new(Path::new(path)?), Content::EMPTY, [G::ZERO_PAGE]);
        let mode = match open {
            Open::Read => OpenMode::Read,
            _ if target.path.is_too_long() => return Err(Error::BadPath),
            Open::Replace => OpenMode::Replace,
            Open::Append => OpenMode::Edit,
        };
        let mut files = self.with_buffer(&mut buffer);
        let mut file = files.open_file(target, mode, &Attributes::new(), &mut content).await?;
        file.editor.buffer_inline_content().await.map_err(|failure| file.error_for(failure))?;
        drop(file);

        let (ticket, pin) = self.memory.state.pins.add().ok_or(Failure::TooManyHandles.into_error(None))?;
        pin.set_chains(content.chains());
        pin.watch(PathHash::new(target.lookup.folder, target.path.name()));
        let expected = match (open, target.lookup.entry) {
            (Open::Append, Some(_)) => Expected::File(target.lookup.folder),
            (Open::Append, None) => Expected::Nothing,
            _ => Expected::Anything,
        };
        content.position = if open == Open::Append { content.size } else { 0 };
        let state = HandleState { ticket, open, expected, content, path: OwnedPath::new(target.path) };
        Ok(Handle { state, buffer: buffer[0] })
    }

    /// Joins a handle with the filesystem, so that you can read, write or commit it. This call does no I/O,
    /// so you can repeat it for each read or write.
    pub fn resume<'h>(&'h mut self, handle: &'h mut Handle<G>) -> OpenFile<'h, B, G> {
        OpenFile {
            files: self.with_buffer(core::slice::from_mut(&mut handle.buffer)),
            state: &mut handle.state,
        }
    }

    /// Closes every handle, including leaked handles, and frees their blocks. Later calls on these handles
    /// give [`Error::Closed`].
    pub fn close_handles(&mut self) {
        self.memory.state.pins.clear();
    }

    fn with_buffer<'h>(&'h mut self, buffer: &'h mut [G::Page]) -> Files<'h, B, G> {
        Files { volume: self.volume, memory: self.memory, buffer }
    }
}

#[bisync]
impl<B: Bus, G: Geometry> OpenFile<'_, B, G> {
    /// Returns the length of the file, including writes that are not committed yet.
    pub fn size(&self) -> u32 {
        self.state.content.size
    }

    /// Returns the offset of the next read or write.
    pub fn position(&self) -> u32 {
        self.state.content.position
    }

    /// Moves to an offset. A write beyond the end fills the gap with zeros. With [`Open::Append`], writes
    /// always go to the end of the file.
    pub fn seek(&mut self, position: u32) -> Result<(), B> {
        self.state.content.seek(position).map_err(|_| Error::Invalid)
    }

    /// Fills `buffer`, or reads to the end of the file. Returns the number of bytes read.
    ///
    /// The checksum is verified when every byte has been read in order. If it does not match, the read that
    /// reaches the end gives [`Error::Damaged`].
    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, B> {
        let (pin, is_writer) = (self.pin_or_close()?, self.state.open != Open::Read);
        let mut file = self.files.file(&mut self.state.content).await?;
        file.editor.pin = pin;
        // This read may first have to write the handle's buffer to the chip.
        if is_writer {
            file.editor.filesystem.prepare_change().await.map_err(|failure| file.error_for(failure))?;
        }
        file.editor.read(buffer, Reading::Once).await.map_err(|failure| file.error_for(failure))
    }

    /// Writes all of `bytes`. They become part of the stored file at the next [`commit`](Self::commit).
    ///
    /// If an [`Open::Append`] handle gets [`Error::Full`], none of `bytes` was written, and you can still
    /// commit all earlier writes. That commit gives `Full` only if the folder has no room for the file's
    /// entry. You can then remove something, and repeat the commit.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), B> {
        let (pin, open) = (self.pin_or_close()?, self.state.open);
        if bytes.is_empty() || open == Open::Read {
            return if bytes.is_empty() { Ok(()) } else { Err(Error::Invalid) };
        }
        // From here on, an error or a dropped future would leave the file without these bytes. So the handle
        // counts as failed until the write has finished.
        self.state.content.access = Access::Failed;
        let result = match self.files.file(&mut self.state.content).await {
            Ok(mut file) => {
                file.editor.pin = pin;
                write(&mut file.editor, self.state.path.as_path(), open, bytes)
                    .await
                    .map_err(|failure| file.error_for(failure))
            }
            Err(error) => Err(error),
        };
        // If the write has failed, this closes the handle and frees its blocks.
        let _ = self.pin_or_close();
        result
    }

    /// Makes all writes so far durable, in one atomic step. The handle stays open.
    ///
    /// If another call has changed the file since this handle opened it or last committed it, the result is
    /// [`Error::Conflict`]. The exception is the first commit of an [`Open::Replace`] handle, which replaces
    /// any file at its path.
    #[doc(alias = "sync")]
    pub async fn commit(&mut self) -> Result<(), B> {
        self.commit_with(Attributes::new()).await
    }

    /// Commits the file as [`commit`](Self::commit) does, and also stores `attributes`. The file keeps any
    /// metadata that `attributes` does not set. A new file does not inherit the metadata of a file that it
    /// replaces.
    pub async fn commit_with(&mut self, attributes: Attributes<'_>) -> Result<(), B> {
        if self.state.open == Open::Read {
            return Err(Error::Invalid);
        }
        let (pin, HandleState { content, path, expected, .. }) = (self.pin_or_close()?, &mut *self.state);
        let mut file = self.files.file(content).await?;
        file.editor.pin = pin;
        commit(&mut file.editor, path.as_path(), expected, &attributes)
            .await
            .map_err(|failure| file.error_for(failure))
    }

    /// The `flush` of `embedded_io`. It commits only a handle that appends, because code that flushes often
    /// must not make half of a new file visible.
    pub(crate) async fn flush_stream(&mut self) -> Result<(), B> {
        if self.state.open == Open::Append { self.commit().await } else { Ok(()) }
    }

    /// Returns the index of the handle's pin. If a write has failed, this closes the handle and returns an
    /// error.
    fn pin_or_close(&self) -> Result<usize, B> {
        if self.state.content.access == Access::Failed {
            self.state.ticket.release();
        }
        self.files.memory.state.pins.find(self.state.ticket).ok_or(Error::Closed)
    }
}

#[bisync]
async fn write<B: Bus, G: Geometry>(
    editor: &mut Editor<'_, FlashMedium<'_, B, G>>,
    path: Path<'_>,
    open: Open,
    bytes: &[u8],
) -> Outcome {
    editor.filesystem.prepare_change().await?;
    if open != Open::Append {
        editor.content.access = Access::Write;
        return editor.write(bytes).await;
    }
    // The commit may need free blocks to split the folder's pair. So an append uses the last free blocks only
    // after it has checked that the commit can do without them.
    (editor.content.position, editor.blocks_to_leave_free) = (editor.content.size, MAX_SPLIT_BLOCKS);
    let outcome = loop {
        editor.content.access = Access::Write;
        let outcome = editor.write(bytes).await;
        editor.content.access = Access::Failed;
        match outcome {
            Err(Failure::WriteRefused)
                if editor.blocks_to_leave_free > 0 && editor.filesystem.has_room_for_entry(path).await? =>
            {
                editor.blocks_to_leave_free = 0;
            }
            Ok(()) | Err(Failure::WriteRefused) => break outcome,
            Err(failure) => return Err(failure),
        }
    };
    editor.reserve_block().await?;
    editor.content.access = Access::Write;
    outcome
}

#[bisync]
async fn commit<B: Bus, G: Geometry>(
    editor: &mut Editor<'_, FlashMedium<'_, B, G>>,
    path: Path<'_>,
    expected: &mut Expected,
    attributes: &Attributes<'_>,
) -> Outcome {
    let (target, had_file) = (&mut Target::new(path), matches!(expected, Expected::File(_)));
    match editor.filesystem.find_to_change(path, &mut target.lookup).await {
        // Another call has removed the file's folder.
        Err(Failure::NotFound | Failure::NotADirectory) if had_file => return Err(Failure::Conflict),
        outcome => outcome?,
    }
    let (found, folder) = (target.lookup.structure(), target.lookup.folder);
    if found.is_some_and(|found| found.is_folder()) {
        return Err(Failure::IsADirectory);
    }
    let pin = editor.filesystem.state.pins.get(editor.pin);
    if !expected.allows(found.map(|_| folder), pin.has_changed) {
        return Err(Failure::Conflict);
    }
    if had_file && !editor.content.is_dirty && attributes.is_empty() {
        return Ok(());
    }
    pin.watch(PathHash::new(folder, path.name()));
    if *expected != Expected::Anything {
        *expected = if found.is_some() { Expected::File(folder) } else { Expected::FileOrNothing(folder) };
        editor.filesystem.load_metadata(&target.lookup, &mut target.metadata).await?;
    }
    target.metadata.update(attributes)?;
    editor.commit(target).await?;
    *expected = Expected::File(folder);
    Ok(())
}

dataflash_core::extension::opaque! {
    OpenFile [B, G: Geometry] ['_, B, G];
}
