//! The calls on files that stay open.

use dataflash_core::geometry::Geometry;

use super::{Bus, Driver, Editor, Files, Mode, Result, Target, bisync};
use crate::Error;
use crate::files::attributes::Attributes;
use crate::files::change::MOST_SPLIT_BLOCKS;
use crate::files::content::{Access, Content};
use crate::files::failure::{Failure, Outcome};
use crate::files::handle::{Expected, Handle, HandleState, Open};
use crate::files::path::{OwnedPath, Path};
use crate::files::pins::PathHash;
use crate::volume::Reading;

/// A [`Handle`] together with its filesystem, from [`Files::resume`].
///
/// A write that fails closes the handle, except that [`Open::Append`] stays open after [`Error::Full`]. Any
/// other call can be repeated.
pub struct OpenFile<'a, B, G: Geometry> {
    files: Files<'a, B, G>,
    state: &'a mut HandleState,
}

#[bisync]
impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Opens a file for longer than one call. Up to eight handles can be open, and all other calls work
    /// meanwhile.
    pub async fn handle(&mut self, path: &str, open: Open) -> Result<Handle<G>, B> {
        let (target, mut content, mut buffer) =
            (&mut Target::new(Path::new(path)?), Content::EMPTY, [G::ZERO_PAGE]);
        let mode = match open {
            Open::Read => Mode::Read,
            _ if target.path.is_too_long() => return Err(Error::BadPath),
            Open::Replace => Mode::Replace,
            Open::Append => Mode::Edit,
        };
        let mut files = self.with_buffer(&mut buffer);
        let mut file = files.open_file(target, mode, &Attributes::new(), &mut content).await?;
        file.editor.detach().await.map_err(|failure| file.explain(failure))?;
        drop(file);

        let (ticket, pin) = self.memory.state.pins.add().ok_or(Failure::TooManyHandles.explain(None))?;
        pin.hold(content.chains());
        pin.watch(PathHash::new(target.place.folder, target.path.name()));
        let expected = match (open, target.place.entry) {
            (Open::Append, Some(_)) => Expected::File(target.place.folder),
            (Open::Append, None) => Expected::Nothing,
            _ => Expected::Anything,
        };
        content.position = if open == Open::Append { content.size } else { 0 };
        let state = HandleState { ticket, open, expected, content, path: OwnedPath::new(target.path) };
        Ok(Handle { state, buffer: buffer[0] })
    }

    /// Goes on with a handle. This costs nothing, so do it for each piece.
    pub fn resume<'h>(&'h mut self, handle: &'h mut Handle<G>) -> OpenFile<'h, B, G> {
        OpenFile {
            files: self.with_buffer(core::slice::from_mut(&mut handle.buffer)),
            state: &mut handle.state,
        }
    }

    /// Closes every handle, leaked ones too, and frees their blocks. They then give [`Error::Closed`].
    pub fn close_handles(&mut self) {
        self.memory.state.pins.clear();
    }

    fn with_buffer<'h>(&'h mut self, buffer: &'h mut [G::Page]) -> Files<'h, B, G> {
        Files { volume: self.volume, memory: self.memory, buffer }
    }
}

#[bisync]
impl<B: Bus, G: Geometry> OpenFile<'_, B, G> {
    /// The bytes in the file, committed or not.
    pub fn size(&self) -> u32 {
        self.state.content.size
    }

    /// The offset of the next read or write.
    pub fn position(&self) -> u32 {
        self.state.content.position
    }

    /// Moves to an offset. A write beyond the end fills the gap with zeros. With [`Open::Append`], writes still go
    /// to the end.
    pub fn seek(&mut self, position: u32) -> Result<(), B> {
        self.state.content.seek(position).map_err(|_| Error::Invalid)
    }

    /// Fills `buffer`, or reads to the end of the file, and returns the bytes read.
    ///
    /// Once every byte has been read in order, the read that reaches the end gives [`Error::Damaged`] if the
    /// checksum fails.
    pub async fn read(&mut self, buffer: &mut [u8]) -> Result<usize, B> {
        let (pin, is_writer) = (self.pin()?, self.state.open != Open::Read);
        let mut file = self.files.file(&mut self.state.content).await?;
        file.editor.pin = pin;
        // A writer's buffer goes to the chip before it can be read.
        if is_writer {
            file.editor.filesystem.prepare_change().await.map_err(|failure| file.explain(failure))?;
        }
        file.editor.read(buffer, Reading::Once).await.map_err(|failure| file.explain(failure))
    }

    /// Writes all of `bytes`. They count from the next [`commit`](Self::commit) on.
    ///
    /// If a handle that appends gets [`Error::Full`], none of `bytes` was written, and all that came before can
    /// still be committed. That commit only gives `Full` if the file's folder has no room left for its entry either, and
    /// can be repeated once something has been removed.
    pub async fn write(&mut self, bytes: &[u8]) -> Result<(), B> {
        let (pin, open) = (self.pin()?, self.state.open);
        if bytes.is_empty() || open == Open::Read {
            return if bytes.is_empty() { Ok(()) } else { Err(Error::Invalid) };
        }
        // From here on, an error or a dropped future leaves a piece missing.
        self.state.content.access = Access::Failed;
        let result = match self.files.file(&mut self.state.content).await {
            Ok(mut file) => {
                file.editor.pin = pin;
                write(&mut file.editor, self.state.path.as_path(), open, bytes)
                    .await
                    .map_err(|failure| file.explain(failure))
            }
            Err(error) => Err(error),
        };
        // This frees the blocks of a handle that has failed.
        let _ = self.pin();
        result
    }

    /// Makes all that was written durable, at once. The handle stays open.
    ///
    /// If the file is no longer as this handle found or left it, the result is [`Error::Conflict`].
    /// Only the first commit of [`Open::Replace`] replaces whatever is there.
    #[doc(alias = "sync")]
    pub async fn commit(&mut self) -> Result<(), B> {
        self.commit_with(Attributes::new()).await
    }

    /// Like [`commit`](Self::commit), with metadata. What `attributes` does not give is kept, except
    /// from a file that is replaced.
    pub async fn commit_with(&mut self, attributes: Attributes<'_>) -> Result<(), B> {
        if self.state.open == Open::Read {
            return Err(Error::Invalid);
        }
        let (pin, HandleState { content, path, expected, .. }) = (self.pin()?, &mut *self.state);
        let mut file = self.files.file(content).await?;
        file.editor.pin = pin;
        commit(&mut file.editor, path.as_path(), expected, &attributes)
            .await
            .map_err(|failure| file.explain(failure))
    }

    /// What `embedded_io` means by it. Code that flushes as it goes must not publish half a file.
    pub(crate) async fn flush_stream(&mut self) -> Result<(), B> {
        if self.state.open == Open::Append { self.commit().await } else { Ok(()) }
    }

    /// The number of the handle's pin. A handle whose write has failed is closed here.
    fn pin(&self) -> Result<usize, B> {
        if self.state.content.access == Access::Failed {
            self.state.ticket.give_back();
        }
        self.files.memory.state.pins.find(self.state.ticket).ok_or(Error::Closed)
    }
}

#[bisync]
async fn write<B: Bus, G: Geometry>(
    editor: &mut Editor<'_, Driver<'_, B, G>>,
    path: Path<'_>,
    open: Open,
    bytes: &[u8],
) -> Outcome {
    editor.filesystem.prepare_change().await?;
    if open != Open::Append {
        editor.content.access = Access::Write;
        return editor.write(bytes).await;
    }
    // A recording leaves the last blocks free if its commit will need them to split the folder.
    (editor.content.position, editor.spare_blocks) = (editor.content.size, MOST_SPLIT_BLOCKS);
    let outcome = loop {
        editor.content.access = Access::Write;
        let outcome = editor.write(bytes).await;
        editor.content.access = Access::Failed;
        match outcome {
            Err(Failure::WriteRefused)
                if editor.spare_blocks > 0 && editor.filesystem.has_room_for_entry(path).await? =>
            {
                editor.spare_blocks = 0;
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
    editor: &mut Editor<'_, Driver<'_, B, G>>,
    path: Path<'_>,
    expected: &mut Expected,
    attributes: &Attributes<'_>,
) -> Outcome {
    let (target, had_file) = (&mut Target::new(path), matches!(expected, Expected::File(_)));
    match editor.filesystem.find_to_change(path, &mut target.place).await {
        // Its folder has gone.
        Err(Failure::NotFound | Failure::NotADirectory) if had_file => return Err(Failure::Conflict),
        outcome => outcome?,
    }
    let (found, folder) = (target.place.structure(), target.place.folder);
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
        editor.filesystem.load_metadata(&target.place, &mut target.metadata).await?;
    }
    target.metadata.update(attributes)?;
    editor.commit(target).await?;
    *expected = Expected::File(folder);
    Ok(())
}

crate::opaque::opaque! {
    OpenFile [B, G: Geometry] ['_, B, G];
}
