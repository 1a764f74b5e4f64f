//! Files on littlefs, each with a checksum.
//!
//! littlefs's C code formats, compacts and changes folders. Reading them, the map of free blocks and
//! the files' own blocks are done here, which keeps users clear of its faults; `docs/design.md` lists
//! them.

mod adapter;
mod changes;
mod content;
mod copy;
#[allow(unsafe_code)]
mod device;
mod disk;
mod file;
mod filesystem;
mod folder;
mod handle;
#[allow(unsafe_code)]
mod lfs;
mod metadata;
mod mount;
mod path;
mod pins;
mod recovery;
mod skip_list;
mod space;
mod streams;

pub use adapter::Littlefs2;
pub use file::File;
pub use handle::{Handle, Open, OpenFile};
pub use metadata::{Attributes, Stat};
pub(crate) use mount::FileState;
pub use path::MAX_PATH_LEN;

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;
use serde::de::DeserializeOwned;

use self::content::Content;
use self::disk::{Failure, Outcome};
use self::file::{Access, Progress};
use self::filesystem::{Filesystem, Lookup};
use self::folder::tag;
use self::metadata::{ATTRIBUTE, Metadata};
use self::mount::Memory;
use self::path::{Path, TEMPORARY};
use crate::blocking::Volume;
use crate::encoding::value;
use crate::{Error, Storage};

type Result<T, B> = core::result::Result<T, Error<<B as Bus>::Error>>;

/// The filesystem, from [`Storage::files`].
///
/// Every change to a file commits its content and its metadata together, or not at all. A file is
/// open inside a closure, or for longer through a [`handle`](Self::handle). Paths are UTF-8, with `/` between their parts.
///
/// ```
/// use dataflash_storage::{Attributes, Layout, Storage};
/// # use dataflash_core::{DataFlash, Spi, geometry::At45db161};
/// # let sim = dataflash_sim::Sim::new(dataflash_sim::Config::new(dataflash_sim::Model::At45db161e));
/// # let flash = DataFlash::new(Spi::new(sim.spi(), sim.delay()), At45db161);
///
/// let mut storage: Storage<_, _> = Storage::new(flash, Layout::new());
/// let mut files = storage.files();
/// let attributes = Attributes::new().time(1_700_000_000).app(&3u16);
/// files.replace_with("table.bin", attributes, |file| file.write(b"1234"))?;
/// files.append("table.bin", b"56")?;
///
/// assert_eq!(files.read("table.bin", &mut [0; 64])?, b"123456");
/// assert_eq!(files.app_metadata::<u16>("table.bin")?, Some(3));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Files<'a, B, G: Geometry> {
    volume: &'a mut Volume<B, G>,
    memory: &'a mut Memory<G>,
    buffer: &'a mut [G::Page],
}

/// An entry of a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "defmt", derive(defmt::Format))]
#[non_exhaustive]
pub struct DirEntry<'a> {
    /// Its name, without the folder's path.
    pub name: &'a str,
    /// Whether it is a folder.
    pub is_dir: bool,
    /// The bytes in a file.
    pub len: u32,
}

impl<B: Bus, G: Geometry, const KEYS: usize, const CACHE: usize> Storage<B, G, KEYS, CACHE> {
    /// The filesystem.
    pub fn files(&mut self) -> Files<'_, B, G> {
        self.files.borrow(&mut self.volume)
    }
}

impl<B: Bus, G: Geometry> Files<'_, B, G> {
    /// Reads a whole file into the start of `buffer`, and verifies it if it has a checksum.
    pub fn read<'b>(&mut self, path: &str, buffer: &'b mut [u8]) -> Result<&'b [u8], B> {
        let len = self.open(path, |file| {
            let needed = file.size() as usize;
            let buffer = buffer.get_mut(..needed).ok_or(Error::BufferTooSmall { needed })?;
            file.read_whole(buffer).map_err(|failure| file.fault.explain(failure))
        })?;
        Ok(&buffer[..len])
    }

    /// Reads a file to check it. Returns false if it has no checksum to check.
    pub fn verify(&mut self, path: &str) -> Result<bool, B> {
        self.open(path, |file| file.verify().map_err(|failure| file.fault.explain(failure)))
    }

    /// Opens a file for reading. See [`File::read`] for what is verified.
    pub fn open<R>(
        &mut self,
        path: &str,
        read: impl FnOnce(&mut File<'_, B::Error>) -> Result<R, B>,
    ) -> Result<R, B> {
        self.session(path, Mode::Read, Attributes::new(), read)
    }

    /// Creates or replaces a file. A power cut leaves the old one or the new one.
    pub fn replace(&mut self, path: &str, content: &[u8]) -> Result<(), B> {
        self.replace_with(path, Attributes::new(), |file| file.write(content))
    }

    /// Creates or replaces a file with what `write` writes. If it fails, nothing changes. There
    /// must be room for the old and the new content at once.
    pub fn replace_with<R>(
        &mut self,
        path: &str,
        attributes: Attributes<'_>,
        write: impl FnOnce(&mut File<'_, B::Error>) -> Result<R, B>,
    ) -> Result<R, B> {
        self.session(path, Mode::Replace, attributes, write)
    }

    /// Adds to the end of a file, which is created if it is missing.
    pub fn append(&mut self, path: &str, content: &[u8]) -> Result<(), B> {
        self.edit(path, Attributes::new(), |file| {
            file.seek(file.size())?;
            file.write(content)
        })
    }

    /// Changes a file in place, or creates it. If `edit` fails, nothing changes. What `attributes`
    /// does not give is kept. Any change but an append reads the whole file up to three times, to renew its
    /// checksum. It also writes anew all that follows the first changed byte, and needs room for that.
    pub fn edit<R>(
        &mut self,
        path: &str,
        attributes: Attributes<'_>,
        edit: impl FnOnce(&mut File<'_, B::Error>) -> Result<R, B>,
    ) -> Result<R, B> {
        self.session(path, Mode::Edit, attributes, edit)
    }

    /// What is known of a file or a folder.
    pub fn stat(&mut self, path: &str) -> Result<Stat, B> {
        let mut metadata = Metadata::EMPTY;
        self.metadata(path, &mut metadata).map(|entry| metadata.stat(entry.is_folder(), entry.len()))
    }

    /// The value that [`Attributes::app`] stored with a file.
    pub fn app_metadata<T: DeserializeOwned>(&mut self, path: &str) -> Result<Option<T>, B> {
        let mut metadata = Metadata::EMPTY;
        self.metadata(path, &mut metadata)?;
        Some(metadata.app()).filter(|bytes| !bytes.is_empty()).map(value::decode).transpose()
    }

    /// Calls `visit` for each entry of a folder. If a name is not UTF-8, the others are still
    /// visited, and the result is [`Error::BadPath`]. If damage has rolled the folder back, its
    /// earlier entries are visited, and the result is [`Error::Damaged`] until it is next changed.
    pub fn list(&mut self, path: &str, mut visit: impl FnMut(DirEntry<'_>)) -> Result<(), B> {
        let path = Path::new(path)?;
        self.reading(|filesystem| {
            let mut all_text = Ok(());
            filesystem.list(path, &mut |name, entry| match core::str::from_utf8(name) {
                Ok(TEMPORARY) if path.is_root() => {}
                Ok(name) => visit(DirEntry { name, is_dir: entry.is_folder(), len: entry.len() }),
                Err(_) => all_text = Err(Failure::BadPath),
            })?;
            all_text
        })
    }

    /// Creates a folder, and any missing folders above it.
    pub fn create_dir_all(&mut self, path: &str) -> Result<(), B> {
        let path = Path::new(path)?;
        let depth = path.names().count();
        for missing in (0..depth).rev() {
            let (folder, missing) = (path.first(depth - missing), missing as u32);
            self.reading(|filesystem| match filesystem.find(folder, 0)?.entry {
                Some(entry) if entry.structure.is_folder() => Ok(()),
                Some(_) => Err(Failure::AlreadyExists),
                None => filesystem.tidy().and_then(|()| filesystem.create_folder(folder, missing)),
            })?;
        }
        self.reading(|_| Ok(()))
    }

    /// Removes a file or an empty folder. This works on a full disk.
    pub fn remove(&mut self, path: &str) -> Result<(), B> {
        let path = Path::new(path)?;
        self.writing(|filesystem| filesystem.remove(path))
    }

    /// Moves a file or a folder, replacing a file at `to`. A power cut leaves it in one place.
    pub fn rename(&mut self, from: &str, to: &str) -> Result<(), B> {
        let (from, to) = (Path::new(from)?, Path::new(to)?);
        self.writing(|filesystem| filesystem.rename(from, to))
    }

    /// The bytes in the free blocks. This walks the whole filesystem.
    pub fn free_space(&mut self) -> Result<u32, B> {
        self.reading(|filesystem| {
            filesystem.scan().map(|()| filesystem.free_blocks() * filesystem.disk.block_size)
        })
    }

    /// Whether a folder has been found without its last change, since the boot. A power cut during a
    /// change does that, and so does damage to the very last one: the two look alike. One decayed bit
    /// does not, as it is mended.
    pub fn rolled_back(&mut self) -> Result<bool, B> {
        self.reading(|filesystem| Ok(filesystem.state.rolled_back))
    }

    /// The folders that damage, and not a power cut, was found to have rolled back since the boot.
    /// They show an earlier state, and [`list`](Self::list) tells which they are.
    pub fn damaged_folders(&mut self) -> Result<u32, B> {
        self.reading(|filesystem| Ok(filesystem.state.damaged_folders))
    }

    /// Reads a littlefs attribute into the start of `buffer`.
    pub fn attribute<'b>(&mut self, path: &str, id: u8, buffer: &'b mut [u8]) -> Result<Option<&'b [u8]>, B> {
        let path = Path::new(path)?;
        let len = self.reading(|filesystem| {
            let place = filesystem.find(path, id)?;
            let Some(item) = place.existing()?.attribute else { return Ok(None) };
            let len = item.tag.len() as usize;
            let bytes = buffer.get_mut(..len).unwrap_or_default();
            filesystem.disk.read(place.pair.blocks[0], item.data, bytes).map(|()| Some(len))
        })?;
        len.map(|needed| buffer.get(..needed).ok_or(Error::BufferTooSmall { needed })).transpose()
    }

    /// Sets a littlefs attribute of up to 1022 bytes. Number DFh is refused: it holds the checksum.
    pub fn set_attribute(&mut self, path: &str, id: u8, bytes: &[u8]) -> Result<(), B> {
        if id == ATTRIBUTE {
            return Err(Error::Invalid);
        }
        if bytes.len() > tag::MAX_LEN as usize {
            return Err(Error::TooLarge { max: tag::MAX_LEN as u16 });
        }
        let path = Path::new(path)?;
        self.writing(|filesystem| filesystem.set_attribute(path, id, bytes))
    }

    fn metadata(&mut self, path: &str, metadata: &mut Metadata) -> Result<folder::Structure, B> {
        let path = Path::new(path)?;
        self.with(|mut loan| {
            let explain = |failure| loan.fault.explain(failure);
            let place = loan.filesystem.find(path, ATTRIBUTE).map_err(explain)?;
            let structure = place.existing().map_err(explain)?.structure;
            metadata.load(&mut loan, &place).map(|()| structure)
        })
    }

    fn session<R>(
        &mut self,
        path: &str,
        mode: Mode,
        attributes: Attributes<'_>,
        work: impl FnOnce(&mut File<'_, B::Error>) -> Result<R, B>,
    ) -> Result<R, B> {
        // Through `dyn`, so that each caller's closure does not get a copy of all this.
        let (mut work, mut result) = (Some(work), None);
        self.session_dyn(path, mode, attributes, &mut |file| {
            result = Some(work.take().ok_or(Error::Invalid)?(file)?);
            Ok(())
        })?;
        result.ok_or(Error::Invalid)
    }

    /// Opens a file for the length of `work`, and commits it unless it is only read.
    fn session_dyn(
        &mut self,
        path: &str,
        mode: Mode,
        attributes: Attributes<'_>,
        work: &mut Work<'_, B::Error>,
    ) -> Result<(), B> {
        let path = Path::new(path)?;
        self.with(|mut loan| {
            let fault = loan.fault;
            let explain = |failure| fault.explain(failure);
            let place = &look_up(&mut loan.filesystem, path, mode).map_err(explain)?;
            let (mut content, mut metadata) =
                (content_at(place, &loan.filesystem, mode).map_err(explain)?, Metadata::EMPTY);
            if mode != Mode::Replace {
                metadata.load(&mut loan, place)?;
            }
            metadata.update(attributes)?;

            let access = if mode == Mode::Read { Access::Read } else { Access::Write };
            let progress = &mut Progress::new(content.size(), metadata.checksum(content.size()), access);
            let mut file = loan.file(&mut content, progress);
            work(&mut file)?;
            if mode == Mode::Read { Ok(()) } else { file.store(path, place, &metadata) }
        })
    }
}

type Work<'a, E> = dyn FnMut(&mut File<'_, E>) -> core::result::Result<(), Error<E>> + 'a;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Read,
    Edit,
    Replace,
}

fn look_up(filesystem: &mut Filesystem<'_>, path: Path<'_>, mode: Mode) -> Outcome<Lookup> {
    if mode == Mode::Read {
        return filesystem.find(path, ATTRIBUTE);
    }
    filesystem.tidy()?;
    filesystem.find_to_change(path, ATTRIBUTE)
}

/// The content that a file starts from.
fn content_at(place: &Lookup, filesystem: &Filesystem<'_>, mode: Mode) -> Outcome<Content> {
    match (&place.entry, mode) {
        (None, Mode::Read) => Err(Failure::NotFound),
        (Some(entry), _) if mode != Mode::Replace || entry.structure.is_folder() => {
            Content::of(entry.structure, &filesystem.disk)
        }
        _ => Ok(Content::EMPTY),
    }
}

crate::opaque::opaque! {
    Files [B, G: Geometry] ['_, B, G];
    File [E] ['_, E];
    Attributes [] ['_];
}
