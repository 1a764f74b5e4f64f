//! All that a storage holds, read through its public calls.

use std::collections::BTreeMap;

use dataflash_storage::{Cursor, Keys, Region};

use crate::{Store, StoreError};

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
