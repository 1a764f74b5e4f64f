//! Handles that stay open while all other calls go on.

use std::rc::Rc;

use dataflash_core::geometry::Any;
use dataflash_storage::{Error, Handle, Open};

use super::Life;
use super::files::{FileCall, Node};
use crate::{call, payload, plain_call};

type Bytes = Rc<Vec<u8>>;

/// An open handle, and what it must hold.
pub struct Held {
    handle: Handle<Any>,
    boot: u64,
    open: Open,
    path: String,
    content: Vec<u8>,
    /// The file that a commit may replace, unless any will do.
    expected: Option<Option<Bytes>>,
    /// Another call has tried to change its path. Even if the content is the same
    /// afterwards, the handle may take its file for changed.
    is_disturbed: bool,
}

impl Life<'_> {
    /// The most blocks that handles can be keeping.
    pub(super) fn held_blocks(&self) -> usize {
        self.handles
            .iter()
            .map(|held| 2 * (held.content.len() * 101 / 100 / self.setup.habits.block_size + 1))
            .sum()
    }

    /// Comes before a call that may put a file at `path`, or take it away.
    pub(super) fn disturb_handles(&mut self, path: &str) {
        self.handles.iter_mut().for_each(|held| held.is_disturbed |= held.path == path);
    }

    pub(super) fn call_handles(&mut self) {
        if self.handles.len() < self.rng.usize(1..5) {
            return self.open_handle();
        }
        let mut held = self.handles.swap_remove(self.rng.usize(..self.handles.len()));
        let (free, size) = (self.free_blocks(), self.setup.habits.block_size);
        let len = self
            .rng
            .usize(..[self.setup.habits.small + 1, 600, 2 * size][usize::from(self.setup.habits.large % 3)]);
        let may_be_full = free < 2 * (held.content.len() + len) / size + 12 || self.has_damage();
        let stays = match self.rng.u8(..16) {
            0 => false,
            1..4 => self.read_handle(&mut held),
            _ if held.open == Open::Read => self.read_handle(&mut held),
            4..8 => self.commit_handle(&mut held, may_be_full),
            _ => self.write_handle(&mut held, len, may_be_full),
        };
        // A boot has closed it.
        if stays && self.boots == held.boot {
            self.handles.push(held);
        }
        self.check_files();
        self.check_rings(None);
    }

    fn open_handle(&mut self) {
        let open = [Open::Read, Open::Replace, Open::Append][self.rng.usize(..3)];
        let path = FileCall::draw_path(&mut self.rng, self.setup.habits, &self.tree);
        let node = self.tree.get(&path).cloned();
        if node.as_ref().is_some_and(|node| node.damaged) {
            return;
        }
        let old = node.as_ref().and_then(|node| node.content.clone());
        match call!(self.stack, it => it.files().handle(&path, open)) {
            Ok(handle) => {
                let kept = old.as_deref().filter(|_| open != Open::Replace);
                let (content, expected) =
                    (kept.cloned().unwrap_or_default(), (open == Open::Append).then_some(old));
                self.handles.push(Held {
                    handle,
                    boot: self.boots,
                    open,
                    path,
                    content,
                    expected,
                    is_disturbed: false,
                });
            }
            Err(Error::NotFound) => assert!(node.is_none() && open == Open::Read),
            Err(Error::IsADirectory) => assert!(node.is_some() && old.is_none()),
            Err(Error::Full) => assert!(self.free_blocks() < 10 || self.has_damage()),
            Err(error) => panic!("{error} from opening {path}"),
        }
    }

    /// These return whether the handle is still of use.
    fn read_handle(&mut self, held: &mut Held) -> bool {
        let mut found = vec![0; held.content.len() + 1];
        plain_call!(self.stack, it => it.files().resume(&mut held.handle).seek(0)).unwrap();
        match call!(self.stack, it => it.files().resume(&mut held.handle).read(&mut found)) {
            Err(Error::Full) if held.open == Open::Replace => return false,
            len => {
                assert!(found[..len.unwrap()] == held.content, "the handle of {} gave other bytes", held.path)
            }
        }
        true
    }

    fn write_handle(&mut self, held: &mut Held, len: usize, may_be_full: bool) -> bool {
        let bytes = payload(self.rng.u64(..), len);
        let anywhere = held.open == Open::Replace && self.rng.u8(..8) == 0;
        let at = if anywhere { self.rng.usize(..=held.content.len()) } else { held.content.len() };
        plain_call!(self.stack, it => it.files().resume(&mut held.handle).seek(at as u32)).unwrap();
        let (frames, mut has_started) = (self.sim.stats().frames, false);
        let outcome = self.attempt(&[], |life| {
            let result = call!(life.stack, it => it.files().resume(&mut held.handle).write(&bytes));
            has_started = life.sim.stats().frames > frames;
            result
        });
        match outcome {
            Ok(true) => {
                held.content.resize(held.content.len().max(at + len), 0);
                held.content[at..at + len].copy_from_slice(&bytes);
                return true;
            }
            Err(Error::Full) if may_be_full && held.open == Open::Append => return true,
            Err(Error::Full) if may_be_full => {}
            // A future that was never polled has done nothing.
            Ok(false) if !has_started => return false,
            Ok(false) => {}
            Err(error) => panic!("{error} from a write to {}", held.path),
        }
        assert_eq!(call!(self.stack, it => it.files().resume(&mut held.handle).commit()), Err(Error::Closed));
        false
    }

    fn commit_handle(&mut self, held: &mut Held, may_be_full: bool) -> bool {
        let (path, old) = (held.path.clone(), self.tree.get(&held.path).cloned());
        let (now, content) = (old.clone().and_then(|node| node.content), Rc::new(held.content.clone()));
        let mut new = FileCall::Replace(path.clone(), 0).apply(&self.tree, 0);
        if let Some(tree) = &mut new {
            tree.insert(
                path,
                Node { content: Some(content.clone()), damaged: false, ..old.unwrap_or_default() },
            );
        }
        // A file that was written again with the same bytes may count as changed, or not.
        let (must_conflict, may_conflict) = match (&held.expected, &now) {
            (None, _) => (false, false),
            (Some(Some(expected)), Some(now)) => {
                (expected != now, !Rc::ptr_eq(expected, now) || held.is_disturbed)
            }
            (Some(expected), now) => (expected != now, expected != now),
        };
        self.disturb_handles(&held.path);
        let outcome =
            self.attempt(&[], |life| call!(life.stack, it => it.files().resume(&mut held.handle).commit()));
        let happened = match outcome {
            Ok(false) => must_conflict.then_some(false),
            Ok(true) if !must_conflict && new.is_some() => Some(true),
            Err(Error::Conflict) if may_conflict => Some(false),
            Err(Error::Full) if may_be_full => Some(false),
            Err(Error::NotFound | Error::NotADirectory | Error::IsADirectory) if new.is_none() => Some(false),
            other => panic!("{other:?} from a commit of {}", held.path),
        };
        self.expect_files(&format!("a commit of {}", held.path), new, happened);
        // A commit that was interrupted can be repeated at once.
        if outcome == Ok(false) && !may_conflict && self.boots == held.boot {
            let found = self.tree.get(&held.path).and_then(|node| node.content.clone());
            held.expected = held.expected.take().map(|_| found);
            return self.commit_handle(held, may_be_full);
        }
        (held.expected, held.is_disturbed) = (Some(Some(content)), false);
        self.tally.handle_commits += u64::from(happened == Some(true));
        happened == Some(true)
    }
}
