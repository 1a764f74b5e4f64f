//! Looking at the chip's cells behind the storage's back, and making them decay.
//!
//! The files are checked in the cells by a reader of our own. That is quick enough to follow every call,
//! and it sees whether a block belongs to two files.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use dataflash_core::BlockHealth;
use dataflash_storage::Region;

use super::Life;
use super::files::{self, ATTRIBUTE, Node, Tree};
use super::rings::RingCall;
use crate::{call, flip, littlefs_image};

type Found = BTreeMap<String, littlefs_image::Node>;

impl Life<'_> {
    pub(super) fn has_files(&self) -> bool {
        self.setup.regions.contains(&Region::Files)
    }

    /// Takes the files that the chip holds as the right ones.
    pub(super) fn adopt_files(&mut self) {
        if self.has_files() {
            let found = self.read_cells();
            let node = |found: &littlefs_image::Node| Node {
                content: found.content.clone().map(Into::into),
                attribute: found.attributes.get(&ATTRIBUTE).cloned(),
                damaged: false,
            };
            self.tree = found.iter().map(|(path, found)| (path.clone(), node(found))).collect();
            self.note_owners(&found);
        }
    }

    /// Checks that the files are as they were, or are `new`, as far as is known of the `call`.
    pub(super) fn expect_files(&mut self, call: &str, new: Option<Tree>, happened: Option<bool>) {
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

    pub(super) fn check_files(&mut self) {
        if self.has_files() {
            let found = self.read_cells();
            assert!(matches(&self.tree, &found), "the files have changed");
            self.note_owners(&found);
        }
    }

    /// Checks both rings after a call on one of them, and whether it happened. A ring that the call did not
    /// name, and whose cells are as they were, is not read again.
    pub(super) fn check_rings(&mut self, call: Option<(&RingCall, Option<bool>)>) {
        let places = self.blocks();
        for (ring, region) in [Region::Kv, Region::Log].into_iter().enumerate() {
            let call = call.filter(|(call, _)| call.region() == region);
            let cells: Vec<_> =
                self.regions[ring + 1].clone().map(|block| self.block(&places, block)).collect();
            let cells = cells.concat();
            if call.is_some() || cells != self.ring_cells[ring] {
                match region {
                    Region::Kv => self.rings.check_keys(&mut self.stack, call),
                    _ => self.rings.check_log(&mut self.stack, call),
                }
            }
            self.ring_cells[ring] = cells;
        }
    }

    fn block(&self, places: &[BlockHealth], block: u32) -> Vec<u8> {
        let mut bytes = vec![0; self.setup.habits.block_size];
        self.sim.peek(places[block as usize].block.0 as usize * bytes.len(), &mut bytes);
        bytes
    }

    pub(super) fn read_cells(&mut self) -> Found {
        let (places, blocks, size) = (self.blocks(), self.regions[0].clone(), self.setup.habits.block_size);
        let mut found = if self.may_be_torn {
            // Only the driver knows how it reads a torn page, once the files are mounted.
            assert_eq!(call!(self.stack, it => it.files().damaged_folders()), Ok(0));
            let stack = RefCell::new(&mut self.stack);
            littlefs_image::read(&|block| {
                let mut bytes = vec![0; size];
                blocks
                    .contains(&block)
                    .then(|| call!(**stack.borrow_mut(), it => it.flash().read(block * size as u32, &mut bytes)))?
                    .unwrap();
                Some(bytes)
            })
        } else {
            littlefs_image::read(&|block| blocks.contains(&block).then(|| self.block(&places, block)))
        };
        found.remove("/.dataflash-tmp");
        found
    }

    fn note_owners(&mut self, found: &Found) {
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
    pub(super) fn decay(&mut self) {
        let region = self.rng.usize(..5).saturating_sub(2);
        // Two decayed bits in one record are beyond the promise, and so is one beside a torn commit.
        if self.may_be_torn
            || region == 0 && !self.has_files()
            || region == 1 && self.rings.has_damaged_keys(&mut self.stack)
        {
            return;
        }
        self.handles.clear();
        self.check_files();
        let blocks: BTreeSet<_> = if region == 0 {
            self.owners.keys().copied().collect()
        } else {
            self.regions[region].clone().collect()
        };
        let (places, block) = (self.blocks(), self.rng.choice(blocks).unwrap());
        let bytes = self.block(&places, block);
        let used = (0..bytes.len()).filter(|&at| bytes[at] != 0xFF).collect::<Vec<_>>();
        let at =
            self.rng.choice(used).filter(|_| self.rng.u8(..8) > 0).unwrap_or(self.rng.usize(..bytes.len()));
        flip(self.sim, places[block as usize].block.0 as usize * bytes.len() + at, 1 << self.rng.u8(..8));
        self.tally.decayed_bits += 1;
        // What the bit costs is lost, and not removed.
        self.samples.clear();
        // The simulator reports a program over a decayed bit, which only a mount rules out.
        if region > 0 || self.rng.bool() || bytes[at] == 0xFF {
            self.sim.power_on();
            self.stack = super::boot(self.sim, &self.setup, &self.faults);
            self.ring_cells = Default::default();
        }
        match region {
            0 => {
                let node = self.tree.get_mut(&self.owners[&block]).unwrap();
                node.damaged = node.content.is_some();
                let tree = self.tree.clone();
                files::check_by_calls(&mut self.stack, &tree).unwrap();
            }
            1 => self.rings.check_decayed_keys(&mut self.stack),
            _ => self.rings.check_decayed_log(&mut self.stack),
        }
    }
}

fn matches(tree: &Tree, found: &Found) -> bool {
    tree.keys().eq(found.keys())
        && tree.iter().zip(found.values()).all(|((path, node), found)| {
            // The reader does not look at the root's attributes.
            (path.is_empty() || node.attribute.as_ref() == found.attributes.get(&ATTRIBUTE))
                && (node.damaged || node.content.as_deref() == found.content.as_ref())
        })
}
