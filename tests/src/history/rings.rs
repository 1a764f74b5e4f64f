//! What the store and the log must hold, after a call or a decayed bit.

use std::collections::BTreeMap;

use dataflash_storage::{Cursor, Error, Keys};

use super::Stack;
use crate::storage_model::Action;

type Values = BTreeMap<String, Vec<u8>>;

#[derive(Default)]
pub struct Rings {
    keys: Values,
    /// The keys before the last commit that changed any.
    earlier_keys: Values,
    log: Vec<(u64, Vec<u8>)>,
    /// One past the highest sequence number ever read.
    pub next: u64,
    /// The first number of the last batch, and the lowest that has not been discarded.
    last_batch: u64,
    mark: u64,
    log_is_damaged: bool,
}

/// The keys that read well, and those that are damaged.
fn read_keys(storage: &mut Stack<'_>) -> (Values, Vec<String>) {
    let (mut kv, mut walk, mut buffer) = (storage.kv(), Keys::all(), [0; 4096]);
    let (mut values, mut damaged) = (Values::new(), vec![]);
    while let Some(key) = kv.next_key(&mut walk).unwrap() {
        match kv.get_raw(key, &mut buffer) {
            Err(Error::Damaged) => damaged.push(key.into()),
            value => drop(values.insert(key.into(), value.unwrap().unwrap().into())),
        }
    }
    (values, damaged)
}

impl Rings {
    pub fn oldest(&self) -> u64 {
        self.log.first().map_or(self.next, |record| record.0)
    }

    fn read_log(&self, storage: &mut Stack<'_>) -> Vec<(u64, Vec<u8>)> {
        let (mut records, mut cursor, mut buffer) = (vec![], Cursor::oldest(), [0; 4096]);
        loop {
            match storage.log().read_raw(&mut cursor, &mut buffer) {
                Err(Error::Damaged) if self.log_is_damaged => {}
                Ok(None) => return records,
                record => records.extend(record.unwrap().map(|(number, bytes)| (number, bytes.into()))),
            }
        }
    }

    /// `outcome` is whether the action must have happened, or `None` if it may have.
    pub fn check_keys(&mut self, storage: &mut Stack<'_>, action: Option<&Action>, outcome: Option<bool>) {
        let mut new = self.keys.clone();
        match action {
            Some(Action::Clear) => new.clear(),
            Some(Action::Commit(changes)) => {
                for (key, value) in changes.iter().cloned() {
                    new.remove(&key);
                    new.extend(value.map(|value| (key, value)));
                }
            }
            _ => {}
        }
        let (found, damaged) = read_keys(storage);
        assert!(damaged.is_empty(), "{damaged:?} are damaged");
        assert!(
            found == new && outcome != Some(false) || found == self.keys && outcome != Some(true),
            "keys differ"
        );
        if found != self.keys {
            self.earlier_keys = std::mem::replace(&mut self.keys, found);
        }
    }

    pub fn check_log(
        &mut self,
        storage: &mut Stack<'_>,
        action: Option<&Action>,
        outcome: Option<bool>,
        overwrites: bool,
    ) {
        let found = self.read_log(storage);
        let (old, added) = found.split_at(found.partition_point(|record| record.0 < self.next));
        let mut may_lose_below = self.mark;
        match action {
            Some(Action::Append(records)) => {
                assert!(added.iter().map(|record| &record.1).eq(records.iter().take(added.len())));
                assert!(added.len() == records.len() || outcome != Some(true), "records are missing");
                may_lose_below = if overwrites { u64::MAX } else { self.mark };
                self.last_batch = added.first().map_or(self.last_batch, |record| record.0);
            }
            Some(Action::Discard(below)) => {
                assert!(outcome != Some(true) || found.iter().all(|record| record.0 >= *below));
                (self.mark, may_lose_below) = (self.mark.max(*below), self.mark.max(*below));
            }
            _ => assert!(added.is_empty()),
        }
        let lost = self.log.len().checked_sub(old.len()).expect("no record comes back");
        assert!(
            self.log[lost..] == *old && self.log[..lost].iter().all(|record| record.0 < may_lose_below),
            "the log differs"
        );
        self.next = found.last().map_or(self.next, |record| self.next.max(record.0 + 1));
        self.log = found;
    }

    /// A decayed bit may cost its own key, and one whose tag it forges, or else the last commit.
    pub fn check_decayed_keys(&mut self, storage: &mut Stack<'_>) {
        let (found, damaged) = read_keys(storage);
        let differs = |key: &&String| found.get(*key) != self.keys.get(*key);
        let mut changed: Vec<_> = self.keys.keys().chain(found.keys()).filter(differs).cloned().collect();
        if found != self.earlier_keys || !storage.kv().rolled_back().unwrap() {
            assert!(damaged.len() <= 2 && changed.len() <= 2, "{changed:?} and {damaged:?} are hit");
            for key in &changed {
                assert_eq!(storage.kv().get_raw(key, &mut [0; 4096]), Err(Error::Damaged), "{key}");
            }
        }
        // The last commit is still the same one.
        if changed.is_empty() && damaged.is_empty() {
            return;
        }
        changed.retain(|key| !found.contains_key(key));
        changed.iter().chain(&damaged).for_each(|key| _ = storage.kv().remove(key).unwrap());
        (self.earlier_keys, self.keys) = (found.clone(), found);
    }

    /// It may cost its own record, or else the last commit. If that is a discard, records come back.
    pub fn check_decayed_log(&mut self, storage: &mut Stack<'_>) {
        self.log_is_damaged = true;
        storage.log().discard_before(self.oldest()).unwrap();
        let found = self.read_log(storage);
        assert!(found.iter().all(|record| self.log.contains(record)), "a record was never written");
        let lost: Vec<_> =
            self.log.iter().filter(|record| !found.contains(record)).map(|record| record.0).collect();
        assert!(lost.len() <= 1 || lost[0] >= self.last_batch, "records {lost:?} are lost");
        self.log = found;
    }
}
