//! A temporary copy, on the chip, of the files that `flash` keeps. It lets those files survive a power cut.
//!
//! The copy lies in blocks that neither the old filesystem nor the new one uses. Each block starts with
//! [`MAGIC`], the CRC of the whole copy, and the block's number within the copy.

use std::collections::BTreeMap;

use anyhow::Result;

use super::entry::{Attributes, Entry};
use super::marks::ERASED;
use super::volume::Volume;
use crate::link::mirror::Trust;

const MAGIC: &[u8] = b"dataflash: kept files";
const CRC_END: usize = MAGIC.len() + 4;
const HEADER: usize = CRC_END + 2;

type Stored = (String, Option<Vec<u8>>, Attributes);

/// A whole copy that was found.
pub struct Shelter {
    /// Its logical blocks.
    pub blocks: Vec<usize>,
    pub entries: Vec<Entry>,
}

/// Encodes these entries as the blocks of a copy.
pub fn encode(entries: &[&Entry], block_size: usize) -> Result<Vec<Vec<u8>>> {
    let stored: Vec<_> =
        entries.iter().map(|entry| (&entry.path, &entry.content, &entry.attributes)).collect();
    let (mut bytes, room) = (postcard::to_allocvec(&stored)?, block_size - HEADER);
    bytes.resize(bytes.len().next_multiple_of(room), ERASED);
    let crc = crc32fast::hash(&bytes).to_le_bytes();
    let block = |(number, piece): (u16, _)| [MAGIC, &crc, &number.to_be_bytes(), piece].concat();
    Ok((0..).zip(bytes.chunks(room)).map(block).collect())
}

/// Returns the logical blocks that start with [`MAGIC`].
pub fn blocks(volume: &Volume) -> Result<Vec<usize>> {
    let mut found = Vec::new();
    for block in 0..volume.data_blocks {
        if volume.read_block(block, MAGIC.len(), Trust::Confirmed)? == MAGIC {
            found.push(block);
        }
    }
    Ok(found)
}

pub fn find(volume: &Volume) -> Result<Option<Shelter>> {
    let mut copies = BTreeMap::<_, Vec<_>>::new();
    for block in blocks(volume)? {
        let bytes = volume.read(block..block + 1, Trust::Confirmed)?;
        copies.entry(bytes[MAGIC.len()..CRC_END].to_vec()).or_default().push((bytes, block));
    }
    Ok(copies.into_iter().find_map(|(crc, mut pieces)| {
        // Sorting puts the blocks in order, because their big-endian numbers are the first bytes that differ.
        pieces.sort();
        let bytes: Vec<_> = pieces.iter().flat_map(|(bytes, _)| &bytes[HEADER..]).copied().collect();
        let stored: Vec<Stored> =
            (crc == crc32fast::hash(&bytes).to_le_bytes()).then(|| postcard::from_bytes(&bytes).ok())??;
        let entry = |(path, content, attributes)| Entry { path, content, attributes, ..Entry::default() };
        Some(Shelter {
            blocks: pieces.into_iter().map(|(_, block)| block).collect(),
            entries: stored.into_iter().map(entry).collect(),
        })
    }))
}
