//! Files on littlefs, each with a checksum.
//!
//! This uses littlefs2's raw bindings. Its safe API fixes the geometry at compile time, borrows
//! its storage for good, and cannot commit an attribute together with a file's content.

mod file;
#[allow(unsafe_code)]
mod lfs;
mod metadata;
mod mount;
mod path;

pub use file::File;
pub use metadata::{Attributes, Stat};
pub(crate) use mount::FileState;
pub use path::MAX_PATH_LEN;

use dataflash_core::Bus;
use dataflash_core::geometry::Geometry;
use serde::de::DeserializeOwned;

use self::lfs::{Lfs, Memory, Mode};
use self::metadata::{ATTRIBUTE, Metadata};
use self::path::{Path, TEMPORARY};
use crate::blocking::io::Volume;
use crate::{Error, Storage, value};

type Result<T, B> = core::result::Result<T, Error<<B as Bus>::Error>>;

/// The filesystem, from [`Storage::files`].
///
/// Every change to a file commits its content and its metadata together, or not at all. A file is
/// open only inside a closure, one at a time. Paths are UTF-8, with `/` between their parts.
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
    memory: Memory<'a, G>,
    status: &'a mut mount::Status,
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
            file.read(buffer)
        })?;
        Ok(&buffer[..len])
    }

    /// Reads a file to check it. Returns false if it has no checksum to check.
    pub fn verify(&mut self, path: &str) -> Result<bool, B> {
        self.open(path, |file| file.verify())
    }

    /// Opens a file for reading. See [`File::read`] for what is verified.
    pub fn open<R>(
        &mut self,
        path: &str,
        read: impl FnOnce(&mut File<'_, B::Error>) -> Result<R, B>,
    ) -> Result<R, B> {
        self.reading(|lfs| {
            let path = Path::new(path)?;
            let metadata = Metadata::load(lfs, &path)?;
            lfs.open(&path, Mode::Read, |raw| read(&mut File::new(raw, &metadata, false)))
        })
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
        self.change(path, Mode::Replace, attributes, write)
    }

    /// Adds to the end of a file, which is created if it is missing.
    pub fn append(&mut self, path: &str, content: &[u8]) -> Result<(), B> {
        self.edit(path, Attributes::new(), |file| {
            file.seek(file.size())?;
            file.write(content)
        })
    }

    /// Changes a file in place, or creates it. If `edit` fails, nothing changes. What `attributes`
    /// does not give is kept. Any change but an append reads the file twice, to renew its checksum.
    pub fn edit<R>(
        &mut self,
        path: &str,
        attributes: Attributes<'_>,
        edit: impl FnOnce(&mut File<'_, B::Error>) -> Result<R, B>,
    ) -> Result<R, B> {
        self.change(path, Mode::Edit, attributes, edit)
    }

    /// What is known of a file or a folder.
    pub fn stat(&mut self, path: &str) -> Result<Stat, B> {
        self.reading(|lfs| {
            let path = Path::new(path)?;
            let (is_dir, len) = lfs.stat(&path)?;
            Ok(Metadata::load(lfs, &path)?.stat(is_dir, len))
        })
    }

    /// The value that [`Attributes::app`] stored with a file.
    pub fn app_metadata<T: DeserializeOwned>(&mut self, path: &str) -> Result<Option<T>, B> {
        let metadata = self.reading(|lfs| Metadata::load(lfs, &Path::new(path)?))?;
        Some(metadata.app()).filter(|bytes| !bytes.is_empty()).map(value::decode).transpose()
    }

    /// Calls `visit` for each entry of a folder. If a name is not UTF-8, the others are still
    /// visited, and the result is [`Error::BadPath`].
    pub fn list(&mut self, path: &str, mut visit: impl FnMut(DirEntry<'_>)) -> Result<(), B> {
        self.reading(|lfs| {
            let path = Path::new(path)?;
            lfs.list(&path, &mut |entry| {
                if !(matches!(entry.name, "." | "..") || path.is_root() && entry.name == TEMPORARY) {
                    visit(entry);
                }
            })
        })
    }

    /// Creates a folder, and any missing folders above it.
    pub fn create_dir_all(&mut self, path: &str) -> Result<(), B> {
        self.writing(|lfs| {
            Path::new(path)?;
            for end in path.match_indices('/').map(|(at, _)| at).chain([path.len()]) {
                let folder = Path::new(&path[..end])?;
                match lfs.stat(&folder) {
                    Ok((true, _)) => {}
                    Ok(_) => return Err(Error::AlreadyExists),
                    Err(Error::NotFound) => lfs.create_dir(&folder)?,
                    Err(error) => return Err(error),
                }
            }
            Ok(())
        })
    }

    /// Removes a file or an empty folder.
    pub fn remove(&mut self, path: &str) -> Result<(), B> {
        self.writing(|lfs| lfs.remove(&Path::new(path)?))
    }

    /// Moves a file or a folder, replacing a file at `to`. A power cut leaves it in one place.
    pub fn rename(&mut self, from: &str, to: &str) -> Result<(), B> {
        self.writing(|lfs| {
            let (from, to) = (Path::new(from)?, Path::new(to)?);
            // littlefs would do it, and lose the folder.
            if to.is_inside(&from) {
                return Err(Error::Invalid);
            }
            lfs.rename(&from, &to)
        })
    }

    /// The bytes in the free blocks. This walks the whole filesystem.
    pub fn free_space(&mut self) -> Result<u32, B> {
        let free = self.reading(|lfs| lfs.free_blocks())?;
        Ok(free * self.volume.flash.block_size())
    }

    /// Reads a littlefs attribute into the start of `buffer`.
    pub fn attribute<'b>(&mut self, path: &str, id: u8, buffer: &'b mut [u8]) -> Result<Option<&'b [u8]>, B> {
        let len = self.reading(|lfs| lfs.attribute(&Path::new(path)?, id, buffer))?;
        len.map(|needed| buffer.get(..needed).ok_or(Error::BufferTooSmall { needed })).transpose()
    }

    /// Sets a littlefs attribute of up to 1022 bytes. Number DFh is refused: it holds the checksum.
    pub fn set_attribute(&mut self, path: &str, id: u8, bytes: &[u8]) -> Result<(), B> {
        if id == ATTRIBUTE {
            return Err(Error::Invalid);
        }
        if bytes.len() > lfs::MAX_ATTRIBUTE {
            return Err(Error::TooLarge { max: lfs::MAX_ATTRIBUTE as u16 });
        }
        self.writing(|lfs| lfs.set_attribute(&Path::new(path)?, id, bytes))
    }

    fn change<R>(
        &mut self,
        path: &str,
        mode: Mode,
        attributes: Attributes<'_>,
        write: impl FnOnce(&mut File<'_, B::Error>) -> Result<R, B>,
    ) -> Result<R, B> {
        // Through `dyn`, so that each caller's closure does not get a copy of all this.
        let (mut write, mut result) = (Some(write), None);
        let mut once = |file: &mut File<'_, B::Error>| {
            result = Some(write.take().ok_or(Error::Invalid)?(file)?);
            Ok(())
        };
        self.change_dyn(path, mode, attributes, &mut once).inspect_err(|error| {
            if !matches!(error, Error::Flash(_)) {
                // It only gives the space back sooner: the next write does this too.
                let _ = self.tidy();
            }
        })?;
        result.ok_or(Error::Invalid)
    }

    fn change_dyn(
        &mut self,
        path: &str,
        mode: Mode,
        attributes: Attributes<'_>,
        write: &mut Writes<'_, B::Error>,
    ) -> Result<(), B> {
        self.writing(|lfs| {
            let path = Path::new(path)?;
            match lfs.stat(&path) {
                Ok((true, _)) => Err(Error::IsADirectory),
                Ok(_) => commit(lfs, &path, mode, attributes, write),
                // littlefs commits a new file empty before it is written, so build it elsewhere.
                Err(Error::NotFound) => {
                    commit(lfs, Path::temporary(), Mode::Replace, attributes, write)?;
                    lfs.rename(Path::temporary(), &path)
                }
                Err(error) => Err(error),
            }
        })
    }
}

type Writes<'a, E> = dyn FnMut(&mut File<'_, E>) -> core::result::Result<(), Error<E>> + 'a;

fn commit<E>(
    lfs: &mut Lfs<'_, E>,
    path: &Path,
    mode: Mode,
    attributes: Attributes<'_>,
    write: &mut Writes<'_, E>,
) -> core::result::Result<(), Error<E>> {
    let mut metadata = if mode == Mode::Edit { Metadata::load(lfs, path)? } else { Metadata::EMPTY };
    metadata.update(attributes)?;
    lfs.open(path, mode, |raw| {
        let mut file = File::new(raw, &metadata, true);
        write(&mut file)?;
        let (raw, len, crc) = file.finish()?;
        let mut buffer = [0; metadata::MAX_SIZE];
        raw.commit(ATTRIBUTE, metadata.encode(len, crc, &mut buffer)?)
    })
}

crate::opaque::opaque! {
    Files [B, G: Geometry] ['_, B, G];
    File [E] ['_, E];
    Attributes [] ['_];
}
