//! littlefs's C code as the oracle: `Files`, littlefs2 and littlefs-python take turns on one volume, with power
//! cuts between, and all must read the same tree after each turn.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use dataflash_core::DataFlash;
use dataflash_core::geometry::At45db041;
use dataflash_sim::{Model, Sim};
use dataflash_storage::littlefs2::fs::Filesystem;
use dataflash_storage::littlefs2::object_safe::DynFilesystem;
use dataflash_storage::littlefs2::path::PathBuf;
use dataflash_storage::{Error, Layout, Storage};
use dataflash_tests::faults::arm_random_cut;
use dataflash_tests::{QuickBus, chip, noise, quick_bus};
use fastrand::Rng;

const CONFIG: dataflash_core::Config = dataflash_core::Config::new().sectors(0..4);
const BLOCKS: usize = Layout::new().file_blocks::<At45db041>(CONFIG);
const PAGE: usize = 264;
const BLOCK: usize = 8 * PAGE;

/// Each path, and its content unless it is a folder.
type Tree = BTreeMap<String, Option<Vec<u8>>>;
type Store<'a> = Storage<QuickBus<'a>, At45db041>;

enum Order {
    Write(String, Vec<u8>),
    Rename(String, String),
    CreateFolder(String),
    Remove(String),
}

impl Order {
    /// An order that can be carried out. Long names make the folders split.
    fn draw(tree: &Tree, rng: &mut Rng) -> Self {
        loop {
            let folders: Vec<_> =
                tree.iter().filter(|(_, node)| node.is_none()).map(|(path, _)| &path[..]).collect();
            let folder =
                rng.choice(&folders).filter(|folder| rng.u8(..3) > 0 && folder.len() < 100).unwrap_or(&"");
            let number = rng.usize(..40);
            let new = format!("{folder}/{number}{}", "n".repeat(number * 7 % 50));
            let old = rng.choice(tree.keys()).cloned().unwrap_or_default();
            let is_leaf = |path: &str| !tree.keys().any(|other| other.starts_with(&format!("{path}/")));
            let is_file = |path: &str| matches!(tree.get(path), Some(Some(_)));
            let len = if rng.u8(..8) == 0 { rng.usize(..3 * BLOCK) } else { rng.usize(..PAGE) };
            return match rng.u8(..12) {
                0 if !tree.contains_key(&new) && folders.len() < 5 => Self::CreateFolder(new),
                1..3 if !old.is_empty() && is_leaf(&old) => Self::Remove(old),
                3..6 if is_file(&old) && (is_file(&new) || !tree.contains_key(&new)) => {
                    Self::Rename(old, new)
                }
                6 if !old.is_empty()
                    && is_leaf(&old)
                    && !tree.contains_key(&new)
                    && !new.starts_with(&old) =>
                {
                    Self::Rename(old, new)
                }
                7.. if is_file(&new) || !tree.contains_key(&new) && tree.len() < 60 => {
                    Self::Write(new, noise(rng.u64(..), len))
                }
                _ => continue,
            };
        }
    }

    /// The trees that it can leave, of which the last is that of success. The C code commits a new file empty first.
    fn outcomes(&self, tree: &Tree) -> [Tree; 3] {
        let (mut halfway, mut new) = (tree.clone(), tree.clone());
        match self {
            Self::Write(path, content) => {
                halfway.entry(path.clone()).or_insert(Some(vec![]));
                new.insert(path.clone(), Some(content.clone()));
            }
            Self::Rename(from, to) => {
                let node = new.remove(from).unwrap();
                new.insert(to.clone(), node);
            }
            Self::CreateFolder(path) => drop(new.insert(path.clone(), None)),
            Self::Remove(path) => drop(new.remove(path)),
        }
        [tree.clone(), halfway, new]
    }

    fn give_to_files(&self, storage: &mut Store<'_>) -> bool {
        let mut files = storage.files();
        let result = match self {
            Self::Write(path, content) => files.replace(path, content),
            Self::Rename(from, to) => files.rename(from, to),
            Self::CreateFolder(path) => files.create_dir_all(path),
            Self::Remove(path) => files.remove(path),
        };
        assert!(matches!(result, Ok(()) | Err(Error::Flash(_))), "{result:?}");
        result.is_ok()
    }

    fn give_to_littlefs2(&self, fs: &dyn DynFilesystem) -> bool {
        match self {
            Self::Write(path, content) => fs.write(&named(path), content),
            Self::Rename(from, to) => fs.rename(&named(from), &named(to)),
            Self::CreateFolder(path) => fs.create_dir(&named(path)),
            Self::Remove(path) => fs.remove(&named(path)),
        }
        .is_ok()
    }

    fn for_python(&self) -> String {
        match self {
            Self::Write(path, content) => format!(";write {path} {}", hex::encode(content)),
            Self::Rename(from, to) => format!(";rename {from} {to}"),
            Self::CreateFolder(path) => format!(";mkdir {path} -"),
            Self::Remove(path) => format!(";remove {path} -"),
        }
    }
}

fn named(path: &str) -> PathBuf {
    path.try_into().unwrap()
}

fn boot<'a>(sim: &'a Sim<'_>) -> Box<Store<'a>> {
    sim.cancel_cut();
    sim.power_on();
    Box::new(Storage::new(DataFlash::with_config(quick_bus(sim), At45db041, CONFIG), Layout::new()))
}

/// `list` gives the names in a folder, with the length of each file.
fn read_tree(
    mut list: impl FnMut(&str) -> Vec<(String, Option<usize>)>,
    mut read: impl FnMut(&str, &mut [u8]),
) -> Tree {
    let (mut tree, mut folders) = (Tree::new(), vec![String::new()]);
    while let Some(folder) = folders.pop() {
        for (name, len) in list(&format!("{folder}/")) {
            let (path, mut content) = (format!("{folder}/{name}"), len.map(|len| vec![0; len]));
            match &mut content {
                Some(content) => read(&path, content),
                None => folders.push(path.clone()),
            }
            assert!(tree.insert(path, content).is_none());
        }
    }
    tree
}

fn read_with_files(storage: &mut Store<'_>) -> Tree {
    let storage = std::cell::RefCell::new(storage);
    let list = |path: &str| {
        let mut names = vec![];
        let visit = |entry: dataflash_storage::DirEntry<'_>| {
            names.push((entry.name.into(), (!entry.is_dir).then_some(entry.len as usize)))
        };
        storage.borrow_mut().files().list(path, visit).map(|()| names).unwrap()
    };
    read_tree(list, |path, content| _ = storage.borrow_mut().files().read(path, content).unwrap())
}

fn read_with_littlefs2(fs: &dyn DynFilesystem) -> Tree {
    let list = |path: &str| {
        let entries =
            fs.read_dir_and_then(&named(path), &mut |entries| entries.skip(2).collect::<Result<Vec<_>, _>>());
        let len = |found: dataflash_storage::littlefs2::fs::Metadata| found.is_file().then_some(found.len());
        entries
            .unwrap()
            .iter()
            .map(|entry| (entry.file_name().as_str().into(), len(entry.metadata())))
            .collect()
    };
    read_tree(list, |path, content| {
        fs.open_file_and_then_unit(&named(path), &mut |file| file.read_exact(content)).unwrap()
    })
}

struct Python(Child, BufReader<ChildStdout>);

impl Python {
    fn start(version: u32) -> Self {
        let root = env!("CARGO_MANIFEST_DIR");
        let mut child = Command::new(format!("{root}/../target/venv/bin/python"))
            .args([format!("{root}/suite/files/oracle.py"), PAGE.to_string(), version.to_string()])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("littlefs-python is missing; run `make test`");
        let output = BufReader::new(child.stdout.take().unwrap());
        Self(child, output)
    }

    /// Returns the tree that it found, and how many of the `orders` it carried out.
    fn turn(&mut self, storage: &mut Store<'_>, orders: &str) -> (Tree, usize) {
        let (mut image, mut tree) = (vec![0; BLOCKS * BLOCK], Tree::new());
        // After the mount, a torn page reads the same each time.
        storage.mount().unwrap();
        storage.flash().read(0, &mut image).unwrap();
        writeln!(self.0.stdin.as_ref().unwrap(), "{}{orders}", hex::encode(&image)).unwrap();
        for line in (&mut self.1).lines().map(Result::unwrap) {
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["done", done, new] => {
                    let new = hex::decode(new).unwrap();
                    for (block, (_, new)) in image
                        .chunks(BLOCK)
                        .zip(new.chunks(BLOCK))
                        .enumerate()
                        .filter(|(_, (old, new))| old != new)
                    {
                        storage.flash().replace((block * BLOCK) as u32, new).unwrap();
                    }
                    return (tree, done.parse().unwrap());
                }
                [path, content] => tree.insert(path.into(), hex::decode(content).ok()),
                _ => panic!("{line}"),
            };
        }
        panic!("littlefs-python has failed");
    }
}

impl Drop for Python {
    fn drop(&mut self) {
        drop(self.0.stdin.take());
        self.0.wait().unwrap();
    }
}

/// littlefs2 refuses version 2.1, which littlefs-python moves a volume to at its first write.
fn take_turns(seed: u64, version: u32, turns: u32) {
    let (sim, mut rng, mut python) = (chip(Model::At45db041e), Rng::with_seed(seed), Python::start(version));
    let (mut tree, mut cuts, has_littlefs2) = (Tree::new(), 0, version == 0x2_0000);
    boot(&sim).mount().unwrap();
    for turn in 0..turns {
        let mut steps: Vec<(Order, [Tree; 3])> = vec![];
        for _ in 0..6 {
            let before = steps.last().map_or(&tree, |(_, outcomes)| &outcomes[2]);
            let order = Order::draw(before, &mut rng);
            let outcomes = order.outcomes(before);
            steps.push((order, outcomes));
        }
        let (mut storage, writer) = (boot(&sim), rng.u8(..3));
        let done = match writer {
            0 => {
                // The C code leaves torn commits in other folders, and they would make us doubt its next rename.
                while storage.files().rolled_back().unwrap() && storage.maintain().unwrap() {}
                let orders: String = steps.iter().map(|(order, _)| order.for_python()).collect();
                python.turn(&mut storage, &format!(";cut {} -{orders}", rng.u8(..40))).1
            }
            1 if has_littlefs2 => {
                Filesystem::mount_and_then(&mut storage.littlefs2::<BLOCKS>().unwrap(), |fs| {
                    arm_random_cut(&sim, &mut rng, 40);
                    Ok(steps.iter().take_while(|(order, _)| order.give_to_littlefs2(fs)).count())
                })
                .unwrap()
            }
            _ => {
                arm_random_cut(&sim, &mut rng, 40);
                steps.iter().take_while(|(order, _)| order.give_to_files(&mut storage)).count()
            }
        };
        assert!(done == steps.len() || writer == 0 || !sim.is_powered(), "turn {turn}");
        cuts += u32::from(done < steps.len());

        tree = read_with_files(&mut boot(&sim));
        let may_be = steps.get(done).map_or(&steps[steps.len() - 1].1[2..], |(_, outcomes)| outcomes);
        let paths = tree.keys().chain(may_be[0].keys());
        let changed: Vec<_> = paths.filter(|path| tree.get(*path) != may_be[0].get(*path)).collect();
        assert!(may_be.contains(&tree), "turn {turn} of writer {writer} has changed {changed:?}");
        // The C code hides the wrong file while a rename is unfinished, so ours finishes it. The next writer
        // may still get the volume as the cut left it.
        let (copy, keeps_remains) =
            (sim.fork(), rng.bool() && !matches!(steps.get(done), Some((Order::Rename(..), _))));
        let sim = if keeps_remains { &copy } else { &sim };
        let mut storage = boot(sim);
        while storage.maintain().unwrap() {}
        assert!(python.turn(&mut storage, "").0 == tree, "littlefs-python in turn {turn}");
        if has_littlefs2 {
            let found = Filesystem::mount_and_then(&mut storage.littlefs2::<BLOCKS>().unwrap(), |fs| {
                Ok(read_with_littlefs2(fs))
            });
            assert!(found.unwrap() == tree, "littlefs2 in turn {turn}");
        }
    }
    assert!(cuts > turns / 5 && tree.len() > 30, "{cuts} cuts, {} entries", tree.len());
}

#[test]
fn three_writers_take_turns_on_version_2_0() {
    (0..2).for_each(|seed| take_turns(seed, 0x2_0000, 150));
}

#[test]
fn two_writers_take_turns_on_version_2_1() {
    take_turns(2, 0x2_0001, 150);
}
