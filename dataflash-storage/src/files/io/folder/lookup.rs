//! Following a path, and listing a folder.

use super::entries::{Entries, Entry};
use super::{Filesystem, Medium, bisync};
use crate::files::attributes::{DirEntry, Metadata};
use crate::files::failure::{Failure, Outcome};
use crate::files::path::{Path, TEMPORARY};
use crate::littlefs::live_tags::{self, Item};
use crate::littlefs::metadata::MAX_SIZE;
use crate::littlefs::pair::{Blocks, Pair, Rollback, Structure, Tail};
use crate::littlefs::tag::{self, Tag};

/// Where a path's last name is, or would be.
pub struct Lookup {
    /// The first pair of its folder.
    pub folder: Blocks,
    pub pair: Pair,
    pub entry: Option<Entry>,
}

impl Lookup {
    pub const EMPTY: Self = Self { folder: [0; 2], pair: Pair::EMPTY, entry: None };

    pub fn id(&self) -> u32 {
        self.pair.log.id
    }

    pub fn existing(&self) -> Outcome<&Entry> {
        self.entry.as_ref().ok_or(Failure::NotFound)
    }

    pub fn structure(&self) -> Option<Structure> {
        self.entry.as_ref().map(|entry| entry.structure)
    }

    /// The first pair of the folder that was found.
    pub fn as_folder(&self) -> Outcome<Blocks> {
        let Structure::Folder(blocks) = self.existing()?.structure else {
            return Err(Failure::NotADirectory);
        };
        Ok(blocks)
    }
}

#[bisync]
impl<M: Medium> Filesystem<'_, M> {
    /// Reads a pair. One that has rolled back since the mount is an error once.
    pub async fn fetch(&mut self, blocks: Blocks, name: &[u8]) -> Outcome<Pair> {
        let pair = self.disk.fetch(blocks, name).await?;
        if pair.rollback != Rollback::None && !self.state.has_rollback {
            self.state.unmount();
            return Err(Failure::Damaged);
        }
        Ok(pair)
    }

    /// Looks up a path whose folder must exist.
    pub async fn find(&mut self, path: Path<'_>, place: &mut Lookup) -> Outcome {
        let names_left = self.descend(path, place).await?;
        match &place.entry {
            Some(_) if names_left == 0 => Ok(()),
            // A path that is too long can be reached, but not created.
            _ if path.is_too_long() => Err(Failure::BadPath),
            _ if names_left > 0 => place.as_folder().map(drop),
            _ => Ok(()),
        }
    }

    /// Follows a path through the folders that exist. Returns how many of its names lie beyond `place`.
    pub async fn descend(&mut self, path: Path<'_>, place: &mut Lookup) -> Outcome<usize> {
        let (mut names, mut folder) = (path.names(), self.state.root);
        loop {
            self.find_name(folder, names.next(), place).await?;
            match (names.clone().count(), place.as_folder()) {
                (1.., Ok(blocks)) => folder = blocks,
                (left, _) => return Ok(left),
            }
        }
    }

    /// No name stands for the root, whose attributes are those of the superblock.
    async fn find_name(&mut self, folder: Blocks, name: Option<&[u8]>, place: &mut Lookup) -> Outcome {
        let mut blocks = folder;
        (place.folder, place.entry) = (folder, None);
        // Damage could close the chain of pairs into a circle.
        for _ in 0..self.disk.blocks / 2 {
            place.pair = self.fetch(blocks, name.unwrap_or_default()).await?;
            let log = &mut place.pair.log;
            match (name, log.tail) {
                (None, _) => (log.id, log.has_name) = (0, true),
                (_, Tail::Hard(next)) if log.id == log.entries => {
                    blocks = next;
                    continue;
                }
                _ => {}
            }
            if place.pair.log.has_name && !self.state.is_moved(&place.pair, place.id()) {
                let mut entry = Entries::one(&place.pair).get(&mut self.disk, place.id()).await?;
                if name.is_none() {
                    entry.structure = Structure::Folder(folder);
                }
                place.entry = Some(entry);
            }
            return Ok(());
        }
        Err(Failure::Damaged)
    }

    /// Fills empty `metadata` from the entry at `place`, if it has any.
    pub async fn load_metadata(&mut self, place: &Lookup, metadata: &mut Metadata) -> Outcome {
        let Some(entry @ Entry { metadata: Some(item), .. }) = &place.entry else { return Ok(()) };
        // One byte more than ours can have shows that it is too long.
        let len = item.tag.data_len().min(MAX_SIZE as u32 + 1);
        self.disk.read_to_page(place.pair.blocks[0], item.data, 0, len).await?;
        metadata.decode(&self.disk.page[..len as usize], entry.structure.file_len())?;
        metadata.checksum = metadata.checksum.filter(|_| !entry.has_stale_metadata());
        Ok(())
    }

    /// The attribute with this number of the entry at `place`.
    pub async fn attribute(&mut self, place: &Lookup, number: u8) -> Outcome<Option<Item>> {
        let rank = live_tags::rank(Tag::new(tag::ATTRIBUTE + u32::from(number), 0, 0));
        place.existing()?;
        Entries::one(&place.pair).tag(&mut self.disk, place.id(), rank..rank + 1).await
    }

    /// Visits each entry of the folder at `place`, in order.
    pub async fn list(&mut self, place: &Lookup, visit: &mut impl FnMut(DirEntry<'_>)) -> Outcome {
        let (mut blocks, mut outcome) = (place.as_folder()?, Ok(()));
        let is_root = blocks == self.state.root;
        for _ in 0..self.disk.blocks / 2 {
            let pair = self.fetch(blocks, &[]).await?;
            let mut entries = Entries::all(&pair);
            for id in u32::from(pair.log.has_superblock)..pair.log.entries {
                let Entry { name, structure, .. } = entries.get(&mut self.disk, id).await?;
                self.disk.read_to_page(pair.blocks[0], name.data, 0, name.tag.data_len()).await?;
                match core::str::from_utf8(&self.disk.page[..name.tag.data_len() as usize]) {
                    _ if self.state.is_moved(&pair, id) => {}
                    Ok(TEMPORARY) if is_root => {}
                    Ok(name) => {
                        visit(DirEntry { name, is_dir: structure.is_folder(), len: structure.file_len() })
                    }
                    Err(_) => outcome = outcome.and(Err(Failure::BadPath)),
                }
            }
            if pair.rollback == Rollback::Damage {
                outcome = Err(Failure::Damaged);
            }
            let Tail::Hard(next) = pair.log.tail else { return outcome };
            blocks = next;
        }
        Err(Failure::Damaged)
    }
}
