//! What is remembered of the filesystem between calls, and looking up a path in it.

use super::disk::{Disk, Failure, Outcome};
use super::folder::{Blocks, Entry, Pair, Structure, is_same};
use super::path::Path;
use super::pins::Pins;
use super::skip_list::Chain;
use super::space::Map;

/// The start of the list of pairs.
pub const FIRST_PAIR: Blocks = [0, 1];

/// What the superblock allows.
#[derive(Clone, Copy)]
pub struct Limits {
    pub disk_version: u32,
    pub name: u32,
    pub file: u32,
    pub attribute: u32,
}

pub struct State {
    /// The fields below match the chip. Cleared for the length of each change to a folder.
    pub mounted: bool,
    pub root: Blocks,
    pub limits: Limits,
    /// littlefs's global state, which is zero unless a change to two pairs is unfinished.
    pub global: [u32; 3],
    /// The pair and id that an unfinished rename has been shown to have copied elsewhere.
    pub moved: Option<(Blocks, u32)>,
    /// Some pair is known to have a commit that does not count.
    pub has_remains: bool,
    /// Nothing is left to mend before a change.
    pub tidy: bool,
    /// The map has been filled in.
    pub scanned: bool,
    pub next_block: u32,
    /// A block has been taken since `maintain` last looked, and it has found that before.
    pub has_allocated: bool,
    pub allocates_often: bool,
    pub pins: Pins,
    /// These two last until the next boot.
    pub rolled_back: bool,
    pub damaged_folders: u32,
}

impl State {
    pub const NEW: Self = Self {
        mounted: false,
        root: [0; 2],
        limits: Limits { disk_version: 0, name: 0, file: 0, attribute: 0 },
        global: [0; 3],
        moved: None,
        has_remains: false,
        tidy: false,
        scanned: false,
        next_block: 0,
        has_allocated: false,
        allocates_often: false,
        pins: Pins::NEW,
        rolled_back: false,
        damaged_folders: 0,
    };

    fn is_moved(&self, pair: &Pair, id: u32) -> bool {
        self.moved.is_some_and(|(blocks, moved)| moved == id && is_same(blocks, pair.blocks))
    }
}

/// The filesystem, for one call.
pub struct Filesystem<'a> {
    pub disk: Disk<'a>,
    pub state: &'a mut State,
    pub map: Map<'a>,
    /// A page each.
    pub read_cache: &'a mut [u8],
    pub program_cache: &'a mut [u8],
    /// Blocks that this call needs, although no folder may lead to them.
    pub uncommitted: [Option<Chain>; 3],
}

/// Where a path's last name is, or would be.
#[derive(Clone, Copy)]
pub struct Lookup {
    /// Its `log.id` is the name's.
    pub pair: Pair,
    pub entry: Option<Entry>,
}

impl Lookup {
    pub fn existing(&self) -> Outcome<Entry> {
        self.entry.ok_or(Failure::NotFound)
    }
}

impl Filesystem<'_> {
    pub fn reborrow(&mut self) -> Filesystem<'_> {
        Filesystem {
            disk: self.disk.reborrow(),
            state: self.state,
            map: Map(self.map.0),
            read_cache: self.read_cache,
            program_cache: self.program_cache,
            uncommitted: self.uncommitted,
        }
    }

    /// Reads a pair. One that has rolled back since the mount is an error once.
    pub fn fetch(&mut self, blocks: Blocks, name: &[u8]) -> Outcome<Pair> {
        let pair = Pair::fetch(&mut self.disk, blocks, name)?;
        if pair.remains.is_some() && !self.state.has_remains {
            self.state.mounted = false;
            return Err(Failure::Damaged);
        }
        Ok(pair)
    }

    /// Looks up a path and one of its attributes. Its folder must exist.
    pub fn find(&mut self, path: Path<'_>, attribute: u8) -> Outcome<Lookup> {
        let (mut folder, mut names) = (self.state.root, path.names());
        let Some(mut name) = names.next() else { return self.root(attribute) };
        for next in names {
            match self.find_name(folder, name, attribute)?.existing()?.structure {
                Structure::Folder(blocks) => (folder, name) = (blocks, next),
                _ => return Err(Failure::NotADirectory),
            }
        }
        self.find_name(folder, name, attribute)
    }

    /// The root's attributes are the superblock's.
    fn root(&mut self, attribute: u8) -> Outcome<Lookup> {
        let pair = self.fetch(self.state.root, &[])?;
        let superblock = pair.entry(&mut self.disk, 0, attribute)?;
        Ok(Lookup {
            pair,
            entry: Some(Entry { structure: Structure::Folder(self.state.root), ..superblock }),
        })
    }

    fn find_name(&mut self, mut blocks: Blocks, name: &[u8], attribute: u8) -> Outcome<Lookup> {
        // Damage could close the chain of pairs into a circle.
        for _ in 0..self.disk.blocks / 2 {
            let pair = self.fetch(blocks, name)?;
            match pair.log.tail {
                Some(tail) if pair.log.split && pair.log.id == pair.log.entries => blocks = tail,
                _ if pair.log.has_name && !self.state.is_moved(&pair, pair.log.id) => {
                    return Ok(Lookup {
                        pair,
                        entry: Some(pair.entry(&mut self.disk, pair.log.id, attribute)?),
                    });
                }
                _ => return Ok(Lookup { pair, entry: None }),
            }
        }
        Err(Failure::Damaged)
    }

    /// Visits the name and struct of each entry of a folder, in order.
    pub fn list(&mut self, path: Path<'_>, visit: &mut dyn FnMut(&[u8], Structure)) -> Outcome {
        let Structure::Folder(mut blocks) = self.find(path, 0)?.existing()?.structure else {
            return Err(Failure::NotADirectory);
        };
        let mut whole = Ok(());
        for _ in 0..self.disk.blocks / 2 {
            let pair = self.fetch(blocks, &[])?;
            for id in u32::from(pair.log.has_superblock)..pair.log.entries {
                let entry = pair.entry(&mut self.disk, id, 0)?;
                let name =
                    self.read_cache.get_mut(..entry.name.tag.len() as usize).ok_or(Failure::Damaged)?;
                self.disk.read(pair.blocks[0], entry.name.data, name)?;
                if !self.state.is_moved(&pair, id) {
                    visit(name, entry.structure);
                }
            }
            if pair.is_damaged(&mut self.disk)? {
                whole = Err(Failure::Damaged);
            }
            match pair.log.tail {
                Some(tail) if pair.log.split => blocks = tail,
                _ => return whole,
            }
        }
        Err(Failure::Damaged)
    }
}
