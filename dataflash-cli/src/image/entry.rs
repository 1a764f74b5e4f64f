//! A file or a folder, on its way into or out of an image.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use dataflash_storage::MAX_PATH_LEN;
pub use dataflash_storage::littlefs::metadata::ATTRIBUTE as METADATA;
use dataflash_storage::littlefs::metadata::{Fields, MAX_SIZE};

pub const MAX_ENTRIES: usize = 250_000;
/// A reserved name, which the library no longer writes. A chip that earlier firmware wrote may hold an
/// unfinished file under this name. The library hides that file, and removes it at its next write.
pub const TEMPORARY: &str = "/.dataflash-tmp";
/// The start of the year 10000. A later time is not shown as a date, because the firmware must have stored
/// some other counter there.
const END_OF_DATES: u64 = 253_402_300_800;

pub type Attributes = BTreeMap<u8, Vec<u8>>;

#[derive(Default)]
pub struct Entry {
    /// The path from the root, with a `/` before each name.
    pub path: String,
    /// Whether the stored name was not valid in a path, so that `path` has an escaped form of it.
    pub renamed: bool,
    /// The file's bytes, or `None` for a folder.
    pub content: Option<Vec<u8>>,
    pub attributes: Attributes,
    /// Whether the content is newer than the metadata. The checksum then belongs to older content.
    pub rewritten: bool,
    /// Damage to the structure that holds the content.
    pub flaw: Option<&'static str>,
}

pub struct Metadata<'a> {
    pub time: Option<u64>,
    /// The content's CRC, or `None` if another tool has written the file since the CRC was stored.
    pub checksum: Option<u32>,
    /// The application's own value, in postcard.
    pub app: &'a [u8],
}

impl Entry {
    pub fn name(&self) -> &str {
        self.path.rsplit('/').next().unwrap_or_default()
    }

    pub fn len(&self) -> usize {
        self.content.as_ref().map_or(0, Vec::len)
    }

    pub fn metadata(&self) -> Option<Metadata<'_>> {
        let (fields, app) = Fields::decode(self.attributes.get(&METADATA)?).ok()?;
        let checksum = fields.checksum(self.content.as_ref()?.len() as u32).filter(|_| !self.rewritten);
        Some(Metadata { time: fields.time, checksum, app })
    }

    pub fn time(&self) -> Option<u64> {
        self.metadata()?.time
    }

    pub fn date(&self) -> Option<SystemTime> {
        self.time()
            .filter(|&time| time < END_OF_DATES)
            .map(|time| SystemTime::UNIX_EPOCH + Duration::from_secs(time))
    }

    pub fn checksum(&self) -> Option<u32> {
        self.metadata()?.checksum
    }

    /// Why a file's content cannot be trusted.
    pub fn damage(&self) -> Option<&'static str> {
        let content = self.content.as_ref()?;
        if self.flaw.is_some() {
            self.flaw
        } else if self.attributes.contains_key(&METADATA) && self.metadata().is_none() {
            Some("its metadata (attribute DFh) is unreadable, or from a later release")
        } else {
            self.checksum()
                .filter(|&crc| crc != crc32fast::hash(content))
                .map(|_| "its content fails its checksum")
        }
    }
}

/// The attribute that firmware would give this content.
pub fn encode_metadata(content: &[u8], time: Option<u64>, app: &[u8]) -> Vec<u8> {
    let fields = Fields::new(time, content.len() as u32, crc32fast::hash(content));
    [fields.encode(&[], &mut [0; MAX_SIZE]), app].concat()
}

/// Gives `path` one `/` before each name.
pub fn normalise(path: &str) -> String {
    path.split('/').filter(|name| !matches!(*name, "" | ".")).flat_map(|name| ["/", name]).collect()
}

/// Whether a normalised `path` is `top`, or lies within that folder.
pub fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Normalises `path`, and refuses it if firmware could not open it.
pub fn checked_path(path: &str) -> Result<String> {
    let path = normalise(path);
    check_path(&path).map(|()| path)
}

/// Refuses a normalised path that firmware could not open.
pub fn check_path(path: &str) -> Result<()> {
    let len = path.len().saturating_sub(1);
    ensure!(len > 0, "the path must name something below the root");
    ensure!(
        len <= MAX_PATH_LEN,
        "{path}: the path has {len} bytes, and firmware opens at most {MAX_PATH_LEN}"
    );
    ensure!(!path.split('/').any(|name| name == ".."), "{path}: a path cannot have `..` in it");
    ensure!(path.split('/').nth(1) != Some(&TEMPORARY[1..]), "{path}: firmware keeps this name for itself");
    Ok(())
}

/// A stored name, made safe for use as one component of a path.
pub struct SafeName {
    pub name: String,
    /// Whether the name needed `%XX` escapes.
    pub renamed: bool,
}

pub fn safe_name(stored: &[u8]) -> SafeName {
    let escape = |byte: &u8| format!("%{byte:02X}");
    let mut name = String::new();
    for chunk in stored.utf8_chunks() {
        for c in chunk.valid().chars() {
            if matches!(c, '/' | '\0') || matches!(stored, b"." | b"..") {
                name += &escape(&(c as u8));
            } else {
                name.push(c);
            }
        }
        name.extend(chunk.invalid().iter().map(escape));
    }
    if name.is_empty() {
        name.push('%');
    }
    let renamed = name.as_bytes() != stored;
    SafeName { name, renamed }
}
