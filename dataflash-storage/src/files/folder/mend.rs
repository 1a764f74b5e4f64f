//! Finding the decayed bit in a commit that fails its CRC.
//!
//! littlefs takes such a commit for the end of its log. The folder would then point at blocks that
//! have since been given to others, so one bit could cost far more than one folder.

use super::commits;
use crate::encoding::checksum;
use crate::files::disk::{Bit, Disk, Outcome, Reader, Request, unless_read_only};

/// A tag and the CRC, as in a commit that only pads.
const SHORTEST_COMMIT: u32 = 8;

/// Mends the commit at `start` if one bit is all that is wrong with it, and says whether it was.
pub fn commit(disk: &mut Disk<'_>, block: u32, start: u32) -> Outcome<bool> {
    any_end(disk, block, start, &mut |disk, end, remainder| match checksum::wrong_bit(remainder, end - start)
    {
        Some((offset, mask)) => invert(disk, block, start, start + offset, mask),
        None => Ok(false),
    })
}

/// Inverts a bit if that makes the commit at `start` count, and says whether it does.
pub fn invert(disk: &mut Disk<'_>, block: u32, start: u32, offset: u32, mask: u8) -> Outcome<bool> {
    let before = disk.inverted.replace(Bit { address: disk.address(block, offset)?, mask });
    if commits::replay(disk, block, &[])?.0.end <= start {
        disk.inverted = before;
        return Ok(false);
    }
    let mut byte = [0];
    disk.read(block, offset, &mut byte)?;
    // Only one bit can be inverted in memory, so a second in the same block cannot wait.
    let can_wait = !disk.is_writing && before.is_none_or(|bit| bit.address / disk.block_size != block);
    let written = disk.request(
        block,
        offset,
        if can_wait { Request::Mend(byte[0]) } else { Request::Replace(byte[0]) },
    );
    if written.is_ok() {
        disk.inverted = before;
    }
    unless_read_only(written).map(|()| true)
}

/// Gives a block back its revision count, and says whether that could be written.
pub fn revision(disk: &mut Disk<'_>, block: u32, revision: u32) -> Outcome<bool> {
    for (offset, byte) in (0..).zip(revision.to_le_bytes()) {
        unless_read_only(disk.request(block, offset, Request::Replace(byte)))?;
    }
    Ok(disk.word(block, 0)? == revision)
}

/// Whether a whole commit lies behind the bad one at `start`. A power cut can only tear the last.
pub fn hides_later_commits(disk: &mut Disk<'_>, block: u32, start: u32) -> Outcome<bool> {
    for page in start / disk.page_size + 1..disk.block_size / disk.page_size {
        if any_end(disk, block, page * disk.page_size, &mut |_, _, remainder| Ok(remainder == 0))? {
            return Ok(true);
        }
    }
    Ok(false)
}

type Test<'a> = dyn FnMut(&mut Disk<'_>, u32, u32) -> Outcome<bool> + 'a;

/// Calls `test` with each offset at which a commit from `start` may end, and with the remainder of
/// its CRC there, until it says yes. The tags cannot be trusted, but padding follows each commit.
fn any_end(disk: &mut Disk<'_>, block: u32, start: u32, test: &mut Test<'_>) -> Outcome<bool> {
    let (mut reader, mut crc, mut last_four) = (Reader::new(block), 0, u32::MAX);
    // A reader of its own, so that neither goes back.
    let (mut scout, mut next_used) = (Reader::new(block), start);
    for end in start + 1..=disk.block_size {
        let byte = reader.byte(disk, end - 1)?;
        (crc, last_four) = (checksum::extend(crc, &[byte]), last_four << 8 | u32::from(byte));
        let padded_to = (end + 4).min(end.next_multiple_of(disk.page_size));
        next_used = next_used.max(end);
        while next_used < padded_to && scout.byte(disk, next_used)? == 0xFF {
            next_used += 1;
        }
        let possible = next_used >= padded_to && last_four != u32::MAX && end - start >= SHORTEST_COMMIT;
        if possible && test(disk, end, !crc)? {
            return Ok(true);
        }
    }
    Ok(false)
}
