//! Following a path, and listing a folder.

use super::entries::{EntryReader, PairEntry};
use super::{Filesystem, Medium, bisync};
use crate::files::attributes::{DirEntry, Metadata};
use crate::files::failure::{Failure, Outcome};
use crate::files::path::{Path, TEMPORARY};
use crate::littlefs::live_tags::{self, StoredTag};
use crate::littlefs::metadata::MAX_SIZE;
use crate::littlefs::pair::{Blocks, Pair, Rollback, Structure, Tail};
use crate::littlefs::tag::{self, Tag};

/// The result of a lookup: the position at which the last name of a path is stored, or would be stored.
pub struct Lookup {
    /// The first pair of the folder that contains the name.
    pub folder: Blocks,
    /// The pair of that folder in which the name belongs.
    pub pair: Pair,
    /// The entry with the name, if it exists.
    pub entry: Option<PairEntry>,
}

impl Lookup {
    pub const EMPTY: Self = Self { folder: [0; 2], pair: Pair::EMPTY, entry: None };

    pub fn id(&self) -> u32 {
        self.pair.log.id
    }

    pub fn existing(&self) -> Outcome<&PairEntry> {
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
    /// Reads a pair as `Disk::fetch` does, and also checks for new damage. If the pair has rolled back and
    /// the mount saw no rollback, the damage is new. The call then fails, and the next call mounts again.
    pub async fn fetch(&mut self, blocks: Blocks, name: &[u8]) -> Outcome<Pair> {
        let pair = self.disk.fetch(blocks, name).await?;
        if pair.rollback != Rollback::None && !self.state.has_rollback {
            self.state.unmount();
            return Err(Failure::Damaged);
        }
        Ok(pair)
    }

    /// Looks up a path. Its last name may be missing, but all folders before that name must exist.
    pub async fn find(&mut self, path: Path<'_>, lookup: &mut Lookup) -> Outcome {
        let names_left = self.descend(path, lookup).await?;
        match &lookup.entry {
            Some(_) if names_left == 0 => Ok(()),
            // An existing path can be used even if it is too long, but such a path cannot be created.
            _ if path.is_too_long() => Err(Failure::BadPath),
            _ if names_left > 0 => lookup.as_folder().map(drop),
            _ => Ok(()),
        }
    }

    /// Follows a path as far as its folders exist. `lookup` then describes the last name that was looked up.
    /// Returns the number of names in the path after that name.
    pub async fn descend(&mut self, path: Path<'_>, lookup: &mut Lookup) -> Outcome<usize> {
        let (mut names, mut folder) = (path.names(), self.state.root);
        loop {
            self.find_name(folder, names.next(), lookup).await?;
            match (names.clone().count(), lookup.as_folder()) {
                (1.., Ok(blocks)) => folder = blocks,
                (left, _) => return Ok(left),
            }
        }
    }

    /// Looks up one name in a folder. A `name` of `None` means the root, whose attributes are stored in the
    /// superblock's entry.
    async fn find_name(&mut self, folder: Blocks, name: Option<&[u8]>, lookup: &mut Lookup) -> Outcome {
        let mut blocks = folder;
        (lookup.folder, lookup.entry) = (folder, None);
        // The loop is limited, because damage could turn the chain of pairs into a circle.
        for _ in 0..self.disk.blocks / 2 {
            lookup.pair = self.fetch(blocks, name.unwrap_or_default()).await?;
            let log = &mut lookup.pair.log;
            match (name, log.tail) {
                (None, _) => (log.id, log.has_name) = (0, true),
                (_, Tail::Hard(next)) if log.id == log.entries => {
                    blocks = next;
                    continue;
                }
                _ => {}
            }
            if lookup.pair.log.has_name && !self.state.is_renamed_away(&lookup.pair, lookup.id()) {
                let mut entry = self.disk.entry(&lookup.pair, lookup.id()).await?;
                if name.is_none() {
                    entry.structure = Structure::Folder(folder);
                }
                lookup.entry = Some(entry);
            }
            return Ok(());
        }
        Err(Failure::Damaged)
    }

    /// Loads the metadata of the entry at `lookup`. If the entry has none, `metadata` is left unchanged.
    pub async fn load_metadata(&mut self, lookup: &Lookup, metadata: &mut Metadata) -> Outcome {
        let Some(entry @ PairEntry { metadata: Some(item), .. }) = &lookup.entry else { return Ok(()) };
        // One extra byte is read, so that `decode` notices an attribute that is too long.
        let len = item.tag.data_len().min(MAX_SIZE as u32 + 1);
        self.disk.read_to_page(lookup.pair.blocks[0], item.data, 0, len).await?;
        metadata.decode(&self.disk.page[..len as usize], entry.structure.file_len())?;
        metadata.checksum = metadata.checksum.filter(|_| !entry.has_stale_metadata());
        Ok(())
    }

    /// Finds the attribute `number` of the entry at `lookup`.
    pub async fn attribute(&mut self, lookup: &Lookup, number: u8) -> Outcome<Option<StoredTag>> {
        let rank = live_tags::rank(Tag::new(tag::ATTRIBUTE + u32::from(number), 0, 0));
        lookup.existing()?;
        EntryReader::one(&lookup.pair).tag(&mut self.disk, lookup.id(), rank..rank + 1).await
    }

    /// Visits each entry of the folder at `lookup`, in order.
    pub async fn list(&mut self, lookup: &Lookup, visit: &mut impl FnMut(DirEntry<'_>)) -> Outcome {
        let (mut blocks, mut outcome) = (lookup.as_folder()?, Ok(()));
        let is_root = blocks == self.state.root;
        for _ in 0..self.disk.blocks / 2 {
            let pair = self.fetch(blocks, &[]).await?;
            let mut entries = EntryReader::all(&pair);
            for id in u32::from(pair.log.has_superblock)..pair.log.entries {
                let PairEntry { name, structure, .. } = entries.get(&mut self.disk, id).await?;
                self.disk.read_to_page(pair.blocks[0], name.data, 0, name.tag.data_len()).await?;
                match core::str::from_utf8(&self.disk.page[..name.tag.data_len() as usize]) {
                    _ if self.state.is_renamed_away(&pair, id) => {}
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
