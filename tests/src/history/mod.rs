//! Long random lives of a whole `Storage`. After every call, all that it did not name must be as it was.
//!
//! The files are checked in the chip's cells by a reader of our own, which is quick enough for that,
//! and which sees whether a block belongs to two of them. Now and then the public calls read them too.

mod files;
mod handles;
mod rings;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use dataflash_core::Config;
use dataflash_core::geometry::Any;
use dataflash_sim::{Model, Sim};
use dataflash_storage::{Error, Layout, Region, Storage, WhenFull};
use fastrand::Rng;

use self::files::{ATTRIBUTE, FileCall, Habits, Node, Tree};
use self::handles::Held;
use self::rings::Rings;
use crate::littlefs_image;
use crate::storage_model::{Action, random_append, random_commit};
use crate::wear::arm_random_cut;
use crate::{QuickBus, StoreError, act_on_rings, flip, part, quick_flash};

type Stack<'a> = Storage<QuickBus<'a>, Any, 32>;

/// What lives have been through.
#[derive(Clone, Copy, Debug, Default)]
#[allow(missing_docs)]
pub struct Tally {
    pub calls: u64,
    pub refused_as_full: u64,
    pub cuts: u64,
    pub misreads: u64,
    pub decayed_bits: u64,
    pub handle_commits: u64,
    pub maintenance_steps: u64,
    /// The most pairs that a folder had.
    pub most_pairs: usize,
    /// The slowest call on a mounted filesystem that wrote under a page.
    pub slowest: Duration,
}

struct Life<'a> {
    sim: &'a Sim<'static>,
    storage: Box<Stack<'a>>,
    config: Config,
    layout: Layout,
    overwrites: bool,
    /// Out of four calls, so many are followed by `maintain`.
    idle_odds: u8,
    habits: Habits,
    /// The logical blocks of the files, the store and the log.
    regions: [Range<u32>; 3],
    rng: Rng,
    tree: Tree,
    /// The path that each block of the files belongs to.
    owners: BTreeMap<u32, String>,
    handles: Vec<Held>,
    rings: Rings,
    /// The cells of the store and the log at their last check.
    ring_cells: [Vec<u8>; 2],
    tally: &'a mut Tally,
}

/// Draws a chip, a layout and habits from `seed`, and makes so many calls.
pub fn live(seed: u64, calls: u64, tally: &mut Tally) {
    let mut rng = Rng::with_seed(seed);
    let model = Model::ALL[rng.usize(..Model::ALL.len())];
    let sim = Sim::new(dataflash_sim::Config::new(model).binary_pages(rng.u8(..4) == 0).seed(seed));
    let sector_blocks = part(model).sector_pages() / 8;
    let sectors =
        [32, 32, 64, 64, 128][rng.usize(..5)].max(sector_blocks).min(sim.pages() / 8) / sector_blocks;
    let config = Config::new().sectors(0..sectors as u8);
    let total = (crate::mounted(&sim, config).capacity() / (8 * sim.page_size())) as u32;
    let (kv, overwrites) = (rng.u32(2..6), rng.bool());
    let files = rng.u32(2..=total - kv - 3).max(rng.u32(2..=total - kv - 3));
    let when_full = if overwrites { WhenFull::Overwrite } else { WhenFull::Refuse };
    let log = (total - kv - files).min(6);
    let layout = Layout::new().kv_blocks(kv as u16).log_blocks(log as u16, when_full);
    let habits = Habits {
        names: [4, 20, 200][rng.usize(..3)],
        name_len: [1, 1, 12, 250][rng.usize(..4)],
        small: [4, 100, 100, sim.page_size() + 8][rng.usize(..4)],
        large: [0, 1, 2, 6][rng.usize(..4)],
        removals: [4, 12, 20][rng.usize(..3)],
        block_size: 8 * sim.page_size(),
    };
    let mut life = Life {
        sim: &sim,
        storage: Box::new(Storage::new(quick_flash(&sim, config), layout)),
        regions: [Region::Files, Region::Kv, Region::Log].map(|region| layout.blocks(region, total).unwrap()),
        tree: Tree::from([(String::new(), Node::default())]),
        owners: BTreeMap::new(),
        idle_odds: [0, 0, 1, 4][seed as usize % 4],
        handles: vec![],
        rings: Rings::default(),
        ring_cells: Default::default(),
        config,
        layout,
        overwrites,
        habits,
        rng,
        tally,
    };
    life.storage.mount().unwrap();
    for number in 0..calls {
        let _note = Note(seed, number, model);
        life.step();
    }
    life.reboot();
    files::check_by_calls(&mut life.storage, &life.tree);
    sim.assert_clean();
}

/// Says where a life failed.
struct Note(u64, u64, Model);

impl Drop for Note {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("in life {}, call {}, on an {}", self.0, self.1, self.2.name());
        }
    }
}

impl Life<'_> {
    fn step(&mut self) {
        match self.rng.u16(..400) {
            0..8 => self.reboot(),
            8..10 => self.decay(),
            10 => files::check_by_calls(&mut self.storage, &self.tree),
            _ => {}
        }
        self.tally.calls += 1;
        match self.rng.u8(..12) {
            0..6 => self.call_files(),
            6..8 => self.call_handles(),
            _ => self.call_rings(),
        }
        if self.rng.u8(..4) < self.idle_odds {
            self.maintain();
        }
    }

    /// Boots, perhaps with a fault in the first mount.
    fn reboot(&mut self) {
        self.handles.clear();
        for faulty in [self.rng.u8(..4) == 0, false] {
            self.sim.power_on();
            *self.storage = Storage::new(quick_flash(self.sim, self.config), self.layout);
            if !faulty {
                break;
            }
            self.arm(true, 2_000);
            // What is misread now must not be believed by the calls that follow.
            if self.storage.mount().is_ok() && self.sim.is_powered() {
                return self.disarm();
            }
            self.disarm();
        }
        self.storage.mount().unwrap();
        self.ring_cells = Default::default();
    }

    fn arm(&mut self, may_misread: bool, frames: u64) {
        if may_misread && self.rng.bool() {
            self.sim.misread_bit(self.rng.u64(..frames), self.rng.u32(..));
        } else {
            let within = [2, 6, 30][self.rng.usize(..3)];
            arm_random_cut(self.sim, &mut self.rng, within);
        }
    }

    fn disarm(&mut self) {
        self.tally.cuts += u64::from(!self.sim.is_powered());
        self.sim.cancel_cut();
        self.sim.cancel_faults();
    }

    /// Makes a call, one time in eight with a fault, and says whether it must have happened.
    fn attempt(
        &mut self,
        may_misread: bool,
        call: impl FnOnce(&mut Stack<'_>) -> Result<(), StoreError>,
    ) -> Result<Option<bool>, StoreError> {
        let (faults, frames) = (self.sim.stats().passing_faults, [30, 300, 3_000][self.rng.usize(..3)]);
        if self.rng.u8(..8) == 0 {
            self.arm(may_misread, frames);
        }
        let result = call(&mut self.storage);
        self.disarm();
        let (cut, misread) = (!self.sim.is_powered(), self.sim.stats().passing_faults > faults);
        self.tally.misreads += u64::from(misread);
        if cut {
            self.reboot();
        }
        self.tally.refused_as_full += u64::from(result == Err(Error::Full));
        match result {
            Ok(()) => Ok(Some(true)),
            Err(Error::Flash(_)) if cut || misread => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The fewest blocks that can be free.
    fn free_blocks(&self) -> usize {
        self.regions[0].len().saturating_sub(self.owners.len().max(2) + self.held_blocks())
    }

    fn has_damage(&self) -> bool {
        self.tree.values().any(|node| node.damaged)
    }

    fn call_files(&mut self) {
        let (size, free) = (self.habits.block_size, self.free_blocks());
        let (seed, tree) = (self.rng.u64(..), self.tree.clone());
        let call = FileCall::draw(&mut self.rng, self.habits, &tree, free * size);
        let new = call.apply(&tree, seed);
        let start = self.sim.now();
        let outcome = self.attempt(!call.reads_unverified(), |storage| call.make(storage, &tree, seed));
        if call.room(&tree) < size / 8 && outcome != Ok(None) && self.sim.is_powered() {
            self.tally.slowest = self.tally.slowest.max(self.sim.now() - start);
        }

        // A file's blocks have pointers and a last one that is copied, and a damaged list can mark others.
        let needs = call.room(&tree) * 101 / 100 / size + 10;
        let may_be_full = free < needs || self.has_damage();
        let happened = match (outcome, &new) {
            (Ok(happened), Some(_)) => happened,
            (Err(Error::Full), Some(_)) if may_be_full && !matches!(call, FileCall::Remove(_)) => Some(false),
            (Ok(None) | Err(_), None) => Some(false),
            (outcome, _) => panic!("{outcome:?} from {call:?}, with {free} blocks free"),
        };
        self.expect_files(&format!("{call:?}"), new, happened);
        self.check_rings(None, Some(true));
    }

    /// Checks that the files are as they were, or are `new`, as far as is known of the `call`.
    fn expect_files(&mut self, call: &str, new: Option<Tree>, happened: Option<bool>) {
        let found = self.read_cells();
        let may_be = [(new, Some(false)), (Some(self.tree.clone()), Some(true))]
            .into_iter()
            .filter(|(_, unless)| happened != *unless);
        let Some(tree) = may_be.filter_map(|(tree, _)| tree).find(|tree| matches(tree, &found)) else {
            let paths: Vec<_> =
                found.iter().map(|(path, node)| (path, node.content.as_ref().map(Vec::len))).collect();
            panic!("after {call}, which happened: {happened:?}, the files are {paths:?}");
        };
        self.tree = tree;
        self.note_owners(&found);
    }

    /// It must come to an end, and may cost nothing but the oldest records of a log that overwrites.
    fn maintain(&mut self) {
        let (operations, mut steps) = (self.sim.stats().operations, 0);
        let outcome = self.attempt(true, |storage| {
            while storage.maintain()? {
                steps += 1;
                assert!(steps < 200, "maintain finds no end");
            }
            Ok(())
        });
        outcome.unwrap();
        self.tally.maintenance_steps += steps;
        if self.sim.stats().operations > operations {
            self.check_rings(Some(&Action::Append(vec![])), None);
            self.check_files();
        }
    }

    fn call_rings(&mut self) {
        let action = match self.rng.u8(..100) {
            0 => Action::Clear,
            1..55 => random_commit(&mut self.rng),
            55..62 => Action::Discard(self.rng.u64(self.rings.oldest()..=self.rings.next)),
            _ => random_append(&mut self.rng),
        };
        let happened = match (self.attempt(true, |storage| act_on_rings!(storage, &action)), &action) {
            (Ok(happened), _) => happened,
            (Err(Error::Full), Action::Commit(changes)) if changes.len() > 1 || changes[0].1.is_some() => {
                Some(false)
            }
            (Err(Error::Full), Action::Append(_)) if !self.overwrites => None,
            (Err(error), _) => panic!("{error} from {action:?}"),
        };
        self.check_rings(Some(&action), happened);
        self.check_files();
    }

    fn check_files(&mut self) {
        let found = self.read_cells();
        assert!(matches(&self.tree, &found), "the files have changed");
        self.note_owners(&found);
    }

    /// A ring that the call did not name, and whose cells are as they were, is not read again.
    fn check_rings(&mut self, action: Option<&Action>, happened: Option<bool>) {
        let on_keys = matches!(action, Some(Action::Commit(_) | Action::Clear));
        for (ring, action) in
            [action.filter(|_| on_keys), action.filter(|_| !on_keys)].into_iter().enumerate()
        {
            let places = self.places();
            let cells = self.regions[ring + 1]
                .clone()
                .map(|block| self.block(&places, block))
                .collect::<Vec<_>>()
                .concat();
            if action.is_some() || cells != self.ring_cells[ring] {
                let happened = if action.is_some() { happened } else { Some(true) };
                match ring {
                    0 => self.rings.check_keys(&mut self.storage, action, happened),
                    _ => self.rings.check_log(&mut self.storage, action, happened, self.overwrites),
                }
            }
            self.ring_cells[ring] = cells;
        }
    }

    /// The physical block of each logical one.
    fn places(&mut self) -> Vec<u32> {
        self.storage.flash().blocks().unwrap().map(|health| health.block.0).collect()
    }

    fn block(&self, places: &[u32], block: u32) -> Vec<u8> {
        let mut bytes = vec![0; self.habits.block_size];
        self.sim.peek(places[block as usize] as usize * bytes.len(), &mut bytes);
        bytes
    }

    fn read_cells(&mut self) -> BTreeMap<String, littlefs_image::Node> {
        let places = self.places();
        let mut found = littlefs_image::read(&|block| {
            self.regions[0].contains(&block).then(|| self.block(&places, block))
        });
        found.remove("/.dataflash-tmp");
        found
    }

    fn note_owners(&mut self, found: &BTreeMap<String, littlefs_image::Node>) {
        self.owners.clear();
        for (path, node) in found.iter().filter(|(path, _)| !self.tree[*path].damaged) {
            for &block in &node.blocks {
                let other = self.owners.insert(block, path.clone());
                assert!(other.is_none(), "block {block} belongs to {path} and to {other:?}");
            }
            if node.content.is_none() {
                self.tally.most_pairs = self.tally.most_pairs.max(node.blocks.len() / 2);
            }
        }
    }

    /// Inverts a bit that is in use. In a folder it must cost nothing, and elsewhere only what it hit.
    fn decay(&mut self) {
        self.handles.clear();
        self.check_files();
        let region = self.rng.usize(..5).saturating_sub(2);
        let blocks: BTreeSet<_> = if region == 0 {
            self.owners.keys().copied().collect()
        } else {
            self.regions[region].clone().collect()
        };
        let (places, block) = (self.places(), self.rng.choice(blocks).unwrap());
        let bytes = self.block(&places, block);
        let used = (0..bytes.len()).filter(|&at| bytes[at] != 0xFF).collect::<Vec<_>>();
        // Two decayed bits in one record are beyond the promise.
        if region == 1 && self.storage.kv().damaged_spans() != Ok(0) {
            return;
        }
        let at =
            self.rng.choice(used).filter(|_| self.rng.u8(..8) > 0).unwrap_or(self.rng.usize(..bytes.len()));
        flip(self.sim, places[block as usize] as usize * bytes.len() + at, 1 << self.rng.u8(..8));
        self.tally.decayed_bits += 1;
        // The simulator reports a program over a decayed bit, which only a mount rules out.
        if region > 0 || self.rng.bool() || bytes[at] == 0xFF {
            self.reboot();
        }
        match region {
            0 => {
                let node = self.tree.get_mut(&self.owners[&block]).unwrap();
                node.damaged = node.content.is_some();
                files::check_by_calls(&mut self.storage, &self.tree);
            }
            1 => self.rings.check_decayed_keys(&mut self.storage),
            _ => self.rings.check_decayed_log(&mut self.storage),
        }
    }
}

fn matches(tree: &Tree, found: &BTreeMap<String, littlefs_image::Node>) -> bool {
    tree.keys().eq(found.keys())
        && tree.iter().zip(found.values()).all(|((path, node), found)| {
            // The reader does not look at the root's attributes.
            (path.is_empty() || node.attribute.as_ref() == found.attributes.get(&ATTRIBUTE))
                && (node.damaged || node.content.as_deref() == found.content.as_ref())
        })
}
