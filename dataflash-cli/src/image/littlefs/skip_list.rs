//! Reading all of a file's blocks.

use dataflash_storage::littlefs::skip_list::{self, Chain};

use super::disk::Disk;
use super::pair::words;

const POINTER_LEN: usize = skip_list::POINTER as usize;

pub fn pointers(index: usize) -> usize {
    skip_list::pointers(index as u32) as usize
}

/// The blocks that hold `len` bytes. Any length beyond littlefs's limit counts as that limit.
pub fn blocks_for(len: u64, block_size: usize) -> u64 {
    let chain = Chain::of(0, len.try_into().unwrap_or(u32::MAX), block_size as u32);
    chain.map_or(0, |chain| u64::from(chain.index) + 1)
}

pub struct Content {
    /// The file's bytes. Bytes that could not be read are zeros.
    pub bytes: Vec<u8>,
    pub blocks: Vec<u32>,
    pub flaw: Option<&'static str>,
}

/// Reads a file. It follows every pointer of the skip list, so one damaged pointer loses few blocks. The
/// caller must have checked that `len` is not too large.
pub fn read(disk: Disk<'_>, block_count: usize, head: u32, len: usize) -> Content {
    let mut flaw = None;
    let mut blocks = vec![None; blocks_for(len as u64, disk.block_size) as usize];
    if let Some(last) = blocks.last_mut() {
        *last = Some(head).filter(|&block| (block as usize) < block_count);
    }
    for index in (0..blocks.len()).rev() {
        let Some(block) = blocks[index] else { continue };
        for level in 0..pointers(index) {
            let Some([pointer]) = disk.block(block).get(POINTER_LEN * level..).and_then(words) else { break };
            let target = &mut blocks[index - (1 << level)];
            if pointer as usize >= block_count || *target.get_or_insert(pointer) != pointer {
                flaw = Some("its list of blocks is damaged");
            }
        }
    }
    let mut bytes = Vec::with_capacity(len);
    for (index, block) in blocks.iter().enumerate() {
        let start = POINTER_LEN * pointers(index);
        let wanted = (disk.block_size - start).min(len - bytes.len());
        let found = block.and_then(|block| disk.block(block).get(start..)).unwrap_or_default();
        bytes.extend(&found[..wanted.min(found.len())]);
        if found.len() < wanted {
            bytes.resize(bytes.len() + wanted - found.len(), 0);
            flaw = if block.is_some() {
                Some("the image ends before the file does")
            } else {
                flaw.or(Some("its list of blocks is damaged"))
            };
        }
    }
    Content { bytes, blocks: blocks.into_iter().flatten().collect(), flaw }
}
