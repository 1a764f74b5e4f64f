//! The skip list that holds a large file. littlefs calls it a CTZ skip list.
//!
//! The file's entry points to the last block, which is the *head*. Each block points back to earlier blocks.
//! The *index* of a block is its position in the file, counted from 0. The block with the index `n` starts
//! like this:
//!
//! ```text
//!  0             4             8             12
//!  ┌─────────────┬─────────────┬─────────────┬─ ─ ─┬───────────────────┐
//!  │ block n - 1 │ block n - 2 │ block n - 4 │     │ the file's data   │
//!  └─────────────┴─────────────┴─────────────┴─ ─ ─┴───────────────────┘
//! ```
//!
//! Each pointer is a block number in little-endian order. The number of pointers is one more than the number
//! of trailing zero bits in `n`. The first block of a file has no pointers.

/// The length of a pointer, in bytes.
pub const POINTER: u32 = 4;

/// The blocks of a file, from its first block up to the block `head`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Chain {
    pub head: u32,
    /// The index of `head` in the file.
    pub index: u32,
}

/// The number of pointers in the block with this index.
pub const fn pointers(index: u32) -> u32 {
    if index == 0 { 0 } else { index.trailing_zeros() + 1 }
}

/// The position in the file of a block's first byte of data.
pub const fn start_of(index: u32, block_size: u32) -> u32 {
    match index.checked_sub(1) {
        None => 0,
        Some(before) => index * block_size - POINTER * (2 * before - before.count_ones()),
    }
}

/// The index of the block that holds a position, and the offset within it.
pub const fn locate(position: u32, block_size: u32) -> (u32, u32) {
    // A block has two pointers on average. So this estimate is never too low, and at most one too high.
    let mut index = position / (block_size - 2 * POINTER);
    if start_of(index, block_size) > position {
        index -= 1;
    }
    (index, POINTER * pointers(index) + position - start_of(index, block_size))
}

impl Chain {
    /// The chain of all blocks of a file that has `len` bytes. An empty file has no chain.
    pub fn of(head: u32, len: u32, block_size: u32) -> Option<Self> {
        // The limit prevents an overflow. No chip can hold a longer file.
        let last = len.min(i32::MAX as u32).checked_sub(1)?;
        Some(Self { head, index: locate(last, block_size).0 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn positions_fill_each_block_behind_its_pointers() {
        for block_size in [2048, 2112, 4224, 8448] {
            let mut position = 0;
            for index in 0..4096 {
                let first = POINTER * pointers(index);
                assert_eq!(start_of(index, block_size), position);
                assert_eq!(locate(position, block_size), (index, first));
                position += block_size - first;
                assert_eq!(locate(position - 1, block_size), (index, block_size - 1));
            }
        }
    }
}
