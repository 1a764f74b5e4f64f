//! The calls on files, and a plain map that says what they must do.

use std::collections::BTreeMap;
use std::rc::Rc;

use dataflash_storage::{Attributes, Error};
use fastrand::Rng;

use super::Stack;
use crate::either::{Either, drive};
use crate::{StoreError, call, payload};

/// The attribute that the calls set.
pub const ATTRIBUTE: u8 = 7;

#[derive(Clone, Default, PartialEq)]
pub struct Node {
    /// `None` for a folder.
    pub content: Option<Rc<Vec<u8>>>,
    pub attribute: Option<Vec<u8>>,
    /// A bit of its blocks has decayed.
    pub damaged: bool,
}

/// Each path, with a `/` before each name. The root is the empty one.
pub type Tree = BTreeMap<String, Node>;

#[derive(Clone, Debug)]
pub enum Step {
    Write { at: usize, len: usize },
    Read { at: usize, len: usize },
    SetSize(usize),
}

#[derive(Clone, Debug)]
pub enum FileCall {
    Replace(String, usize),
    Append(String, usize),
    Edit(String, Vec<Step>),
    Copy(String, String),
    Rename(String, String),
    Remove(String),
    CreateFolder(String),
    SetAttribute(String, usize),
}

/// What a life's calls are like.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub struct Habits {
    /// The names to choose from, and the longest.
    pub names: usize,
    pub name_len: usize,
    /// The longest content that is not meant to be large.
    pub small: usize,
    /// Out of 16 new contents, so many are large, and out of 64 calls, so many remove.
    pub large: u8,
    pub removals: u8,
    pub block_size: usize,
}

fn parent(path: &str) -> &str {
    &path[..path.rfind('/').unwrap_or(0)]
}

fn old_path(rng: &mut Rng, tree: &Tree) -> String {
    tree.keys().nth(rng.usize(..tree.len())).unwrap().clone()
}

pub fn is_inside(path: &str, folder: &str) -> bool {
    path.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
}

impl FileCall {
    pub fn draw_path(rng: &mut Rng, habits: Habits, tree: &Tree) -> String {
        let (near, number) = (old_path(rng, tree), rng.usize(..habits.names));
        let folder = if tree[&near].content.is_none() { &near } else { parent(&near) };
        let mut path = format!("{folder}/{number}{}", "n".repeat(number * 37 % habits.name_len));
        path.truncate(256);
        if rng.u8(..3) == 0 && !near.is_empty() || path.ends_with('/') { near } else { path }
    }

    /// `free` is the bytes in the free blocks.
    pub fn draw(rng: &mut Rng, habits: Habits, tree: &Tree, free: usize) -> Self {
        let old = |rng: &mut Rng| old_path(rng, tree);
        let len = |rng: &mut Rng| match rng.u8(..16) {
            odds if odds >= habits.large => rng.usize(..=habits.small),
            // Up to the last byte of the last block, and a little beyond.
            _ if rng.u8(..4) == 0 => (free + 8).saturating_sub(rng.usize(..16 + free / 400)),
            _ => rng.usize(..4 * habits.block_size),
        };
        let step = |rng: &mut Rng, size: usize| {
            // Often at the end of a block, where the first two hold 0 and 4 bytes of pointers.
            let edge = [habits.block_size, 2 * habits.block_size - 4][rng.usize(..2)];
            let len = 1 + len(rng).min(2 * habits.block_size);
            let at = match rng.u8(..4) {
                0 if edge <= size => edge - len.min(edge) * rng.usize(..2),
                _ => rng.usize(..=size + 20),
            };
            [Step::Write { at, len }, Step::Read { at, len }, Step::Read { at, len }, Step::SetSize(at)]
                [rng.usize(..4)]
            .clone()
        };
        let path = Self::draw_path(rng, habits, tree);
        let node = tree.get(&path).cloned().unwrap_or_default();
        match rng.u8(..64) {
            _ if rng.u8(..64) < habits.removals => Self::Remove(old(rng)),
            0..8 if !node.damaged => Self::Append(path, len(rng)),
            8..14 if !node.damaged => {
                let size = node.content.map_or(0, |content| content.len());
                Self::Edit(path, (0..rng.u8(1..6)).map(|_| step(rng, size)).collect())
            }
            14..26 => {
                let from = old(rng);
                let deepest = tree.keys().filter(|other| is_inside(other, &from)).map(String::len).max();
                let too_deep = deepest.is_some_and(|len| len - from.len() + path.len() > 256);
                Self::Rename(from.clone(), if too_deep { from } else { path })
            }
            26..28 => Self::CreateFolder(path),
            28 if path.len() < 250 => Self::CreateFolder(format!("{path}/0/1")),
            29..32 => {
                Self::SetAttribute(old(rng), if rng.u8(..8) == 0 { rng.usize(..500) } else { rng.usize(..9) })
            }
            32..37 => match old(rng) {
                from if tree[&from].damaged => Self::Replace(path, 0),
                from => Self::Copy(from, path),
            },
            _ => Self::Replace(path, len(rng)),
        }
    }

    /// The most bytes of content that it needs room for.
    pub fn room(&self, tree: &Tree) -> usize {
        let size =
            |path: &String| tree.get(path).and_then(|node| node.content.as_ref()).map_or(0, |old| old.len());
        match self {
            Self::Replace(_, len) | Self::Append(_, len) => *len,
            Self::Copy(from, _) => size(from),
            Self::Edit(path, steps) => {
                let growth = |step: &Step| if let Step::Write { len, .. } = step { len + 20 } else { 20 };
                2 * (size(path) + steps.iter().map(growth).sum::<usize>())
            }
            _ => 0,
        }
    }

    /// The tree after it, if it is a call that can succeed.
    pub fn apply(&self, tree: &Tree, seed: u64) -> Option<Tree> {
        let mut new = tree.clone();
        let is_folder = |path: &str| tree.get(path).is_some_and(|node| node.content.is_none());
        let is_empty = |path: &str| !tree.keys().any(|other| is_inside(other, path));
        match self {
            Self::Replace(path, _) | Self::Append(path, _) | Self::Edit(path, _) => {
                (!is_folder(path) && is_folder(parent(path))).then_some(())?;
                let node = new.entry(path.clone()).or_default();
                let mut content = node.content.as_deref().cloned().unwrap_or_default();
                match self {
                    Self::Replace(_, len) => (content, node.damaged) = (payload(seed, *len), false),
                    Self::Append(_, len) => content.extend(payload(seed, *len)),
                    _ => self.steps().iter().for_each(|step| step.apply(&mut content, seed)),
                }
                node.content = Some(content.into());
            }
            Self::Copy(from, to) => {
                let content = tree[from].content.as_deref().filter(|_| !is_folder(to))?;
                let node = new.entry(to.clone()).or_default();
                (node.content, node.damaged) = (Some(content.clone().into()), false);
            }
            Self::Rename(from, to) if from == to => (!from.is_empty()).then_some(())?,
            Self::Rename(from, to) => {
                let replaceable = !tree.contains_key(to) || is_folder(to) == is_folder(from) && is_empty(to);
                (replaceable && !is_inside(to, from)).then_some(())?;
                for path in tree.keys().filter(|path| *path == from || is_inside(path, from)) {
                    let node = new.remove(path)?;
                    new.insert(format!("{to}{}", &path[from.len()..]), node);
                }
            }
            Self::Remove(path) => drop(new.remove(path).filter(|_| !path.is_empty() && is_empty(path))?),
            Self::CreateFolder(path) => {
                for (end, _) in format!("{path}/").match_indices('/') {
                    new.entry(path[..end].into()).or_default().content.is_none().then_some(())?
                }
            }
            Self::SetAttribute(path, len) => new.get_mut(path)?.attribute = Some(payload(seed, *len)),
        }
        Some(new)
    }

    /// The paths that it puts content at, or takes it from.
    pub fn targets(&self) -> Vec<&str> {
        match self {
            Self::Replace(path, _) | Self::Append(path, _) | Self::Edit(path, _) => vec![path],
            Self::Copy(_, path) | Self::Remove(path) => vec![path],
            Self::Rename(from, to) => vec![from, to],
            Self::CreateFolder(_) | Self::SetAttribute(..) => vec![],
        }
    }

    fn steps(&self) -> &[Step] {
        if let Self::Edit(_, steps) = self { steps } else { &[] }
    }

    /// Whether it reads bytes that no checksum covers.
    pub fn reads_unverified(&self) -> bool {
        self.steps().iter().any(|step| matches!(step, Step::Read { .. }))
    }

    pub fn make(&self, stack: &mut Stack<'_>, tree: &Tree, seed: u64) -> Result<(), StoreError> {
        match self {
            Self::Replace(path, len) => call!(*stack, it => it.files().replace(path, &payload(seed, *len))),
            Self::Append(path, len) => call!(*stack, it => it.files().append(path, &payload(seed, *len))),
            Self::Copy(from, to) => call!(*stack, it => it.files().copy(from, to)),
            Self::Rename(from, to) => call!(*stack, it => it.files().rename(from, to)),
            Self::Remove(path) => call!(*stack, it => it.files().remove(path)),
            Self::CreateFolder(path) => call!(*stack, it => it.files().create_dir_all(path)),
            Self::SetAttribute(path, len) => {
                call!(*stack, it => it.files().set_attribute(path, ATTRIBUTE, &payload(seed, *len)))
            }
            Self::Edit(path, steps) => {
                let old = tree.get(path).and_then(|node| node.content.as_deref());
                let mut content = old.cloned().unwrap_or_default();
                macro_rules! edit {
                    ($file:ident $(, $await:tt)?) => {{
                        for step in steps {
                            match *step {
                                Step::Write { at, len } => {
                                    $file.seek(at as u32)?;
                                    $file.write(&payload(seed, len))$(.$await)??;
                                }
                                Step::SetSize(size) => $file.set_size(size as u32)$(.$await)??,
                                Step::Read { at, len } => {
                                    let mut found = vec![0; len];
                                    $file.seek(at as u32)?;
                                    let count = $file.read(&mut found)$(.$await)??;
                                    let expected = &content[at.min(content.len())..content.len().min(at + len)];
                                    assert!(found[..count] == *expected, "{step:?} gave other bytes");
                                }
                            }
                            step.apply(&mut content, seed);
                        }
                        Ok(())
                    }};
                }
                match stack {
                    Either::Blocking(it) => it.files().edit(path, Attributes::new(), |file| edit!(file)),
                    Either::Async(it, patience) => drive(
                        it.files().edit(path, Attributes::new(), async |file| edit!(file, await)),
                        patience,
                    ),
                }
            }
        }
    }
}

impl Step {
    fn apply(&self, content: &mut Vec<u8>, seed: u64) {
        match *self {
            Self::Write { at, len } => {
                content.resize(content.len().max(at + len), 0);
                content[at..at + len].copy_from_slice(&payload(seed, len));
            }
            Self::SetSize(size) => content.resize(size, 0),
            Self::Read { .. } => {}
        }
    }
}

/// Panics unless the public calls give exactly `tree`, or an error from the chip.
pub fn check_by_calls(stack: &mut Stack<'_>, tree: &Tree) -> Result<(), StoreError> {
    for (path, node) in tree {
        if let Some(content) = &node.content {
            let mut buffer = vec![0; content.len()];
            match call!(*stack, it => it.files().read(path, &mut buffer)) {
                Err(Error::Damaged) if node.damaged => {}
                Err(error @ Error::Flash(_)) => return Err(error),
                found => assert!(found == Ok(content), "{path} reads as {:?}", found.map(<[u8]>::len)),
            }
        } else {
            let mut names = vec![];
            call!(*stack, it => it.files().list(path, |entry| names.push(format!("{path}/{}", entry.name))))?;
            names.sort();
            assert!(names.iter().eq(tree.keys().filter(|other| !other.is_empty() && parent(other) == path)));
        }
    }
    Ok(())
}
