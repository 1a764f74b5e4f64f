//! Bulk access to the store and the log: reading all keys or records despite damage, and setting many keys.

use anyhow::{Context, Result};
use dataflash_storage::{Cursor, Keys};

use crate::host::text::count;
use crate::image::volume::{Storage, StorageError, Volume};
use crate::values::MAX_VALUE;
use crate::values::setting::Setting;

pub const FIRST_SEQUENCE: u64 = 0;

pub const ROLLED_BACK: &str = "the last commit was rolled back: a power cut tore it, or it is damaged";

pub struct Records<K> {
    /// The keys or records, sorted by key or by sequence number.
    pub items: Vec<(K, Vec<u8>)>,
    pub free_bytes: u32,
    pub problems: Vec<String>,
    /// Whether the last commit was dropped, as happens after a power cut.
    pub rolled_back: bool,
}

/// Sets the keys. Returns the new number of keys in the store if that number has grown.
pub fn store(storage: &mut Storage, settings: &[Setting]) -> Result<Option<usize>> {
    let mut kv = storage.kv();
    let before = kv.count()?;
    for Setting { origin, key, value, .. } in settings {
        kv.set_raw(key, value).with_context(|| format!("{origin}: cannot store `{key}`"))?;
    }
    Ok(Some(kv.count()?).filter(|&keys| keys > before))
}

/// The value that a key has, unless it is damaged.
pub fn value(storage: &mut Storage, key: &str) -> Result<Option<Vec<u8>>> {
    match storage.kv().get_raw(key, &mut [0; MAX_VALUE]) {
        Err(StorageError::Damaged) => Ok(None),
        result => Ok(result.with_context(|| format!("cannot set `{key}`"))?.map(<[u8]>::to_vec)),
    }
}

pub fn keys(volume: &Volume) -> Result<Records<String>> {
    let mut storage = volume.storage(&volume.copy)?;
    let mut kv = storage.kv();
    let (mut items, mut problems) = (Vec::new(), Vec::new());
    if let spans @ 1.. = kv.damaged_spans()? {
        problems
            .push(format!("{} cannot be read, so keys may be missing or old", count(spans as usize, "span")));
    }
    let (mut walk, mut buffer) = (Keys::all(), [0; MAX_VALUE]);
    loop {
        match kv.next_key(&mut walk) {
            Ok(Some(key)) => match kv.get_raw(key, &mut buffer) {
                Ok(Some(value)) => items.push((key.to_owned(), value.to_vec())),
                Ok(None) | Err(StorageError::Damaged) => {
                    problems.push(format!("the value of `{key}` is damaged"))
                }
                Err(error) => return Err(error.into()),
            },
            Ok(None) => break,
            Err(StorageError::Damaged) => problems.push("the name of a key is damaged".into()),
            Err(error) => return Err(error.into()),
        }
    }
    items.sort();
    Ok(Records { items, free_bytes: kv.free_space()?, problems, rolled_back: kv.rolled_back()? })
}

pub fn log(volume: &Volume, from: u64) -> Result<Records<u64>> {
    let mut storage = volume.storage(&volume.copy)?;
    let mut log = storage.log();
    let (mut items, mut problems) = (Vec::new(), Vec::new());
    let (mut cursor, mut buffer) = (Cursor::at(from), [0; MAX_VALUE]);
    loop {
        let before = cursor;
        match log.read_raw(&mut cursor, &mut buffer) {
            Ok(Some((sequence, bytes))) => items.push((sequence, bytes.to_vec())),
            Ok(None) => break,
            Err(StorageError::Damaged) if cursor != before => problems.push(match cursor.sequence() {
                next if items.is_empty() => format!("records before number {next} are damaged"),
                next if next == before.sequence() + 1 => format!("record {} is damaged", before.sequence()),
                next => format!("records {} to {} are damaged", before.sequence(), next.saturating_sub(1)),
            }),
            Err(error) => return Err(error.into()),
        }
    }
    Ok(Records { items, free_bytes: log.free_space()?, problems, rolled_back: log.rolled_back()? })
}
