//! A file's blocks. Block `n` starts with pointers to blocks `n - 1`, `n - 2`, `n - 4` and so on,
//! one more than `n` has trailing zero bits.

use super::disk::{Disk, Outcome};

const POINTER: u32 = 4;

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

    /// The chain up to an earlier block.
    pub fn back_to(mut self, disk: &mut Disk<'_>, index: u32) -> Outcome<Self> {
        while self.index > index {
            let level = (self.index - index).ilog2().min(self.index.trailing_zeros());
            self = Self { head: disk.word(self.head, POINTER * level)?, index: self.index - (1 << level) };
        }
        Ok(self)
    }

    /// Visits each block. A damaged pointer is no error here, as it must not keep other files from being
    /// written. Where two ways to a block disagree, both are followed: a reader may take either.
    pub fn visit(self, disk: &mut Disk<'_>, visit: &mut dyn FnMut(u32)) -> Outcome {
        if let Some(other_way) = self.walk(disk, visit)? {
            other_way.walk(disk, visit)?;
        }
        Ok(())
    }

    /// Follows the pointers that skip one block, and returns the first chain that another leads to.
    fn walk(mut self, disk: &mut Disk<'_>, visit: &mut dyn FnMut(u32)) -> Outcome<Option<Self>> {
        let mut other_way = None;
        while self.head < disk.blocks && self.index < disk.blocks {
            visit(self.head);
            if self.index == 0 {
                break;
            }
            let [before, second_before] = disk.words(self.head, 0)?;
            if self.index % 2 == 1 {
                self = Self { head: before, index: self.index - 1 };
                continue;
            }
            self = Self { head: second_before, index: self.index - 2 };
            if before < disk.blocks {
                visit(before);
                let head = disk.word(before, 0)?;
                other_way = other_way.or((head != second_before).then_some(Self { head, ..self }));
            }
        }
        Ok(other_way)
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
