//! What was found in a filesystem.

use std::collections::HashSet;
use std::ops::Range;

use crate::image::entry::{Attributes, Entry};

#[derive(Default)]
pub struct Filesystem {
    pub offset: usize,
    pub block_size: usize,
    pub block_count: usize,
    pub used_blocks: HashSet<u32>,
    pub version: u32,
    /// The files and folders. Each folder comes before its content.
    pub entries: Vec<Entry>,
    pub root_attributes: Attributes,
    /// Damage to the structure. Damage to a file's content is in its entry.
    pub flaws: Vec<String>,
    /// Harmless findings: what a power cut leaves behind, and littlefs repairs by itself.
    pub notes: Vec<String>,
    /// Files of folders that damage has cut off. They may be old versions, or deleted.
    pub strays: Vec<Entry>,
}

impl Filesystem {
    /// All damage, to structure and to content.
    pub fn problems(&self) -> Vec<String> {
        let files =
            self.entries.iter().filter_map(|entry| Some(format!("{}: {}", entry.path, entry.damage()?)));
        let mut problems = self.flaws.clone();
        problems.extend(files.filter(|problem| !self.flaws.contains(problem)));
        problems
    }

    /// Whether checksums confirm everything that was read.
    pub fn is_beyond_doubt(&self) -> bool {
        self.problems().is_empty()
            && self.notes.is_empty()
            && self.files().all(|file| file.checksum().is_some())
    }

    pub fn files(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| entry.content.is_some())
    }

    /// The range of bytes that the filesystem covers in its image.
    pub fn span(&self) -> Range<usize> {
        self.offset..self.offset.saturating_add(self.block_count.saturating_mul(self.block_size))
    }

    pub fn free_bytes(&self) -> u64 {
        self.block_count.saturating_sub(self.used_blocks.len()) as u64 * self.block_size as u64
    }

    pub fn version_name(&self) -> String {
        format!("{}.{}", self.version >> 16, self.version & 0xFFFF)
    }
}
