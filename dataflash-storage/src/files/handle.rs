//! Files that stay open between calls.

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;

use super::content::Content;
use super::disk::Failure;
use super::file::{Access, File, Progress};
use super::filesystem::Lookup;
use super::folder::Structure;
use super::metadata::{ATTRIBUTE, Attributes, Metadata};
use super::mount::Loan;
use super::path::{Joined, Path};
use super::pins::{MAX_HANDLES, Ticket};
use super::{Files, Mode, Result, content_at, look_up};
use crate::Error;

/// What a [`Handle`] is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub enum Open {
    /// Reading the file as it is now, even if it is replaced or removed meanwhile.
    Read,
    /// Writing a new file, which takes the place of any old one at the first commit.
    Replace,
    /// Adding to the end of a file, which the first commit creates if it is missing.
    Append,
}

/// A file that stays open between calls, from [`Files::handle`]. [`Files::resume`] puts it to use.
///
/// It borrows nothing, and has its own page of buffer. Dropping it, like a power cut, loses what was
/// not committed and nothing else. A leaked one keeps its blocks until [`Files::close_handles`] or
/// the next boot.
pub struct Handle<G: Geometry> {
    state: State,
    buffer: G::Page,
}

struct State {
    ticket: Ticket,
    open: Open,
    path: Joined,
    content: Content,
    progress: Progress,
    /// What a commit may replace: the file as this handle last knew it, or as a commit that gave an
    /// error may have left it. `None` allows anything.
    expected: Option<[Version; 2]>,
}

impl Drop for State {
    fn drop(&mut self) {
        self.ticket.give_back();
    }
}

/// Enough to tell one content of a path from another.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Version {
    Missing,
    File { head: Option<u32>, len: u32, crc: Option<u32> },
}

impl Version {
    fn at(place: &Lookup, metadata: &Metadata) -> Self {
        let Some(entry) = place.entry else { return Self::Missing };
        let head = if let Structure::List { head, .. } = entry.structure { Some(head) } else { None };
        Self::File { head, len: entry.structure.len(), crc: metadata.checksum(entry.structure.len()) }
    }

    fn of(content: &Content, crc: u32) -> Self {
        let [base, ..] = content.chains();
        let head = base.filter(|_| !content.is_building()).map(|chain| chain.head);
        Self::File { head, len: content.size(), crc: Some(crc) }
    }
}

/// A [`Handle`] together with its filesystem, from [`Files::resume`].
///
/// A write that fails closes the handle. Any other call can be repeated.
pub struct OpenFile<'a, B, G: Geometry> {
    files: Files<'a, B, G>,
    state: &'a mut State,
}

impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Opens a file for longer than one call. Up to eight handles can be open, and all other calls work
    /// meanwhile.
    ///
    /// ```
    /// use dataflash_storage::{Layout, Open, Storage};
    /// # use dataflash_core::{DataFlash, Spi, geometry::At45db161};
    /// # let sim = dataflash_sim::Sim::new(dataflash_sim::Config::new(dataflash_sim::Model::At45db161e));
    /// # let flash = DataFlash::new(Spi::new(sim.spi(), sim.delay()), At45db161);
    ///
    /// let mut storage: Storage<_, _> = Storage::new(flash, Layout::new().kv_blocks(4));
    /// let mut download = storage.files().handle("map.bin", Open::Replace)?;
    /// for piece in 0..4u8 {
    ///     storage.files().resume(&mut download).write(&[piece; 512])?;
    ///     storage.kv().set("progress", &piece)?;
    /// }
    /// storage.files().resume(&mut download).commit()?;
    /// assert_eq!(storage.files().stat("map.bin")?.len, 2048);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn handle(&mut self, path: &str, open: Open) -> Result<Handle<G>, B> {
        let (path, mut buffer) = (Path::new(path)?, [G::ZERO_PAGE]);
        let (ticket, content, progress, expected) =
            self.with_buffer(&mut buffer).with(|loan| start(loan, path, open))?;
        Ok(Handle {
            state: State { ticket, open, path: path.join(), content, progress, expected },
            buffer: buffer[0],
        })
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

type Started = (Ticket, Content, Progress, Option<[Version; 2]>);

fn start<E>(mut loan: Loan<'_, E>, path: Path<'_>, open: Open) -> core::result::Result<Started, Error<E>> {
    let (mode, access) = match open {
        Open::Read => (Mode::Read, Access::Read),
        Open::Replace => (Mode::Replace, Access::Write),
        Open::Append => (Mode::Edit, Access::Write),
    };
    let explain = |failure| loan.fault.explain(failure);
    let place = &look_up(&mut loan.filesystem, path, mode).map_err(explain)?;
    let (mut content, mut metadata) =
        (content_at(place, &loan.filesystem, mode).map_err(explain)?, Metadata::EMPTY);
    if mode != Mode::Replace {
        metadata.load(&mut loan, place)?;
    }
    let mut progress = Progress::new(content.size(), metadata.checksum(content.size()), access);
    if open == Open::Append {
        progress.position = content.size();
    }
    let detached = loan.file(&mut content, &mut progress).editor.detach();
    detached.map_err(|failure| loan.fault.explain(failure))?;
    let ticket = loan.filesystem.state.pins.add(content.chains());
    let ticket = ticket.ok_or(Error::TooManyHandles { max: MAX_HANDLES as u8 })?;
    Ok((ticket, content, progress, (mode == Mode::Edit).then_some([Version::at(place, &metadata); 2])))
}

impl<B: Bus, G: Geometry> OpenFile<'_, B, G> {
    /// The bytes in the file, committed or not.
    pub fn size(&self) -> u32 {
        self.state.content.size()
    }

    /// The offset of the next read or write.
    pub fn position(&self) -> u32 {
        self.state.progress.position
    }

    /// Like [`File::seek`]. With [`Open::Append`], writes still go to the end.
    pub fn seek(&mut self, position: u32) -> Result<(), B> {
        self.state.progress.seek(position)
    }

    /// Like [`File::read`].
    pub fn read(&mut self, buffer: &mut [u8]) -> Result<usize, B> {
        let mut len = 0;
        self.with(&mut |loan, state| state.file(loan).read(buffer).map(|read| len = read))?;
        Ok(len)
    }

    /// Writes all of `bytes`. They count from the next [`commit`](Self::commit) on.
    pub fn write(&mut self, bytes: &[u8]) -> Result<(), B> {
        if self.state.open == Open::Append {
            self.state.progress.position = self.size();
        }
        self.with(&mut |loan, state| state.file(loan).write(bytes))
    }

    /// Makes all that was written durable, at once. The handle stays open.
    ///
    /// If the file is no longer as this handle found or left it, the result is [`Error::Conflict`].
    /// Only the first commit of [`Open::Replace`] replaces whatever is there.
    #[doc(alias = "sync")]
    pub fn commit(&mut self) -> Result<(), B> {
        self.commit_with(Attributes::new())
    }

    /// Like [`commit`](Self::commit), with metadata. What `attributes` does not give is kept, except
    /// from a file that is replaced.
    pub fn commit_with(&mut self, attributes: Attributes<'_>) -> Result<(), B> {
        if self.state.open == Open::Read {
            return Err(Error::Invalid);
        }
        self.with(&mut |loan, state| state.commit(loan, attributes))
    }

    /// What `embedded_io` means by it. Code that flushes as it goes must not publish half a file.
    pub(super) fn flush_stream(&mut self) -> Result<(), B> {
        if self.state.open == Open::Append { self.commit() } else { Ok(()) }
    }

    fn with(&mut self, work: &mut Work<'_, B::Error>) -> Result<(), B> {
        let state = &mut *self.state;
        self.files.memory.state.pins.find(state.ticket).ok_or(Error::Closed)?;
        let result = self.files.with(|mut loan| {
            if state.open != Open::Read {
                loan.filesystem.tidy().map_err(|failure| loan.fault.explain(failure))?;
            }
            work(&mut loan, state)
        });
        if state.progress.access == Access::Failed {
            state.ticket.give_back();
        } else if let Some(pin) = self.files.memory.state.pins.find(state.ticket) {
            pin.hold(state.content.chains());
        }
        result
    }
}

type Work<'a, E> = dyn FnMut(&mut Loan<'_, E>, &mut State) -> core::result::Result<(), Error<E>> + 'a;

impl State {
    fn file<'a, E>(&'a mut self, loan: &'a mut Loan<'_, E>) -> File<'a, E> {
        loan.file(&mut self.content, &mut self.progress)
    }

    fn commit<E>(
        &mut self,
        loan: &mut Loan<'_, E>,
        attributes: Attributes<'_>,
    ) -> core::result::Result<(), Error<E>> {
        let fault = loan.fault;
        let explain = |failure| fault.explain(failure);
        let place = match loan.filesystem.find_to_change(self.path.as_path(), ATTRIBUTE) {
            // Its folder has gone.
            Err(Failure::NotFound | Failure::NotADirectory)
                if self.expected.is_some_and(|[was, _]| was != Version::Missing) =>
            {
                return Err(Error::Conflict);
            }
            place => place.map_err(explain)?,
        };
        if place.entry.is_some_and(|entry| entry.structure.is_folder()) {
            return Err(Error::IsADirectory);
        }
        let (mut metadata, mut found) = (Metadata::EMPTY, None);
        if let Some(expected) = self.expected {
            metadata.load(loan, &place)?;
            if !expected.contains(found.insert(Version::at(&place, &metadata))) {
                return Err(Error::Conflict);
            }
        }
        metadata.update(attributes)?;

        let mut file = loan.file(&mut self.content, &mut self.progress);
        let crc = file.checksum()?;
        if found == Some(Version::of(file.editor.content, crc)) && attributes.is_empty() {
            self.expected = found.map(|found| [found; 2]);
            return Ok(());
        }
        let stored = file.store(self.path.as_path(), &place, &metadata);
        let new = Version::of(&self.content, crc);
        self.expected = if stored.is_ok() { Some([new; 2]) } else { found.map(|found| [found, new]) };
        stored
    }
}

crate::opaque::opaque! {
    Handle [G: Geometry] [G];
    OpenFile [B, G: Geometry] ['_, B, G];
}
