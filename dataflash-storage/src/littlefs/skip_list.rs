//! A file's blocks. Block `n` starts with pointers to blocks `n - 1`, `n - 2`, `n - 4` and so on,
//! one more than `n` has trailing zero bits.

pub const POINTER: u32 = 4;

/// The blocks of a file up to one of them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Chain {
    pub head: u32,
    /// The head's place in the file.
    pub index: u32,
}

/// The pointers at the start of a file's block.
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
    // A block has two pointers on average, so this is never too low, and at most one too high.
    let mut index = position / (block_size - 2 * POINTER);
    if start_of(index, block_size) > position {
        index -= 1;
    }
    (index, POINTER * pointers(index) + position - start_of(index, block_size))
}

impl Chain {
    /// All blocks of a file.
    pub fn of(head: u32, len: u32, block_size: u32) -> Option<Self> {
        // No chip holds a longer file, and this rules out overflow.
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
