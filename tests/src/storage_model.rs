//! Plain maps and a queue that say what the files, the store and the log must hold.

use std::collections::BTreeMap;

use dataflash_core::geometry::Any;
use dataflash_core::{Bus, Config};
use dataflash_sim::{BusError, Cut, Sim, Tear};
use dataflash_storage::{Cursor, Error, Keys, Layout, Region, Storage};
use fastrand::Rng;

use crate::wear::arm_random_cut;
use crate::{Store, StoreError, noise, store};

/// One call that changes the storage.
#[derive(Clone, Debug)]
#[allow(missing_docs)]
pub enum Action {
    Commit(Vec<(String, Option<Vec<u8>>)>),
    Clear,
    Append(Vec<Vec<u8>>),
    Discard(u64),
    Replace(String, Vec<u8>),
    Extend(String, Vec<u8>),
    Rename(String, String),
    Remove(String),
}

/// Makes a store or log [`Action`] on a blocking `Storage`, or with `await` on an async one.
#[macro_export]
macro_rules! act_on_rings {
    ($storage:expr, $action:expr $(, $await:tt)?) => {{
        use dataflash_storage::{Change, Raw};
        use $crate::storage_model::Action;
        match $action {
            Action::Commit(changes) => {
                let values: Vec<_> = changes.iter().map(|(_, value)| value.as_deref().map(Raw)).collect();
                let changes: Vec<_> = changes
                    .iter()
                    .zip(&values)
                    .map(|((key, _), value)| value.as_ref().map_or(Change::remove(key), |raw| Change::set(key, raw)))
                    .collect();
                $storage.kv().commit(&changes)$(.$await)?
            }
            Action::Clear => $storage.kv().clear()$(.$await)?,
            Action::Append(records) => $storage.log().append_all(records.iter().map(|r| Raw(r)))$(.$await)?.map(drop),
            Action::Discard(below) => $storage.log().discard_before(*below)$(.$await)?,
            other => panic!("{other:?} needs files"),
        }
    }};
}

/// Makes any [`Action`].
pub fn act<B: Bus<Error = BusError>, const KEYS: usize>(
    storage: &mut Storage<B, Any, KEYS>,
    action: &Action,
) -> Result<(), StoreError> {
    if matches!(action, Action::Replace(..) | Action::Extend(..) | Action::Rename(..)) {
        storage.files().create_dir_all("folder")?;
    }
    match action {
        Action::Replace(path, content) => storage.files().replace(path, content),
        Action::Extend(path, content) => storage.files().append(path, content),
        Action::Rename(from, to) => storage.files().rename(from, to),
        Action::Remove(path) => storage.files().remove(path),
        _ => act_on_rings!(storage, action),
    }
}

/// Mostly under 60 bytes, and now and then up to `rarely`.
fn bytes(rng: &mut Rng, rarely: usize) -> Vec<u8> {
    let len = if rng.u8(..6) == 0 { rng.usize(..rarely) } else { rng.usize(..60) };
    // Blank bytes in a value must not pass for free space.
    if rng.u8(..8) == 0 { vec![0xFF; len] } else { noise(rng.u64(..), len) }
}

/// One to four changes among 24 keys.
pub fn random_commit(rng: &mut Rng) -> Action {
    let count = if rng.bool() { 1 } else { rng.usize(1..5) };
    let change = |_| {
        let key = rng.usize(..24);
        (format!("{}{key}", "k".repeat(key % 4 * 9)), (rng.u8(..6) > 0).then(|| bytes(rng, 1300 / count)))
    };
    Action::Commit((0..count).map(change).collect())
}

/// A batch of records.
pub fn random_append(rng: &mut Rng) -> Action {
    let count = if rng.bool() { 1 } else { rng.usize(1..12) };
    // A batch that needs three blocks would overwrite its own start.
    let mut total = 0;
    let fits = |record: &Vec<u8>| {
        total += record.len() + 8;
        total < 2000
    };
    Action::Append((0..count).map(|_| bytes(rng, 1300)).take_while(fits).collect())
}

/// All that a storage holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct Contents {
    pub files: BTreeMap<String, Vec<u8>>,
    pub keys: BTreeMap<String, Vec<u8>>,
    pub log: Vec<(u64, Vec<u8>)>,
}

impl Contents {
    /// Reads and verifies everything in `regions`.
    pub fn read(storage: &mut Store<'_>, regions: &[Region]) -> Result<Self, StoreError> {
        let (mut contents, mut buffer) = (Self::default(), vec![0; 1 << 17]);
        let mut folders = if regions.contains(&Region::Files) { vec![String::new()] } else { vec![] };
        while let Some(folder) = folders.pop() {
            let mut files = vec![];
            storage.files().list(&folder, |entry| {
                if entry.is_dir { &mut folders } else { &mut files }.push(format!("{folder}/{}", entry.name));
            })?;
            for path in files {
                assert!(storage.files().stat(&path)?.checksum.is_some(), "{path} has no checksum");
                let content = storage.files().read(&path, &mut buffer)?.to_vec();
                contents.files.insert(path, content);
            }
        }
        if regions.contains(&Region::Kv) {
            let (mut kv, mut keys) = (storage.kv(), Keys::all());
            while let Some(key) = kv.next_key(&mut keys)? {
                contents
                    .keys
                    .insert(key.into(), kv.get_raw(key, &mut buffer)?.expect("a listed key").to_vec());
            }
            assert_eq!((kv.count()?, kv.damaged_spans()?), (contents.keys.len(), 0));
        }
        let mut cursor = Cursor::oldest();
        while regions.contains(&Region::Log)
            && let Some((number, record)) = storage.log().read_raw(&mut cursor, &mut buffer)?
        {
            contents.log.push((number, record.to_vec()));
        }
        Ok(contents)
    }
}

/// Lengths and checksums, which are short enough to compare by eye.
impl std::fmt::Display for Contents {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for (name, bytes) in self.files.iter().chain(&self.keys) {
            write!(f, "{name}={}:{:08x} ", bytes.len(), crate::damage::CRC.checksum(bytes))?;
        }
        write!(f, "log {:?}", self.log.iter().map(|record| record.0).collect::<Vec<_>>())
    }
}

/// A storage's expected contents, and the source of random actions on it.
#[derive(Clone)]
pub struct StorageModel {
    /// The driver's settings.
    pub config: Config,
    /// The regions' sizes.
    pub layout: Layout,
    /// The regions in use.
    pub regions: Vec<Region>,
    /// What was last read back.
    pub contents: Contents,
    /// Whether the log may drop its oldest records.
    overwrites: bool,
    /// One past the highest sequence number ever read.
    next: u64,
}

impl StorageModel {
    /// For a blank chip.
    pub fn new(config: Config, layout: Layout, regions: &[Region], overwrites: bool) -> Self {
        Self { config, layout, regions: regions.to_vec(), contents: Contents::default(), overwrites, next: 0 }
    }

    /// A stack on `sim` that has not mounted yet.
    pub fn boot<'a>(&self, sim: &'a Sim<'_>) -> Store<'a> {
        store(sim, self.config, self.layout)
    }

    /// An action that suits the present contents.
    pub fn random_action(&self, rng: &mut Rng) -> Action {
        match self.regions[rng.usize(..self.regions.len())] {
            Region::Kv if rng.u8(..80) == 0 => Action::Clear,
            Region::Kv => random_commit(rng),
            Region::Log if rng.u8(..10) == 0 => {
                Action::Discard(rng.u64(self.contents.log.first().map_or(0, |record| record.0)..=self.next))
            }
            Region::Log => random_append(rng),
            _ => {
                let [path, other] =
                    [0; 2].map(|_| format!("{}/f{}", ["", "/folder"][rng.usize(..2)], rng.u8(..3)));
                match (rng.u8(..8), self.contents.files.get(&path)) {
                    (0, Some(_)) => Action::Remove(path),
                    (1, Some(_)) => Action::Rename(path, other),
                    (2 | 3, old) if old.is_none_or(|old| old.len() < 5000) => {
                        Action::Extend(path, bytes(rng, 2000))
                    }
                    _ => Action::Replace(path, bytes(rng, 6000)),
                }
            }
        }
    }

    /// Reads everything back, and panics unless `action` happened whole. If it was not
    /// `acknowledged`, it may instead not have happened at all.
    #[track_caller]
    pub fn check(&mut self, storage: &mut Store<'_>, action: Option<&Action>, acknowledged: bool) {
        let found = Contents::read(storage, &self.regions).unwrap();
        let (old, mut new) = (&self.contents, self.contents.clone());
        match action.cloned() {
            Some(Action::Commit(changes)) => changes.into_iter().for_each(|(key, value)| {
                match value {
                    Some(value) => new.keys.insert(key, value),
                    None => new.keys.remove(&key),
                };
            }),
            Some(Action::Clear) => new.keys.clear(),
            Some(Action::Discard(below)) => new.log.retain(|record| record.0 >= below),
            Some(Action::Replace(path, content)) => drop(new.files.insert(path, content)),
            Some(Action::Extend(path, content)) => new.files.entry(path).or_default().extend(content),
            Some(Action::Rename(from, to)) => {
                let content = new.files.remove(&from).unwrap();
                new.files.insert(to, content);
            }
            Some(Action::Remove(path)) => drop(new.files.remove(&path)),
            Some(Action::Append(records)) => {
                let added: Vec<_> =
                    found.log.iter().filter(|record| record.0 >= self.next).cloned().collect();
                let sizes = || records.iter().map(Vec::len).collect::<Vec<_>>();
                let complete = added.len() == records.len() || !acknowledged && added.len() < records.len();
                let same = added.iter().zip(&records).all(|(found, record)| found.1 == *record);
                assert!(complete && same, "{} records came of a batch of sizes {:?}", added.len(), sizes());
                assert!(added.windows(2).all(|pair| pair[0].0 + 1 == pair[1].0));
                new.log.extend(added);
                if self.overwrites {
                    new.log.drain(..new.log.len().saturating_sub(found.log.len()));
                }
            }
            None => {}
        }
        assert!(
            found == new || !acknowledged && found == *old,
            "neither the old state nor the new (acknowledged: {acknowledged})\n  old: {old}\n  new: {new}\nfound: {found}"
        );
        self.next = self.next.max(found.log.last().map_or(0, |record| record.0 + 1));
        self.contents = found;
    }

    /// Makes an action, and checks the outcome. After a cut it powers the chip up again and
    /// returns true, with `storage` booted afresh.
    pub fn step<'a>(&mut self, sim: &'a Sim<'_>, storage: &mut Store<'a>, action: &Action) -> bool {
        let result = act(storage, action);
        let cut = !sim.is_powered();
        if cut {
            sim.power_on();
        } else {
            sim.cancel_cut();
        }
        match result {
            Ok(()) | Err(Error::Flash(dataflash_core::Error::Bus(BusError::PowerOff))) => {}
            Err(Error::Full) if !(self.overwrites && matches!(action, Action::Append(_))) => {}
            Err(error) => panic!("{error} from {action:?}"),
        }
        if cut {
            *storage = self.boot(sim);
        }
        self.check(storage, Some(action), result.is_ok());
        cut
    }

    /// Makes random actions, with a cut armed for each and a reboot now and then. Half of the
    /// cuts are followed by one during the mount. Returns the number of cuts.
    pub fn run_with_random_cuts(&mut self, sim: &Sim<'_>, actions: u64, seed: u64) -> u64 {
        let (mut rng, mut storage, mut cuts) = (Rng::with_seed(seed), self.boot(sim), 0);
        for _ in 0..actions {
            let action = self.random_action(&mut rng);
            let within = [3, 12, 40][rng.usize(..3)];
            arm_random_cut(sim, &mut rng, within);
            if rng.bool() {
                cuts += u64::from(self.step(sim, &mut storage, &action));
                continue;
            }
            let acknowledged = act(&mut storage, &action).is_ok();
            for again in [true, false] {
                cuts += u64::from(!sim.is_powered());
                sim.power_on();
                storage = self.boot(sim);
                if again {
                    arm_random_cut(sim, &mut rng, 12);
                    assert!(storage.mount().is_ok() || !sim.is_powered());
                }
            }
            self.check(&mut storage, Some(&action), acknowledged);
        }
        self.check(&mut self.boot(sim), None, true);
        sim.assert_clean();
        cuts
    }

    /// Makes random actions from a blank chip on. Each is also tried with a cut at each of its
    /// erases and programs, with each tear, and followed by two more. Returns the number of cuts.
    pub fn run_with_every_cut(&mut self, sim: &Sim<'_>, actions: u64, seed: u64) -> u64 {
        let (mut rng, mut cuts) = (Rng::with_seed(seed), 0);
        for _ in 0..actions {
            // Two at a time, so that the second meets a stack that is warm.
            let mut pair = vec![self.random_action(&mut rng), self.random_action(&mut rng)];
            if matches!(pair[1], Action::Remove(_) | Action::Rename(..)) {
                pair.pop(); // The first may take its file away.
            }
            for tear in Tear::ALL {
                for operation in 0.. {
                    if !self.clone().cut_once(&sim.fork(), &pair, operation, tear, &mut rng) {
                        break;
                    }
                    cuts += 1;
                }
            }
            let mut storage = self.boot(sim);
            pair.iter().for_each(|action| assert!(!self.step(sim, &mut storage, action)));
        }
        cuts
    }

    fn cut_once(
        &mut self,
        sim: &Sim<'_>,
        actions: &[Action],
        operation: u64,
        tear: Tear,
        rng: &mut Rng,
    ) -> bool {
        let (mut storage, start) = (self.boot(sim), sim.stats().operations);
        let cut = actions.iter().any(|action| {
            let Some(left) = operation.checked_sub(sim.stats().operations - start) else { return false };
            sim.cut_power(Cut::InOperation(left), tear);
            self.step(sim, &mut storage, action)
        });
        if cut {
            for _ in 0..2 {
                self.step(sim, &mut storage, &self.random_action(rng));
            }
            self.check(&mut self.boot(sim), None, true);
            sim.assert_clean();
        }
        cut
    }
}
