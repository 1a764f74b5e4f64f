//! The calls on the store and the log, and what those must hold after a call or a decayed bit.

use std::collections::BTreeMap;

use dataflash_storage::{Change, Cursor, Error, Keys, Raw, Region, WhenFull};
use fastrand::Rng;

use super::{Setup, Stack};
use crate::{StoreError, call, part, payload};

/// The bytes that a record takes beside its body, and that a block takes beside its records.
const OVERHEAD: usize = 8;
const BLOCK_HEADER: usize = 34;

type Values = BTreeMap<String, Vec<u8>>;
type Records = Vec<(u64, Vec<u8>)>;
/// A call, and whether it must have happened. `None` means that it may have.
type Made<'a> = Option<(&'a RingCall, Option<bool>)>;

#[derive(Clone, Debug)]
pub enum RingCall {
    Commit(Vec<(String, Option<Vec<u8>>)>),
    Clear,
    RemovePrefix(String),
    Append(Vec<Vec<u8>>),
    Discard(u64),
    /// It is made elsewhere, and can open the log's next block.
    Maintain,
}

impl RingCall {
    pub fn region(&self) -> Region {
        if matches!(self, Self::Commit(_) | Self::Clear | Self::RemovePrefix(_)) {
            Region::Kv
        } else {
            Region::Log
        }
    }

    pub fn make(&self, stack: &mut Stack<'_>) -> Result<(), StoreError> {
        match self {
            Self::Commit(changes) => {
                let values: Vec<_> = changes.iter().map(|(_, value)| value.as_deref().map(Raw)).collect();
                let changes = changes.iter().zip(&values).map(|((key, _), value)| match value {
                    Some(value) => Change::set(key, value),
                    None => Change::remove(key),
                });
                let changes: Vec<_> = changes.collect();
                call!(*stack, it => it.kv().commit(&changes))
            }
            Self::Clear => call!(*stack, it => it.kv().clear()),
            Self::RemovePrefix(prefix) => call!(*stack, it => it.kv().remove_prefix(prefix)).map(drop),
            Self::Append(records) => {
                call!(*stack, it => it.log().append_all(records.iter().map(|r| Raw(r)))).map(drop)
            }
            Self::Discard(below) => call!(*stack, it => it.log().discard_before(*below)),
            Self::Maintain => unreachable!(),
        }
    }
}

#[derive(Clone, Default)]
pub struct Rings {
    page_size: usize,
    kv_blocks: usize,
    overwrites: bool,
    keys: Values,
    /// The keys before the last commit that changed any.
    earlier_keys: Values,
    log: Records,
    /// One past the highest sequence number ever read.
    next: u64,
    /// The first number of the last batch, and the lowest that has not been discarded.
    last_batch: u64,
    mark: u64,
    /// What the log promised before the present call.
    log_space: usize,
    has_decayed_key: bool,
    has_decayed_record: bool,
}

/// Mostly under 60 bytes, and now and then up to `rarely`.
fn draw_bytes(rng: &mut Rng, rarely: usize) -> Vec<u8> {
    let len = if rng.u8(..6) == 0 { rng.usize(..rarely) } else { rng.usize(..60) };
    payload(rng.u64(..), len)
}

fn key_size(key: &str, value: &[u8]) -> usize {
    OVERHEAD + 1 + key.len() + value.len()
}

/// The keys that read well, and those that are damaged.
fn read_keys(stack: &mut Stack<'_>) -> Result<(Values, Vec<String>), StoreError> {
    let (mut walk, mut buffer, mut values, mut damaged) = (Keys::all(), [0; 4096], Values::new(), vec![]);
    while let Some(key) = call!(*stack, it => it.kv().next_key(&mut walk))? {
        match call!(*stack, it => it.kv().get_raw(key, &mut buffer)) {
            Err(Error::Damaged) => damaged.push(key.into()),
            value => drop(values.insert(key.into(), value?.expect("a key of the walk").into())),
        }
    }
    Ok((values, damaged))
}

impl Rings {
    /// Takes what the chip holds as right.
    pub fn read(stack: &mut Stack<'_>, setup: &Setup) -> Self {
        let part = part(setup.model);
        let mut rings = Self {
            page_size: if setup.binary_pages { part.binary_page_size() } else { part.standard_page_size() }
                as usize,
            kv_blocks: setup.kv_blocks.into(),
            overwrites: setup.when_full == WhenFull::Overwrite,
            keys: read_keys(stack).unwrap().0,
            ..Self::default()
        };
        rings.log = rings.read_log(stack).unwrap();
        rings.next = rings.log.last().map_or(0, |record| record.0 + 1);
        rings
    }

    pub fn draw(&self, region: Region, rng: &mut Rng) -> RingCall {
        let count = if rng.bool() { 1 } else { rng.usize(1..if region == Region::Kv { 5 } else { 12 }) };
        match region {
            Region::Kv if rng.u8(..60) == 0 => RingCall::Clear,
            Region::Kv if rng.u8(..40) == 0 => RingCall::RemovePrefix(format!(
                "{}{}",
                "k".repeat(rng.usize(..4) * 9),
                ["", "1", "k"][rng.usize(..3)]
            )),
            Region::Kv => {
                let change = |_| {
                    let key = rng.usize(..24);
                    let value = (rng.u8(..6) > 0).then(|| draw_bytes(rng, 1300 / count));
                    (format!("{}{key}", "k".repeat(key % 4 * 9)), value)
                };
                RingCall::Commit((0..count).map(change).collect())
            }
            _ if rng.u8(..7) == 0 => RingCall::Discard(rng.u64(self.oldest()..=self.next)),
            _ => {
                // A batch that needs two new blocks would overwrite its own start.
                let mut total = 0;
                let fits = |record: &Vec<u8>| {
                    total += record.len() + OVERHEAD;
                    total < 2000
                };
                RingCall::Append((0..count).map(|_| draw_bytes(rng, 1300)).take_while(fits).collect())
            }
        }
    }

    /// Takes note that these rings are empty.
    pub fn format(&mut self, kv: bool, log: bool) {
        if kv {
            self.earlier_keys = std::mem::take(&mut self.keys);
        }
        if log {
            (self.log, self.next, self.last_batch, self.mark) = (vec![], 0, 0, 0);
        }
    }

    pub fn set_kv_blocks(&mut self, blocks: u16) {
        self.kv_blocks = blocks.into();
    }

    /// Whether a resize from the `old` blocks of the store and the log to the `new` ones must find room.
    pub fn surely_fit(&self, old: (u16, u16), new: (u16, u16)) -> bool {
        let sizes = self.keys.iter().map(|(key, value)| key_size(key, value));
        let (live, largest) = (sizes.clone().sum::<usize>(), sizes.max().unwrap_or(0));
        let keys_fit = live <= usize::from(new.0 - 1) * (self.block_room() - largest);
        (new.0 >= old.0 || keys_fit) && (new.1 >= old.1 || self.log.is_empty() && !self.has_decayed_record)
    }

    pub fn live_data(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.keys.values().chain(self.log.iter().map(|record| &record.1))
    }

    fn oldest(&self) -> u64 {
        self.log.first().map_or(self.next, |record| record.0)
    }

    fn block_room(&self) -> usize {
        8 * self.page_size - BLOCK_HEADER
    }

    /// Comes before each call.
    pub fn prepare(&mut self, stack: &mut Stack<'_>, call: &RingCall) {
        if call.region() == Region::Log {
            self.log_space = call!(*stack, it => it.log().free_space()).unwrap() as usize;
        }
    }

    /// Whether a call may need a block of the log that holds records which were not discarded.
    fn lacks_space(&self, call: &RingCall) -> bool {
        match call {
            // A record that does not fit the end of a block leaves that end unused.
            RingCall::Append(records) => {
                let sizes = records.iter().map(|record| record.len() + OVERHEAD);
                sizes.clone().sum::<usize>() + sizes.max().unwrap_or(0) > self.log_space
            }
            RingCall::Maintain => self.log_space < self.page_size,
            _ => false,
        }
    }

    /// Whether `Full` is a right answer.
    pub fn may_be_full(&self, call: &RingCall) -> bool {
        if let RingCall::RemovePrefix(prefix) = call {
            let keys = self.keys.keys().filter(|key| key.starts_with(prefix));
            return self.may_be_full(&RingCall::Commit(keys.map(|key| (key.clone(), None)).collect()));
        }
        let RingCall::Commit(changes) = call else {
            return !self.overwrites && self.lacks_space(call);
        };
        if let [(key, value)] = &changes[..]
            && value
                .as_ref()
                .is_none_or(|value| self.keys.get(key).is_some_and(|old| old.len() >= value.len()))
        {
            return false;
        }
        let size: usize =
            changes.iter().map(|(key, value)| key_size(key, value.as_deref().unwrap_or(&[]))).sum();
        let sizes = self.keys.iter().map(|(key, value)| key_size(key, value));
        let (live, largest) = (sizes.clone().sum::<usize>(), sizes.max().unwrap_or(0).max(size));
        // The end of each block can be too short for the largest record, and new keys leave a reserve.
        live + size + 4 * self.keys.len() + live / 16 > (self.kv_blocks - 1) * (self.block_room() - largest)
    }

    fn read_log(&self, stack: &mut Stack<'_>) -> Result<Records, StoreError> {
        let (mut records, mut cursor, mut buffer) = (vec![], Cursor::oldest(), [0; 4096]);
        loop {
            match call!(*stack, it => it.log().read_raw(&mut cursor, &mut buffer)) {
                Err(Error::Damaged) if self.has_decayed_record => {}
                Ok(None) => return Ok(records),
                record => records.extend(record?.map(|(number, bytes)| (number, bytes.into()))),
            }
        }
    }

    pub fn has_damaged_keys(&self, stack: &mut Stack<'_>) -> bool {
        call!(*stack, it => it.kv().damaged_spans()) != Ok(0)
    }

    /// Panics unless both read as they did, or give an error.
    pub fn check_by_calls(&self, stack: &mut Stack<'_>) -> Result<(), StoreError> {
        assert!(read_keys(stack)? == (self.keys.clone(), vec![]), "the keys differ");
        assert!(self.read_log(stack)? == self.log, "the log differs");
        let (count, buffer) = (self.next as usize % 20, &mut [0; 4096]);
        let mut cursor = call!(*stack, it => it.log().newest(count as u32))?;
        match call!(*stack, it => it.log().read_raw(&mut cursor, buffer)) {
            Err(Error::Damaged) if self.has_decayed_record => {}
            found => {
                let expected = self.log.get(self.log.len().saturating_sub(count));
                assert_eq!(
                    found?.map(|record| record.0),
                    expected.map(|record| record.0),
                    "the newest {count}"
                );
            }
        }
        Ok(())
    }

    pub fn check_keys(&mut self, stack: &mut Stack<'_>, made: Made<'_>) {
        let (mut new, happened) = (self.keys.clone(), made.and_then(|(_, happened)| happened));
        match made {
            Some((RingCall::Clear, _)) => new.clear(),
            Some((RingCall::RemovePrefix(prefix), _)) => new.retain(|key, _| !key.starts_with(prefix)),
            Some((RingCall::Commit(changes), _)) => {
                for (key, value) in changes.iter().cloned() {
                    new.remove(&key);
                    new.extend(value.map(|value| (key, value)));
                }
            }
            _ => {}
        }
        let (found, damaged) = read_keys(stack).unwrap();
        assert!(damaged.is_empty(), "{damaged:?} are damaged");
        assert!(
            self.has_decayed_key || !self.has_damaged_keys(stack),
            "damage is reported that is not there"
        );
        assert!(
            found == new && happened != Some(false) || found == self.keys && happened != Some(true),
            "the keys differ"
        );
        if found != self.keys {
            self.earlier_keys = std::mem::replace(&mut self.keys, found);
        }
    }

    pub fn check_log(&mut self, stack: &mut Stack<'_>, made: Made<'_>) {
        let found = self.read_log(stack).unwrap();
        let (old, added) = found.split_at(found.partition_point(|record| record.0 < self.next));
        let (lost, kept) =
            self.log.split_at(self.log.len().checked_sub(old.len()).expect("no record comes back"));
        assert!(kept == old, "the log differs");
        match made {
            Some((RingCall::Append(records), happened)) => {
                assert!(added.iter().map(|record| &record.1).eq(records.iter().take(added.len())));
                assert!(added.len() == records.len() || happened != Some(true), "records are missing");
                assert!(added.windows(2).all(|pair| pair[0].0 + 1 == pair[1].0), "a batch has a gap");
                self.last_batch = added.first().map_or(self.last_batch, |record| record.0);
            }
            Some((RingCall::Discard(below), happened)) => {
                let is_done = found.iter().all(|record| record.0 >= *below);
                assert!(
                    added.is_empty() && (is_done || lost.is_empty() && happened.is_none()),
                    "half a discard"
                );
                self.mark = if is_done { self.mark.max(*below) } else { self.mark };
            }
            _ => assert!(added.is_empty()),
        }
        // An overwriting log loses one block at most, and only when it has said that it lacks the space.
        let overwritten = lost.iter().filter(|record| record.0 >= self.mark);
        let bytes: usize = overwritten.map(|record| record.1.len() + OVERHEAD).sum();
        let may_overwrite = self.overwrites && made.is_some_and(|(call, _)| self.lacks_space(call));
        assert!(
            bytes <= if may_overwrite { self.block_room() } else { 0 },
            "{} records are lost",
            lost.len()
        );
        if bytes > 0 {
            let space = call!(*stack, it => it.log().free_space()).unwrap() as usize;
            assert!(
                space <= self.block_room() || self.has_decayed_record,
                "more than one block was overwritten"
            );
        }
        self.next = found.last().map_or(self.next, |record| self.next.max(record.0 + 1));
        self.log = found;
    }

    /// A decayed bit may cost its own key, and one whose tag it forges, or else the last commit.
    pub fn check_decayed_keys(&mut self, stack: &mut Stack<'_>) {
        self.has_decayed_key = true;
        let (found, damaged) = read_keys(stack).unwrap();
        let differs = |key: &&String| found.get(*key) != self.keys.get(*key);
        let mut changed: Vec<_> = self.keys.keys().chain(found.keys()).filter(differs).cloned().collect();
        if found != self.earlier_keys || !call!(*stack, it => it.kv().rolled_back()).unwrap() {
            assert!(damaged.len() <= 2 && changed.len() <= 2, "{changed:?} and {damaged:?} are hit");
            for key in &changed {
                let buffer = &mut [0; 4096];
                assert_eq!(call!(*stack, it => it.kv().get_raw(key, buffer)), Err(Error::Damaged), "{key}");
            }
        }
        // The last commit is still the same one.
        if changed.is_empty() && damaged.is_empty() {
            return;
        }
        changed.retain(|key| !found.contains_key(key));
        changed.iter().chain(&damaged).for_each(|key| _ = call!(*stack, it => it.kv().remove(key)).unwrap());
        (self.earlier_keys, self.keys) = (found.clone(), found);
    }

    /// It may cost its own record, or else the last commit. If that is a discard, records come back.
    pub fn check_decayed_log(&mut self, stack: &mut Stack<'_>) {
        self.has_decayed_record = true;
        call!(*stack, it => it.log().discard_before(self.oldest())).unwrap();
        let found = self.read_log(stack).unwrap();
        assert!(found.iter().all(|record| self.log.contains(record)), "a record was never written");
        let lost: Vec<_> =
            self.log.iter().filter(|record| !found.contains(record)).map(|record| record.0).collect();
        assert!(lost.len() <= 1 || lost[0] >= self.last_batch, "records {lost:?} are lost");
        self.log = found;
    }
}
